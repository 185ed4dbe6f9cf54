"""How each term's gain moves: a Doppler spectrum per term, learnt from the sample.

A hypothesis is a centre f and a shape, with the correlation `exp(2j pi f d) shape(d)` over a time
d. Each term gets the mean of them all, weighted by its own evidence and by a prior that the terms
of the sample set together. So a weak term has the sample's spectrum.
"""

from __future__ import annotations

import math
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from mtcpd_torch.numerics.algebra import power
from mtcpd_torch.observation.grid import Grid

_WIDTHS = (0, 0.003, 0.01, 0.025, 0.05, 0.1, 0.17, 0.28, 0.45, 0.7)
"""The standard deviations of Gaussian spectra, in cycles over the root of step times duration."""

_ROUGH = ((0.01, 0.01), (0.01, 0.1), (0.17, 0.01), (0.17, 0.1), (0.1, 0.4), (0, 1))
"""Further shapes, as a width and the share of the power that is new in each snapshot."""

_OVERSAMPLING, _FEWEST_CENTRES, _MOST_CENTRES = 6, 48, 192

_PRIOR_UPDATES, _ROUGH_ODDS = 5, 0.05
"""The terms' votes update the prior this often. At first, a rough shape has these odds."""

_SHARPNESS = 2
"""The shapes' posterior is raised to one plus this power. An unlikely wide shape would otherwise
dominate the mean correlation of a strong term."""

_ANYWHERE = 0.3
"""The weight, in terms, of the chance that a term is unlike all others."""


class Spectra(NamedTuple):
    correlation: Tensor  # [B, R, T + A, T], from the observed to the observed and the wanted times
    centre: Tensor  # [B, R], in cycles per step


def _table(grid: Grid) -> list[tuple[float, float]]:
    """Each shape's width and rough share.

    Two snapshots cannot tell roughness from width, so they get finer widths in its place.
    """
    if grid.snapshots > 2:
        return [(width, 0) for width in _WIDTHS] + list(_ROUGH)
    between = [(a + b) / 2 for a, b in pairwise(_WIDTHS)]
    return [(width, 0) for width in (*_WIDTHS, *between)]


def _shapes(lags: Tensor, duration: float, table: Tensor) -> Tensor:
    """The correlation `[W, ...]` of each shape over `lags[...]`."""
    widths, rough = (column.view(-1, *[1] * lags.ndim) for column in table.T)
    smooth = torch.exp(-2 * (math.pi * widths * lags).square() / math.sqrt(duration))
    return (1 - rough) * smooth + rough * (lags.abs() < 1e-9)


def _turns(frequency: Tensor, lags: Tensor) -> Tensor:
    """`exp(2j pi frequency lags)`, with the axes of `lags` last."""
    angle = 2 * math.pi * frequency.view(*frequency.shape, *[1] * lags.ndim) * lags
    return torch.polar(torch.ones_like(angle), angle)


def _peak(scatter: Tensor, lags: Tensor, centres: Tensor) -> Tensor:
    """The frequency `[...]` at which the periodogram of `scatter[..., T, T]` peaks."""
    spacing = float(1 / len(centres))
    heights = (scatter.flatten(-2) @ _turns(-centres, lags).flatten(1).T).real
    peak = centres[(heights * (1 - 1e-3 * centres.square())).argmax(-1)]
    for _ in range(3):
        turned = scatter * _turns(-peak, lags)
        slope, bend = (turned.imag * lags).sum((-1, -2)), (turned.real * lags**2).sum((-1, -2))
        peak = peak + (slope / (2 * math.pi * bend.clamp_min(1e-30))).clamp(-spacing, spacing)
    return peak


def learn(scatter: Tensor, snr: Tensor, count: Tensor | int, grid: Grid) -> Spectra:
    """The spectra of R terms, each seen through J atoms.

    Args:
        scatter: `[B, J, R, T, T]`, the sum of `x x^H` over an atom's gains x in unit noise.
        snr: `[B, J, R]`, the variance of those gains without the noise.
        count: the number of gains in each sum, a number or `[B, 1, 1]`.
        grid: the times.
    """
    times, duration = grid.times, max(float(grid.times[-1] - grid.times[0]), 1.0)
    lags, table = times[:, None] - times, times.new_tensor(_table(grid))
    size = min(max(2 * round(_OVERSAMPLING * duration / 2), _FEWEST_CENTRES), _MOST_CENTRES)
    centres = (torch.arange(size, dtype=times.dtype, device=times.device) - size // 2) / size

    # The grid of centres is laid through the sample's mean Doppler, and moved by less than a
    # step so that it meets each term's own peak.
    main = scatter[:, 0]
    votes = (snr[:, 0] / (1 + snr[:, 0]) ** 1.5)[..., None, None]
    common = _peak((main * votes).sum(1), lags, centres)[:, None]
    own = _peak(main * _turns(-common, lags), lags, centres)
    origin = common + (own - (own * size).round() / size)

    # With shape = U diag(m) U^T, log p(x) = x^H U diag(s m / (1 + s m)) U^T x - sum log(1 + s m).
    values, vectors = torch.linalg.eigh(_shapes(lags, duration, table))
    signal = snr[..., None, None] * values.clamp_min(0) * (values > 1e-13)  # [B, J, R, W, T]
    filters = torch.einsum("bjrwl,wsl,wtl->bjrwst", signal / (1 + signal), vectors, vectors)
    turned = scatter * _turns(-origin, lags)[:, None]
    matches = (filters * turned[:, :, :, None]).sum(1).flatten(3)
    evidence = (matches @ _turns(-centres, lags).flatten(1).T).real
    evidence = evidence - (signal.log1p().sum((1, 4)) * count)[..., None]
    likelihood = (evidence - evidence.amax((2, 3), keepdim=True)).exp() + 1e-300

    total = snr[:, 0, :, None] * len(times) * count
    trust = (total / (1 + total))[..., None]
    near = torch.exp(-(((centres[:, None] - centres + 0.5) % 1 - 0.5) * size).abs() * 0.7)
    near = near / near.sum(0)
    broad = 1 / (0.05 + centres.abs())
    broad = broad / broad.sum()
    likely = 1 + (_ROUGH_ODDS - 1) * (table[:, 1:] > 0).to(table)
    likely = likely / likely.sum()
    prior = likely * broad
    for _ in range(_PRIOR_UPDATES):
        posterior = likelihood * prior
        posterior = posterior / posterior.sum((2, 3), keepdim=True)
        votes = (posterior * trust).sum(1, keepdim=True)
        shapes = votes.sum(3, keepdim=True) + _ANYWHERE * likely
        prior = shapes * (votes.sum(2, keepdim=True) @ near + _ANYWHERE * broad)
    posterior = likelihood * prior
    shapes = posterior.sum(3, keepdim=True) / posterior.sum((2, 3), keepdim=True)
    posterior = posterior * shapes**_SHARPNESS
    posterior = posterior / posterior.sum((2, 3), keepdim=True)

    reach = torch.cat([times, grid.wanted])[:, None] - times
    mixed = posterior.to(scatter.dtype) @ _turns(centres, reach).flatten(1)
    correlation = (mixed.unflatten(3, reach.shape) * _shapes(reach, duration, table)).sum(2)
    mean = posterior.sum(2).to(scatter.dtype) @ _turns(centres, times.new_ones(()))
    centre = origin + mean.angle() / (2 * math.pi) * (power(mean) > 1e-12)
    return Spectra(correlation * _turns(origin, reach), centre)
