"""How each term's gain moves: a Doppler spectrum per term, learnt from the sample.

A hypothesis is a centre f and a shape, with the correlation `exp(2j pi f d) shape(d)` over a time
d. Each term gets the mean of them all, weighted by its own evidence and by a prior that the terms
of the sample set together. So a weak term has the sample's spectrum.
"""

from __future__ import annotations

import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mtcpd_torch.auto.model.grid import Grid
from mtcpd_torch.auto.model.layout import Times
from mtcpd_torch.numerics.algebra import from_planes, phasors, planes, power
from mtcpd_torch.numerics.linear import eigh
from mtcpd_torch.numerics.rows import send
from mtcpd_torch.numerics.small import Numbers, bookkeeping, remembered

_WIDTHS = (0, 0.003, 0.01, 0.025, 0.05, 0.1, 0.17, 0.28, 0.45, 0.7)
"""The standard deviations of Gaussian spectra, in cycles over the root of step times duration."""

_ROUGH = ((0.01, 0.01), (0.01, 0.1), (0.17, 0.01), (0.17, 0.1), (0.1, 0.4), (0, 1))
"""Further shapes, as a width and the share of the power that is new in each snapshot."""

_OVERSAMPLING, _CENTRES = 6, (48, 192)
"""The centres per step of the duration, and the limits on their number."""

_PRIOR_UPDATES = 5
"""How often the prior is updated from the posteriors of the terms."""

_ROUGH_ODDS = 0.05
"""The first odds of a rough shape."""

_SHARPNESS = 2
"""The shapes' posterior is raised to one plus this power. An unlikely wide shape would otherwise
dominate the mean correlation of a strong term."""

_ANYWHERE = 0.3
"""The weight, in terms, of the chance that a term is unlike all others."""


class Spectra(NamedTuple):
    correlation: Tensor  # [B, R, T + A, T], from the observed to the observed and the wanted times
    centre: Tensor  # [B, R], in cycles per step


def _table(snapshots: int) -> list[tuple[float, float]]:
    """Each shape's width and rough share.

    Two snapshots cannot tell roughness from width, so they get finer widths in its place.
    """
    if snapshots > 2:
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
    return phasors(angle, torch.complex128)


class _Hypotheses:
    """The W shapes and F centres, and what follows from them and the times alone."""

    def __init__(self, observed: Times, wanted: Times, device: torch.device) -> None:
        both = send(np.array([*observed, *wanted], float), device)
        duration = max(observed[-1] - observed[0], 1.0)
        times = both[: len(observed)]
        table = send(np.array(_table(len(observed))), device)
        self.lags, self.reach = times[:, None] - times, both[:, None] - times
        self.variance = float(np.var(observed))
        self.size = int(np.clip(2 * round(_OVERSAMPLING * duration / 2), *_CENTRES))
        steps = torch.arange(self.size, dtype=torch.float64, device=device) - self.size // 2
        self.centres = steps / self.size
        # With `planes(x)` on the left, this gives the real part of the sum of x exp(-2j pi f lags).
        self.probes = planes(_turns(self.centres, self.lags).flatten(1)).T
        # The correlation is needed once for each distinct distance in time.
        distances = abs(np.array([*observed, *wanted], float)[:, None] - observed).round(12)
        distinct, index = (send(x, device) for x in np.unique(distances, return_inverse=True))
        self.distance_index = index.flatten()
        self.turns = planes(_turns(self.centres, distinct))
        self.one_step = torch.view_as_real(_turns(self.centres, times.new_ones(())))
        self.shapes = _shapes(distinct, duration, table)
        values, vectors = torch.linalg.eigh(_shapes(self.lags, duration, table))
        self.values = values * (values > 1e-13)
        self.projections = torch.einsum("wsl,wtl->wlst", vectors, vectors).flatten(2)

        apart = ((self.centres[:, None] - self.centres + 0.5) % 1 - 0.5) * self.size
        near = torch.exp(-0.7 * apart.abs())
        broad = 1 / (0.05 + self.centres.abs())
        likely = 1 + (_ROUGH_ODDS - 1) * (table[:, 1] > 0).to(table)
        self.near = near / near.sum(0)
        self.broad = broad / broad.sum()
        self.likely = likely / likely.sum()

    def peak(self, scatter: Tensor) -> Tensor:
        """The frequency `[...]` at which the periodogram of `scatter[..., T, T]` peaks."""
        heights = planes(scatter.flatten(-2)) @ self.probes
        return _refined_peak(heights, scatter, self.centres, self.lags)[0]


@bookkeeping
def _refined_peak(
    xp: Any, heights: Numbers, scatter: Numbers, centres: Numbers, lags: Numbers
) -> tuple[Numbers]:
    """Newton's steps from the highest of `heights[..., F]`, or the slowest of equal ones."""
    peak = centres[(heights * (1 - 1e-3 * centres**2)).argmax(-1)]
    spacing = 1 / len(centres)
    weighted = scatter * lags
    for _ in range(3):
        turns = xp.exp(2j * math.pi * peak[..., None] * lags[0])
        turned = weighted * turns[..., :, None] * turns.conj()[..., None, :]
        slope = turned.imag.sum((-1, -2))
        bend = (turned.real * lags).sum((-1, -2))
        peak = peak + (slope / (2 * math.pi * bend.clip(1e-30))).clip(-spacing, spacing)
    return (peak,)


_hypotheses = remembered(8)(_Hypotheses)


def numbers_per_term(grid: Grid) -> int:
    """About the size of a term's largest temporary in `learn`."""
    table = _hypotheses(grid.layout.times, grid.layout.wanted, grid.device)
    return len(table.values) * max(table.size, table.turns.shape[1])


def _likelihood(scatter: Tensor, snr: Tensor, count: Tensor | int, table: _Hypotheses) -> Tensor:
    """Of each term's shapes and centres, `[B, R, W, F]`, up to a factor.

    With shape = U diag(m) U^T, `log p(x) = x^H U diag(s m / (1 + s m)) U^T x - sum log(1 + s m)`.
    """
    signal = snr.permute(0, 2, 1)[:, :, None, :, None] * table.values[:, None]  # [B, R, W, J, T]
    total = 1 + signal
    filters = torch.einsum("brwjl,wln->brnwj", signal / total, table.projections)
    pairs = torch.view_as_real(scatter.flatten(3)).permute(0, 2, 3, 1, 4)
    matches = (filters @ pairs).transpose(2, 3)
    evidence = matches.flatten(3) @ table.probes
    evidence -= (total.prod(3).log().sum(3) * count)[..., None]
    return evidence.sub_(evidence.amax((2, 3), keepdim=True)).clamp_min_(-200).exp_()


def learn(scatter: Tensor, snr: Tensor, count: Tensor | int, grid: Grid) -> Spectra:
    """The spectra of R terms, each seen through J atoms.

    Args:
        scatter: `[B, J, R, T, T]`, the sum of `x x^H` over an atom's gains x in unit noise.
        snr: `[B, J, R]`, the variance of those gains without the noise.
        count: the number of gains in each sum, a number or `[B, 1, 1]`.
        grid: the times.
    """
    table = _hypotheses(grid.layout.times, grid.layout.wanted, grid.device)
    main, batch = scatter[:, 0], len(snr)
    # The grid of centres is laid through the sample's mean Doppler, and moved by less than a
    # step so that it meets each term's own peak.
    votes = (snr[:, 0] / (1 + snr[:, 0]) ** 1.5)[..., None, None]
    common = table.peak((main * votes).sum(1))[:, None]
    own = table.peak(main * _turns(-common, table.lags))
    origin = common + (own - (own * table.size).round() / table.size)
    likelihood = _likelihood(scatter * _turns(-origin, table.lags)[:, None], snr, count, table)

    # The prior is a product of one over the shapes and one over the centres.
    total = snr[:, 0, :, None] * grid.snapshots * count
    trust, flat = total / (1 + total), likelihood.flatten(1, 2)
    shapes = table.likely.expand(batch, 1, -1)
    centres = table.broad.expand(batch, 1, -1)

    def by_shape() -> tuple[Tensor, Tensor]:
        """Each term's posterior `[B, R, W]` over the shapes, and the sum that normalised it."""
        weights = (centres @ flat.mT).view(likelihood.shape[:3]) * shapes
        norm = weights.sum(2, keepdim=True)
        return weights.div_(norm), norm

    for _ in range(_PRIOR_UPDATES):
        posterior, norm = by_shape()
        votes = (trust / norm * shapes).view(batch, 1, -1) @ flat * centres
        shapes = torch.baddbmm(table.likely, trust.mT, posterior, beta=_ANYWHERE)
        centres = (votes @ table.near).add_(table.broad, alpha=_ANYWHERE)
    posterior, norm = by_shape()
    weights = posterior**_SHARPNESS
    weights = weights * shapes / (norm * (weights * posterior).sum(2, keepdim=True))
    posterior = likelihood.mul_(weights[..., None]).mul_(centres[:, None])

    mixed = (posterior @ table.turns).unflatten(3, (-1, 2)).mul_(table.shapes[..., None]).sum(2)
    mixed = mixed.index_select(2, table.distance_index).unflatten(2, table.reach.shape)
    correlation = torch.complex(mixed[..., 0], mixed[..., 1] * table.reach.sign())
    mean = from_planes(posterior.sum(2) @ table.one_step)
    centre = origin + (mean.angle() / (2 * math.pi) * (power(mean) > 1e-12))[..., 0]
    # A term's peak is known only to its Cramer-Rao bound, which the grid is too coarse to show.
    doubt = (1 / (2 * total * table.variance)).clamp_max((math.pi / table.size) ** 2 / 3)
    correlation = correlation * torch.exp(doubt[..., None] * table.reach.square() / -2)
    return Spectra(correlation * _turns(origin, table.reach), centre)


def modes(correlation: Tensor) -> tuple[Tensor, Tensor]:
    """A root `[..., T + A, T]` of `Spectra.correlation`, and the powers `[..., T]` of its columns.

    Those are orthogonal over the snapshots.
    """
    values, vectors = eigh(correlation[..., : correlation.shape[-1], :])
    values = values.maximum(1e-14 * values[..., -1:])
    return correlation @ vectors * values.rsqrt()[..., None, :], values
