"""How each term's gain moves: a Doppler spectrum per term, learnt from the sample.

A hypothesis is a centre f and a shape, with the correlation `exp(2j pi f d) shape(d)` over a time
d. Each term gets the mean of them all, weighted by its own evidence and by a prior that the terms
of the sample set together. So a weak term has the sample's spectrum.
"""

from __future__ import annotations

import math
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mtcpd_torch.auto.model.grid import Grid
from mtcpd_torch.numerics.algebra import from_planes, planes, power, unit_phasors
from mtcpd_torch.numerics.linear import eigh
from mtcpd_torch.numerics.rows import send

Times = tuple[float, ...]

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
    return unit_phasors(angle, torch.complex128)


class _Hypotheses:
    """The W shapes and F centres, and what follows from them and the times alone."""

    def __init__(self, observed: Times, wanted: Times, device: torch.device) -> None:
        both, duration = (
            send(np.array([*observed, *wanted], float), device),
            max(observed[-1] - observed[0], 1.0),
        )
        times, table = both[: len(observed)], send(np.array(_table(len(observed))), device)
        self.lags, self.reach = times[:, None] - times, both[:, None] - times
        self.size = min(
            max(2 * round(_OVERSAMPLING * duration / 2), _FEWEST_CENTRES), _MOST_CENTRES
        )
        self.centres = (
            torch.arange(self.size, device=times.device).double() - self.size // 2
        ) / self.size
        # With `planes(x)` on the left, this gives the real part of the sum of x exp(-2j pi f lags).
        self.probes = planes(_turns(self.centres, self.lags).flatten(1)).T
        self.turns = planes(_turns(self.centres, self.reach).flatten(1))
        self.shapes = _shapes(self.reach, duration, table)
        values, vectors = torch.linalg.eigh(_shapes(self.lags, duration, table))
        self.values = values * (values > 1e-13)
        self.projections = torch.einsum("wsl,wtl->wlst", vectors, vectors).flatten(2)

        apart = ((self.centres[:, None] - self.centres + 0.5) % 1 - 0.5) * self.size
        near, broad = torch.exp(-0.7 * apart.abs()), 1 / (0.05 + self.centres.abs())
        likely = 1 + (_ROUGH_ODDS - 1) * (table[:, 1] > 0).to(table)
        self.near, self.broad, self.likely = (
            near / near.sum(0),
            broad / broad.sum(),
            likely / likely.sum(),
        )

    def peak(self, scatter: Tensor) -> Tensor:
        """The frequency `[...]` at which the periodogram of `scatter[..., T, T]` peaks."""
        heights, spacing = planes(scatter.flatten(-2)) @ self.probes, 1 / self.size
        peak = self.centres[(heights * (1 - 1e-3 * self.centres.square())).argmax(-1)]
        for _ in range(3):  # Newton's steps
            turned = scatter * _turns(-peak, self.lags) * self.lags
            slope, bend = turned.imag.sum((-1, -2)), (turned.real * self.lags).sum((-1, -2))
            peak = peak + (slope / (2 * math.pi * bend.clamp_min(1e-30))).clamp(-spacing, spacing)
        return peak


def _hypotheses(grid: Grid) -> _Hypotheses:
    return _remembered(
        grid.layout.times, grid.layout.wanted, grid.device, torch.is_inference_mode_enabled()
    )


@lru_cache(maxsize=8)
def _remembered(times: Times, wanted: Times, device: torch.device, _: bool) -> _Hypotheses:
    return _Hypotheses(times, wanted, device)


def numbers_per_term(grid: Grid) -> int:
    """About the size of a term's largest temporary in `learn`."""
    table = _hypotheses(grid)
    return len(table.values) * max(table.size, 2 * table.reach.numel())


def _likelihood(scatter: Tensor, snr: Tensor, count: Tensor | int, table: _Hypotheses) -> Tensor:
    """Of each term's shapes and centres, `[B, R, W, F]`, up to a factor.

    With shape = U diag(m) U^T, `log p(x) = x^H U diag(s m / (1 + s m)) U^T x - sum log(1 + s m)`.
    """
    signal = snr[..., None, None] * table.values  # [B, J, R, W, T]
    filters = torch.einsum("bjrwl,wln->bjrwn", signal / (1 + signal), table.projections)
    matches = (filters[..., None] * torch.view_as_real(scatter.flatten(3))[:, :, :, None]).sum(1)
    evidence = matches.flatten(3) @ table.probes
    evidence -= (signal.log1p().sum((1, 4)) * count)[..., None]
    return evidence.sub_(evidence.amax((2, 3), keepdim=True)).clamp_min_(-200).exp_()


def learn(scatter: Tensor, snr: Tensor, count: Tensor | int, grid: Grid) -> Spectra:
    """The spectra of R terms, each seen through J atoms.

    Args:
        scatter: `[B, J, R, T, T]`, the sum of `x x^H` over an atom's gains x in unit noise.
        snr: `[B, J, R]`, the variance of those gains without the noise.
        count: the number of gains in each sum, a number or `[B, 1, 1]`.
        grid: the times.
    """
    table, main, batch = _hypotheses(grid), scatter[:, 0], len(snr)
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
    shapes, centres = table.likely.expand(batch, 1, -1), table.broad.expand(batch, 1, -1)

    def by_shape() -> tuple[Tensor, Tensor]:
        """Each term's posterior `[B, R, W]` over the shapes, and the sum that normalised it."""
        weights = (flat @ centres.mT).view(likelihood.shape[:3]) * shapes
        return weights / weights.sum(2, keepdim=True), weights.sum(2, keepdim=True)

    for _ in range(_PRIOR_UPDATES):
        posterior, norm = by_shape()
        votes = (trust / norm * shapes).view(batch, 1, -1) @ flat * centres
        shapes = trust.mT @ posterior + _ANYWHERE * table.likely
        centres = votes @ table.near + _ANYWHERE * table.broad
    posterior, norm = by_shape()
    weights = posterior**_SHARPNESS
    weights = weights * shapes / (norm * (weights * posterior).sum(2, keepdim=True))
    posterior = likelihood.mul_(weights[..., None]).mul_(centres[:, None])

    mixed = (posterior @ table.turns).unflatten(3, (*table.reach.shape, 2))
    correlation = torch.view_as_complex(mixed.mul_(table.shapes[..., None]).sum(2))
    mean = from_planes(
        posterior.sum(2) @ torch.view_as_real(_turns(table.centres, snr.new_ones(())))
    )
    centre = origin + (mean.angle() / (2 * math.pi) * (power(mean) > 1e-12))[..., 0]
    return Spectra(correlation * _turns(origin, table.reach), centre)


def modes(correlation: Tensor) -> tuple[Tensor, Tensor]:
    """A root `[..., T + A, T]` of `Spectra.correlation`, and the powers `[..., T]` of its columns.

    Those are orthogonal over the snapshots.
    """
    values, vectors = eigh(correlation[..., : correlation.shape[-1], :])
    values = values.maximum(1e-14 * values[..., -1:])
    return correlation @ vectors * values.rsqrt()[..., None, :], values
