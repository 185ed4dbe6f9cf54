"""A Wiener filter with a smooth power delay profile, and no paths.

Where few paths can be told apart, fitting them costs more than it gains. The profile here is the
mean of decaying exponentials (onset, spread, power), weighted by their evidence.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mtcpd_torch.auto.filters.filtered import Filtered, from_atoms
from mtcpd_torch.auto.filters.wiener import Wiener
from mtcpd_torch.auto.model.atoms import atoms_at
from mtcpd_torch.auto.model.grid import Grid
from mtcpd_torch.auto.model.observation import Observation
from mtcpd_torch.auto.model.pattern import Pattern
from mtcpd_torch.numerics.algebra import energy, summed_power
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.numerics.rows import Rows, by_size, send

_SPREADS = (0.02, 0.06, 0.15, 0.3, 0.6, 1.2, 2.4, 5, 10, 20, 40)
"""In DFT bins."""

_DECAYS = ((0.8, 1), (0.2, 3))
"""A profile is a sum of exponentials, each with a share of the power and of the spread."""

_POWERS = (0.25, 0.5, 1, 2, 4)
"""As multiples of the power that the data shows."""

_ONSETS = 16
"""Near zero, and again ahead of the strongest delay."""

_ON_TIME, _ON_TIME_WIDTH = 0.8, 0.006
"""The prior chance that the first arrival is near zero, and how near, in 1 / subcarrier spacing."""

_MOST_TAPS, _UPDATES, _POOLING = 256, 2, 2.0
"""The taps' variances get that many updates, in which a tap's own evidence needs the last number
of observations to outweigh the profile's."""


def oversampling(pattern: Pattern) -> int:
    """The taps per DFT bin."""
    return 2 if pattern.count > 96 else 4


@lru_cache(maxsize=64)
def _bases(pattern: Pattern, folds: int, least: float) -> tuple[NDArray[Any], NDArray[Any]]:
    """The eigenvectors `[n, L]` of all spreads' covariances, side by side and conjugated.

    Also their eigenvalues `[W, L]`, each in its spread's row. Those under `least` times the trace
    are left out, and so are the spreads that the delay window cannot hold.
    """
    spreads = np.array([s for s in _SPREADS if s / pattern.span < 0.4 / folds] or _SPREADS[:1])
    lags = (pattern.columns[:, None] - pattern.columns) * spreads[:, None, None] / pattern.span
    covariance = sum(share / (1 + 2j * math.pi * lags * scale) for share, scale in _DECAYS)
    values, vectors = (x.numpy() for x in torch.linalg.eigh(torch.from_numpy(covariance)))
    spread, index = np.nonzero(values > least * len(pattern.columns))
    own = spread == np.arange(len(_SPREADS))[:, None]
    return vectors[spread, :, index].T.conj(), own * values[spread, index]


def _padded_bases(grid: Grid) -> tuple[Tensor, Tensor]:
    """Those of each pattern, as `[b, P, L]` and `[b, W, L]`."""
    each = [_bases(p, grid.folds, 10 * torch.finfo(grid.dtype).eps) for p in grid.patterns]
    size = max(values.shape[1] for _, values in each)
    vectors, values = (
        np.zeros((len(each), grid.size, size), complex),
        np.zeros((len(each), len(_SPREADS), size)),
    )
    for b, (own_vectors, own_values) in enumerate(each):
        vectors[b, : len(own_vectors), : own_vectors.shape[1]] = own_vectors
        values[b, :, : own_values.shape[1]] = own_values
    used = values.any((0, 2))
    return send(vectors, grid.device).to(grid.dtype), send(values[:, used], grid.device).to(
        grid.count
    )


def _onsets(y: Tensor, observation: Observation, step: Tensor) -> tuple[Tensor, Tensor]:
    """The first arrivals `[B, C]` that are tried, in taps of `step[b, 1]`, and their log prior."""
    grid, start = observation.grid, observation.start[:, None]
    size = oversampling(grid.patterns[0]) * grid.subcarriers
    profile = summed_power(torch.fft.ifft(grid.spread_out(y.flatten(1, 2)), size))
    delays = grid.delays(size)
    inside = grid.changed(shifts=(0,)).inside(delays, observation.start)
    peak = (delays[0, (profile * inside).argmax(1)][:, None] - start) % 1 + start

    index = np.arange(_ONSETS)
    near, back = (
        send(x, y.device) for x in (index - _ONSETS / 2, (index - 1 + (index / 4) ** 3).round())
    )
    ahead = (peak / step).round() - back
    onsets, width = torch.cat([near.expand_as(ahead), ahead], 1), step.clamp_min(_ON_TIME_WIDTH)
    density = _ON_TIME * torch.exp(-onsets.abs() * step / width) / (2 * width)
    prior = (density + (1 - _ON_TIME) * grid.folds).log()
    prior[:, _ONSETS:].masked_fill_((ahead >= -_ONSETS / 2) & (ahead < _ONSETS / 2), -math.inf)
    return onsets, prior.to(grid.count)


def _posterior(
    y: Tensor, observation: Observation, delays: Tensor, prior: Tensor
) -> tuple[Tensor, Tensor]:
    """The probability `[B, C, W]` of each onset and spread, and their mean power.

    The onsets are at `delays[B, C]`. With a profile's covariance `p U diag(m) U^H`, the log
    evidence of each row x of `y[B, T, rows, P]` is
    `sum of |U^H x|^2 p m / (1 + p m) - log(1 + p m)`.
    """
    grid, rows, entries = observation.grid, y.flatten(1, 2), observation.entries
    shown = (energy(rows, 2) / entries - 1).maximum(1.5 * entries.rsqrt())
    powers = shown[:, None] * send(np.array(_POWERS), y.device).to(shown)
    (vectors, values), count = _padded_bases(grid), rows.shape[1]
    if count > grid.size:
        rows = torch.linalg.qr(rows, mode="r").R
    turned = rows[:, :, None] * grid.pick(grid.tones(-delays, False))[:, None]
    products = matmul(turned.flatten(1, 2), vectors[0] if len(vectors) == 1 else vectors)
    energies = summed_power(products.unflatten(1, turned.shape[1:3])) * grid.count[:, None, None]
    signal = (powers[:, None, :, None] * values[:, :, None]).flatten(1, 2)
    evidence = matmul(energies, (signal / (1 + signal)).mT) - count * signal.log1p().sum(2)[:, None]
    evidence = (evidence + prior[..., None]).unflatten(2, (-1, len(_POWERS)))
    evidence = evidence.masked_fill_(~values.any(2)[:, None, :, None], -math.inf)
    weights = evidence.flatten(1).softmax(1).view_as(evidence)
    total = weights.sum(3)
    return total, (weights * powers[:, None, None]).sum(3) / total.clamp_min(1e-30)


def _profile(
    y: Tensor, observation: Observation, first: Tensor, count: int, step: Tensor
) -> Tensor:
    """The variance `[B, count]` of unit tones, at taps of `step[b, 1]` from `first[B, 1]` on."""
    grid, per_bin = observation.grid, oversampling(observation.grid.patterns[0])
    onsets, prior = _onsets(y, observation, step)
    weights, powers = _posterior(y, observation, onsets * step, prior)

    # The share of each profile's power in each tap, from `count` taps before its onset on.
    lags, widths = (
        np.arange(-count, 2 * count),
        per_bin * np.array(_SPREADS)[: weights.shape[2], None],
    )
    masses = sum(
        share
        * np.exp(-np.minimum(abs(lags) / (scale * widths), 60))
        * -np.expm1(-1 / (scale * widths))
        for share, scale in _DECAYS
    )
    masses = send(masses * (lags >= 0), y.device).to(weights).unfold(1, count, 1).transpose(0, 1)
    masses = masses[(first - onsets).clamp(-count, count).long() + count]  # [B, C, W, count]
    # Each hypothesis's gain per delay is averaged, as that is near to averaging the filters.
    snr = masses.mul_((powers * (per_bin * grid.count)[:, None, None])[..., None])
    removed = matmul(weights.flatten(1)[:, None], snr.add_(1).reciprocal_().flatten(1, 2))[:, 0]
    return (1 / removed - 1).clamp_min(0) / per_bin


def _filter(
    observation: Observation,
    level: Tensor,
    variance: Tensor,
    delays: Tensor,
    lattice: tuple[Tensor, Tensor],
) -> Filtered:
    """With taps of `variance[B, n]` at `delays[B, n]`; see `Atoms.lattice`."""
    places = torch.nn.functional.pad(delays[..., None], (2, 0))
    atoms = atoms_at(places, variance > 0, observation, derivatives=False)
    atoms.lattice = lattice
    wiener, variance = Wiener(atoms, observation, level), variance + (variance == 0)
    bins = (delays * observation.grid.each(lambda pattern: [pattern.span])).to(level)
    near = (bins[:, :, None] - bins[:, None]).abs_().mul_(-2).clamp_min_(-30).exp_()
    for _ in range(_UPDATES):
        evidence, freedom = matmul(torch.stack(wiener.evidence(variance), 1), near).unbind(1)
        variance = variance * (evidence + _POOLING) / (freedom + _POOLING)
    return from_atoms(atoms, wiener.posterior(variance), observation, level, "diffuse")


def filter_smooth(observation: Observation, level: Tensor, streams: list[Tensor]) -> Filtered:
    """The estimate for an observation without an array, whose patterns share their `oversampling`.

    `streams` holds each stream's part of the data.
    """
    grid, per_bin = observation.grid, oversampling(observation.grid.patterns[0])
    step = grid.each(lambda pattern: [1 / (per_bin * pattern.span)], torch.float64)
    width = (grid.layout.width or 1 / grid.folds) * per_bin
    count = max(max(round(width * pattern.span), 1) for pattern in grid.patterns)
    first, index = (
        (observation.start[:, None] / step).ceil(),
        torch.arange(count, device=grid.device),
    )
    inside = index < grid.each(lambda pattern: [max(round(width * pattern.span), 1)])

    scale = level.rsqrt().view(-1, 1, 1, 1)
    profiles = [_profile(y[:, :, :, 0] * scale, observation, first, count, step) for y in streams]
    profile = torch.cat([profile * inside for profile in profiles], 1)
    profile = profile * (profile * observation.rows > 0.02)
    delays = torch.cat([(first + index) * step + copy / grid.folds for copy in grid.copies], 1)

    def work(rows: Rows, size: int) -> Filtered:
        variance, taps = rows.take(profile).topk(size, 1)
        lattice = taps % count, index * (step if len(step) == 1 else rows.take(step))
        return _filter(
            *rows.take((observation, level)), variance, rows.take(delays).gather(1, taps), lattice
        )

    sizes = (profile > 0).sum(1).clamp_max(_MOST_TAPS)
    return by_size(work, sizes, lambda size: Wiener.bytes(observation, size, size))
