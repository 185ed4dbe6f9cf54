"""A quick look at evenly spaced pilots, which spares most clean samples the survey.

Its taper dims the edges of the band, where it sees only gross faults.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from mtcpd_torch.numerics.algebra import energy, summed_power
from mtcpd_torch.numerics.chance import noise_quantile, quiet_level
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.observation.hits import any_raised, chance_limit
from mtcpd_torch.observation.level import taper

_LOUDEST = 1e6
"""A floor this far under the data's power may be the taper's leakage."""

_SPIKE = 0.7
"""Interference that raises one eigenvalue by less than this is not worth whitening."""

_TAPER_LOSS = 35 / 18
"""The mean fourth power of the taper: that many delays count as one independent sample."""


def per_subcarrier(x: Tensor) -> Tensor:
    """The mean power `[B, T, observed]` of `x[B, T, N, A, observed]`."""
    total = summed_power(x.flatten(2, 3).flatten(0, 1))
    return total.unflatten(0, x.shape[:2]) / (x.shape[2] * x.shape[3])


def glance(y: Tensor) -> tuple[Tensor, Tensor]:
    """The noise level `[B]` of `y[B, T, N, A, observed]`, and whether it is plainly white."""
    batch, snapshots, ports, antennas, size = y.shape
    rows, window = snapshots * ports * antennas, taper(size, y)
    taps = torch.fft.fft(y * window.to(y.dtype), norm="ortho")
    profile = summed_power(taps.flatten(1, 3)) / rows
    level, share = quiet_level(profile, rows)
    level, overall = level.clamp_min(1e-30), profile.mean(1)
    plain = (share >= max(0.5, 16 / size)) & (overall < _LOUDEST * level)
    loud = profile > level[:, None] * noise_quantile(rows, 1 - 0.2 / size)
    quiet = ~(loud | loud.roll(1, 1) | loud.roll(-1, 1))
    count = quiet.sum(1).clamp_min_(1)
    taps = taps.mul_(quiet[:, None, None, None].to(y.dtype))

    # White noise gives |S / mean(diag S) - I|^2 = A^2 / n, and a spike adds its square.
    each = taps.flatten(0, 2)
    scatter = matmul(each, each.mH).view(batch, -1, antennas, antennas).sum(1)
    scatter /= scatter.diagonal(dim1=1, dim2=2).real.mean(1).clamp_min_(1e-30)[:, None, None]
    ratio = antennas * _TAPER_LOSS / (snapshots * ports) / count
    limit = antennas + _SPIKE**2 * min(antennas / 8, 1) + (antennas + 5 * math.sqrt(2)) * ratio
    plain &= energy(scatter, 2) < limit

    rest = per_subcarrier(torch.fft.ifft(taps, norm="forward"))
    expected = (level * count)[:, None, None] * window.square().clamp_min_(0.5)
    plain &= ~any_raised(rest / expected, ports * antennas)
    plain &= per_subcarrier(y).amax((1, 2)) < 2 * chance_limit(ports * antennas, size) * overall
    return level, plain
