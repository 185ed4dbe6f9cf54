"""A quick test for white noise on evenly spaced pilots, from the empty delays of one FFT.

Most clean samples pass it, and need no fit. Its taper dims the edges of the band, where it sees
only gross faults.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from einops import rearrange
from torch import Tensor

from mtcpd_torch.auto.model.grid import Grid, per_grid
from mtcpd_torch.auto.model.observation import pilot_powers
from mtcpd_torch.auto.observe.outliers import any_raised, chance_limit
from mtcpd_torch.kernels import scatter
from mtcpd_torch.numerics.algebra import folded, from_planes, per_sample, planes, summed_power
from mtcpd_torch.numerics.chance import noise_quantile, quiet_bins
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.numerics.small import Numbers, bookkeeping

_DEEPEST = 1e6
"""A floor this far under the data's power may be the taper's leakage."""

_SPIKE = 0.7
"""Interference that raises one eigenvalue by less than this is not worth whitening."""

_BINS = 256
"""About so many delays are enough for the test, and a wider band is folded to that size."""


@per_grid
def _taper(grid: Grid) -> tuple[Tensor, Tensor, float]:
    """The window `[2 P]` for the real and imaginary parts of the pilots.

    Also the variance `[size]` that it leaves unit noise after folding, with mean 1, and the mean
    square of that: so many delays count as one independent sample.
    """
    pilots, window = grid.size, grid.taper[0] * grid.size**-0.5
    size = pilots if pilots < 1.5 * _BINS else max(_BINS, 2 ** round(math.log2(pilots / 8)))
    variances = size * folded(window, window, size)
    return window.repeat_interleave(2), variances, float(variances.square().mean())


@bookkeeping
def _floor(
    xp: Any, profile: Numbers, powers: Numbers, terms: int
) -> tuple[Numbers, Numbers, Numbers]:
    """The level `[B]` of the quiet delays of `profile[B, size]`, which sums `terms` per snapshot.

    Also which delays are empty, being neither strong nor beside a strong one, and whether `[B]` the
    level is a floor with no gross outlier above it.
    """
    size = profile.shape[1]
    rows = terms * powers.shape[1]
    overall = powers.sum((1, 2)) / math.prod(powers.shape[1:])
    level, share = quiet_bins(xp, profile / rows, rows)
    strong = profile > rows * noise_quantile(rows, 1 - 0.2 / size) * level[:, None]
    around = xp.concatenate([strong[:, -1:], strong, strong[:, :1]], 1)
    even = xp.amax(powers, (1, 2)) < 2 * chance_limit(terms, powers.shape[2]) * overall
    floor = even & (share >= max(0.5, 16 / size)) & (overall < _DEEPEST * terms * level)
    return level, ~(strong | around[:, 2:] | around[:, :-2]), floor


@bookkeeping
def _is_white(
    xp: Any, matrix: Numbers, empty: Numbers, floor: Numbers, antennas: int, loss: float
) -> tuple[Numbers]:
    """Whether `[B]` there is a `floor`, and the empty delays have the `scatter` of white noise.

    White noise gives `|S / mean(diag S) - I|^2 = A^2 / n`, and a spike adds its square. The
    `matrix` is `S = Z Z^H`, or the smaller `Z^H Z`, which has the same trace and norm.
    """
    relative = abs(matrix) / (xp.einsum("bii->b", matrix.real) / antennas + 1e-30)[:, None, None]
    ratio = antennas * loss / (empty.sum(1) + 1e-9)
    limit = antennas + _SPIKE**2 * min(antennas / 8, 1) + (antennas + 5 * math.sqrt(2)) * ratio
    return (floor & ((relative**2).sum((1, 2)) < limit),)


def white_floor(y: Tensor, grid: Grid, powers: Tensor, backend: str) -> tuple[Tensor, Tensor]:
    """The noise level `[B]` of `y[B, T, N, A, P]`, and whether it is plainly white.

    `powers` are its `pilot_powers`.
    """
    _, snapshots, ports, antennas, pilots = y.shape
    window, variances, loss = _taper(grid)
    size, terms = variances.shape[0], ports * antennas
    taps = torch.fft.fft(from_planes(folded(planes(y), window, 2 * size)))
    level, empty, plain = _floor(summed_power(taps, 1, 3), powers, terms)
    if antennas > 1:
        if antennas <= snapshots * ports * size:
            matrix = scatter(taps, backend, empty)
        else:
            z = rearrange(taps * empty[:, None, None, None], "b t n a p -> b (t n p) a")
            matrix = matmul(z, z.mH)
        (plain,) = _is_white(matrix, empty, plain, antennas, loss / (snapshots * ports))
    # On more pilots, no fit takes an outlier in, and the check of its residual is enough.
    if size == pilots:
        taps = taps.mul_(per_sample(empty, 5).to(y.dtype))
        rest = pilot_powers(torch.fft.ifft(taps, norm="forward"))
        expected = per_sample(level * empty.sum(1) * terms, 3) * variances.clamp_min(0.5)
        plain &= ~any_raised(rest / expected.clamp_min_(1e-30), terms)[0]
    return level, plain
