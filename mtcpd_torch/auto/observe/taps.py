"""A fit along the subcarriers alone, with taps on a grid of delays. It makes no use of the array.

Interference is white in delay, so this fit cannot take it in, and its residual shows the noise.
Its cost grows with the cube of the taps, so a wide band is cut into S segments. Each has gains of
its own, and they share the taps' variances.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mtcpd_torch import kernels
from mtcpd_torch.auto.model.atoms import by_group, by_snapshot
from mtcpd_torch.auto.model.grid import Grid
from mtcpd_torch.numerics.algebra import fast_length, summed_power
from mtcpd_torch.numerics.rows import Rows, by_size

_OVERSAMPLING = 1.5

_FEW_PILOTS = 160
"""On no more pilots, the taps in use may take much of the noise at the others."""

_LONGEST = 640
"""The most slots in a segment."""


def segments(grid: Grid) -> int:
    """S."""
    return math.ceil(grid.kind.slots / _LONGEST)


def _length(grid: Grid) -> int:
    return math.ceil(grid.kind.slots / segments(grid))


def tap_count(grid: Grid) -> int:
    """D, the taps around the circle."""
    unit = math.lcm(2, grid.kind.aliases)
    return fast_length(math.ceil(_OVERSAMPLING * _length(grid) / unit)) * unit


def analyse(x: Tensor, grid: Grid) -> Tensor:
    """`sum over a segment's slots j of x[B, ..., j] exp(2j pi j d / D)`, as `[B, S, ..., D]`."""
    count, size = segments(grid), tap_count(grid)
    if count == 1:
        return torch.fft.ifft(grid.on_slots(x, size), size, norm="forward")[:, None]
    slots = count * _length(grid)
    x = grid.on_slots(x, slots)
    x = torch.nn.functional.pad(x, (0, slots - x.shape[-1])) if x.shape[-1] < slots else x
    return torch.fft.ifft(x.unflatten(-1, (count, -1)).movedim(-2, 1), size, norm="forward")


def _synthesise(gains: Tensor, taps: Tensor, grid: Grid) -> Tensor:
    """The sum `[B, T, rows, P]` of the `taps[B S, n]` with the `gains[B S, T, rows, n]`."""
    circle = gains.new_zeros(*gains.shape[:3], tap_count(grid))
    tones = torch.fft.fft(circle.scatter_(3, taps[:, None, None].expand_as(gains), gains))
    tones = tones[..., : _length(grid)].unflatten(0, (-1, segments(grid)))
    return grid.from_slots(tones.movedim(1, 3).flatten(3))


class TapFit(NamedTuple):
    """Variances are in noise variances."""

    residual: Tensor  # like the data
    power: Tensor  # [B, D]: of each tap's gains, in the data's units
    freedom: Tensor  # [B, D]: the share of each tap that the data determines
    variance: Tensor  # [B, G, P]: the posterior variance of the fit, if it was asked for
    exposed: Tensor  # [B, D]: the share of the noise at each delay that the residual keeps


class Weighted(NamedTuple):
    """Data under some weights W, with the two spectra that every fit to it reads."""

    y: Tensor  # [B, T, rows, P]
    weights: Tensor  # [B, G, P]
    spectrum: Tensor  # [B, S, T, rows, D]: F^H W y
    equal: bool  # whether W is the identity
    spread: Tensor  # [B, S, G, D]: the point-spread function, whose lags are the entries of F^H W F
    grid: Grid

    @classmethod
    def of(cls, y: Tensor, weights: Tensor, grid: Grid) -> Weighted:
        factors, equal = weights.to(y.dtype), bool((weights == 1).all())
        spectrum = analyse(y if equal else y * factors[:, :, None], grid)
        return cls(y, weights, spectrum, equal, analyse(factors, grid), grid)

    def weigh(self, x: Tensor) -> Tensor:
        """`W x`, for `x[B, T, rows, P]`."""
        return x if self.equal else x * self.weights[:, :, None].to(x.dtype)


def fit_taps(data: Weighted, prior: Tensor, backend: str, variance: bool = False) -> TapFit:
    """The Wiener fit `c = (F^H W F + 1 / prior)^-1 F^H W y`.

    `prior[B, D]` is zero for the taps left out. With `variance`, that field takes the place of
    `exposed`.
    """

    def work(rows: Rows, count: int) -> TapFit:
        return _fit(rows.take(data), *rows.take(prior).topk(count, 1), backend, variance)

    if not variance and not prior.any():
        return TapFit(data.y, prior, prior, data.weights[:, :, :0], torch.ones_like(prior))
    row_bytes = data.spread[0].nbytes
    return by_size(work, (prior > 0).sum(1), lambda count: count * row_bytes)


def _fit(data: Weighted, prior: Tensor, taps: Tensor, backend: str, variance: bool) -> TapFit:
    y, weights, grid, parts = data.y, data.weights, data.grid, data.spread.shape[1]
    spectrum, spread = data.spectrum.flatten(0, 1), data.spread.flatten(0, 1)
    prior, taps = (x[:, None].expand(-1, parts, -1).flatten(0, 1) for x in (prior, taps))
    batch, groups, size = spread.shape
    count = taps.shape[1]
    used = prior > 0

    def on_circle(x: Tensor) -> Tensor:
        """The mean `[B, D]` of `x[B S, n]` over the segments."""
        means = x.view(-1, parts, count).mean(1)
        return x.new_zeros(len(y), size).scatter_(1, taps[::parts], means)

    lags = ((taps + size)[:, :, None] - taps[:, None]).view(batch, 1, -1).expand(-1, groups, -1)
    gram = spread.repeat(1, 1, 2).gather(2, lags).unflatten(2, (count, count))
    mask = used[:, None, :, None].to(y.dtype)
    ridge = 1 / (prior + ~used)[:, None]
    correlations = spectrum.gather(3, taps[:, None, None].expand(*spectrum.shape[:3], -1))
    right = by_group(correlations.mul_(mask.mT).mT, groups)
    rooted = variance or not grid.kind.regular or grid.size <= _FEW_PILOTS
    root, own, gains = kernels.posterior(gram.mul_(mask * mask.mT), ridge, right, backend, rooted)
    gains = by_snapshot(gains, y.shape[1]).mT
    freedom = (1 - own * ridge).mean(1).clamp_(0, 1) * used
    root = root.mul_(mask) if rooted else root
    power = on_circle(summed_power(gains, 1, 2) / (y.shape[1] * y.shape[2]))

    # The rows of the root make functions of the pilots whose powers sum to the posterior variance.
    doubt, exposed = weights[:, :, :0], torch.ones_like(power)
    if variance:
        doubt = summed_power(_synthesise(root.conj_physical(), taps, grid), 2)
    elif rooted:
        overlaps = analyse(data.weigh(_synthesise(root.conj_physical(), taps, grid)), grid)
        taken = summed_power(overlaps, 1, 3) / weights.sum((1, 2))[:, None]
        exposed = (1 - taken).clamp_min(1e-6)
    residual = y - _synthesise(gains, taps, grid)
    if not grid.unweighted:
        residual = residual.mul_(grid.pilots[:, :, None].to(y.dtype))
    return TapFit(residual, power, on_circle(freedom), doubt, exposed)
