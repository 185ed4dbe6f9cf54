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
from mtcpd_torch.auto.model.grid import Grid, per_grid
from mtcpd_torch.auto.model.observation import Observation
from mtcpd_torch.auto.model.pattern import Pattern
from mtcpd_torch.auto.model.responses import atoms_at
from mtcpd_torch.auto.model.waves import tones
from mtcpd_torch.numerics.algebra import constant, energy, summed_power
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.numerics.rows import Rows, by_size, in_groups, send
from mtcpd_torch.numerics.small import Numbers, bookkeeping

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

MOST_PILOTS, _MOST_TAPS = 320, 256
"""The cost grows with the cube of the pilots, and of the taps of a profile."""

_UPDATES = 2
"""How often the variances of the taps are updated from the data."""

_POOLING = 2.0
"""In an update, a tap's own evidence needs so many observations to outweigh the profile."""


@lru_cache(maxsize=64)
def _bases(
    pattern: Pattern, folds: int, copies: tuple[int, ...], least: float
) -> tuple[NDArray[Any], NDArray[Any]]:
    """The eigenvectors `[n, L]` of all spreads' covariances, side by side and conjugated.

    Also their eigenvalues `[W, L]`, each in its spread's row. Those under `least` times the trace
    are left out, and so are the spreads that the delay window cannot hold. The profile
    repeats in each of the windows `copies`.
    """
    spreads = np.array([s for s in _SPREADS if s / pattern.span < 0.4 / folds] or _SPREADS[:1])
    apart = pattern.columns[:, None] - pattern.columns
    lags = apart * spreads[:, None, None] / pattern.span
    covariance = sum(share / (1 + 2j * math.pi * lags * scale) for share, scale in _DECAYS)
    covariance = covariance * np.exp(-2j * math.pi * apart[..., None] * copies / folds).mean(2)
    values, vectors = (x.numpy() for x in torch.linalg.eigh(torch.from_numpy(covariance)))
    spread, index = np.nonzero(values > least * len(pattern.columns))
    own = spread == np.arange(len(_SPREADS))[:, None]
    return vectors[spread, :, index].T.conj(), own * values[spread, index]


@per_grid
def _padded_bases(grid: Grid, copies: tuple[int, ...]) -> tuple[Tensor, ...]:
    """The vectors `[b, P, L]` and values `[b, L]` of each pattern, and their spreads `[b, L, W]`.

    Also the log prior `[b, W]` of each spread.
    """
    each = [_bases(p, grid.folds, copies, 10 * torch.finfo(grid.dtype).eps) for p in grid.patterns]
    size = max(values.shape[1] for _, values in each)
    vectors = np.zeros((len(each), grid.size, size), complex)
    values = np.zeros((len(each), len(_SPREADS), size))
    for b, (own_vectors, own_values) in enumerate(each):
        vectors[b, : len(own_vectors), : own_vectors.shape[1]] = own_vectors
        values[b, :, : own_values.shape[1]] = own_values
    used = values[:, values.any((0, 2))]
    reals = (used.sum(1), used.swapaxes(1, 2) > 0, np.where(used.any(2), 0, -math.inf))
    sent = (send(x.copy(), grid.device).to(grid.count) for x in reals)
    return send(vectors, grid.device).to(grid.dtype), *sent


@per_grid
def _first_window(grid: Grid) -> tuple[Grid, Tensor, Tensor]:
    """The grid of the first stream, the delays `[1, n]` of the taps' DFT, and a tap's `[b, 1]`."""
    per_bin = grid.kind.taps_per_bin
    step = grid.each(lambda pattern: [1 / (per_bin * pattern.span)], torch.float64)
    return grid.changed(shifts=(0,)), grid.delays(per_bin * grid.subcarriers), step


@per_grid
def _taps(grid: Grid) -> tuple[Tensor, Tensor]:
    """The index `[n]` of the taps in a window, and which `[b, S n]` of them each sample has."""
    width = (grid.layout.width or 1 / grid.folds) * grid.kind.taps_per_bin
    counts = grid.figures(lambda pattern: [max(round(width * pattern.span), 1)])
    index = np.arange(counts.max())
    return send(index, grid.device), send(np.tile(index < counts, grid.streams), grid.device)


@bookkeeping
def _onsets_from(
    xp: Any, start: Numbers, profile: Numbers, taps: Any, folds: int
) -> tuple[Numbers, Numbers]:
    delays, step, index = taps
    peak = (delays[0, profile.argmax(1)] - start) % 1 + start
    ahead = (peak[:, None] / step).round() - (index - 1 + (index / 4) ** 3).round()
    onsets = xp.concatenate([index - _ONSETS / 2 + 0 * ahead, ahead], 1)
    width = step.clip(_ON_TIME_WIDTH)
    density = _ON_TIME * xp.exp(-abs(onsets) * step / width) / (2 * width)
    prior = xp.log(density + (1 - _ON_TIME) * folds)
    repeated = (ahead >= -_ONSETS / 2) & (ahead < _ONSETS / 2)
    prior[:, _ONSETS:] = xp.where(repeated, -math.inf, prior[:, _ONSETS:])
    return onsets, prior


def _onsets(y: Tensor, observation: Observation) -> tuple[Tensor, Tensor]:
    """The first arrivals `[B, C]` that are tried, in taps, and their log prior."""
    start = observation.start
    grid, delays, step = _first_window(observation.grid)
    profile = summed_power(torch.fft.ifft(grid.spread_out(y.flatten(1, 2)), delays.shape[1]))
    if observation.grid.folds > 1 or grid.layout.width is not None:
        profile = profile * grid.inside(delays, start)
    index = torch.arange(_ONSETS, dtype=torch.float64, device=y.device)
    onsets, prior = _onsets_from(start, profile, (delays, step, index), grid.folds)
    return onsets, prior.to(grid.count)


def _posterior(
    y: Tensor, observation: Observation, delays: Tensor, prior: Tensor, copies: tuple[int, ...]
) -> tuple[Tensor, Tensor]:
    """The probability `[B, C, W]` of each onset and spread, and their mean power.

    The onsets are at `delays[B, C]`. With a profile's covariance `p U diag(m) U^H`, the log
    evidence of each row x of `y[B, T, rows, P]` is
    `sum of |U^H x|^2 p m / (1 + p m) - log(1 + p m)`.
    """
    grid = observation.grid
    rows = y.flatten(1, 2)
    entries = observation.entries
    (vectors, values, own, possible), count = _padded_bases(grid, copies), rows.shape[1]
    powers = (energy(rows, 2) / entries - 1).maximum(1.5 * entries.rsqrt())[:, None]
    powers = powers * constant(_POWERS, powers.dtype, y.device)
    signal = powers[:, :, None] * values[:, None]
    gains, costs = signal / (1 + signal), -count * signal.log1p()
    if count > grid.size:
        rows = torch.linalg.qr(rows, mode="r").R
    turned = rows[:, :, None] * grid.pick(tones(-delays, grid))[:, None]
    products = matmul(turned.flatten(1, 2), vectors[0] if len(vectors) == 1 else vectors)
    energies = summed_power(products.unflatten(1, turned.shape[1:3])) * grid.count[:, None, None]
    terms = torch.addcmul(costs[:, None], energies[:, :, None], gains[:, None]).flatten(1, 2)
    evidence = matmul(terms, own[0] if len(own) == 1 else own).unflatten(1, (-1, len(_POWERS))).mT
    evidence = evidence + (prior[..., None] + possible[:, None])[..., None]
    weights = evidence.flatten(1).softmax(1).view_as(evidence)
    total = weights.sum(3)
    return total, (weights * powers[:, None, None]).sum(3) / total.clamp_min(1e-30)


@per_grid
def _masses(grid: Grid, count: int, spreads: int) -> Tensor:
    """The share `[2 count + 1, W, count]` of each profile's power in `count` successive taps.

    They start from `count` taps before its onset to as many after it.
    """
    lags = np.arange(-count, 2 * count)
    widths = grid.kind.taps_per_bin * np.array(_SPREADS)[:spreads, None]
    masses = np.zeros((spreads, len(lags)))
    for share, scale in _DECAYS:
        rates = 1 / (scale * widths)
        masses -= share * np.exp(-np.minimum(abs(lags) * rates, 60)) * np.expm1(-rates)
    shares = send(masses * (lags >= 0), grid.device).to(grid.count)
    return shares.unfold(1, count, 1).transpose(0, 1)


def _profile(
    y: Tensor, observation: Observation, first: Tensor, count: int, copies: tuple[int, ...]
) -> Tensor:
    """The variance `[B, count]` of unit tones, at the taps from `first[B, 1]` on.

    `y` is the sum of streams with one profile, in the windows `copies`.
    """
    grid = observation.grid
    per_bin, step = grid.kind.taps_per_bin, _first_window(grid)[2]
    onsets, prior = _onsets(y, observation)
    weights, powers = _posterior(y, observation, onsets * step, prior, copies)

    masses = _masses(grid, count, weights.shape[2])
    masses = masses[(first - onsets).clamp(-count, count).long() + count]  # [B, C, W, count]
    # Each hypothesis's gain per delay is averaged, as that is near to averaging the filters.
    snr = masses.mul_((powers * (per_bin * grid.count / len(copies))[:, None, None])[..., None])
    removed = matmul(weights.flatten(1)[:, None], snr.add_(1).reciprocal_().flatten(1, 2))[:, 0]
    return (1 / removed - 1).clamp_min(0) / per_bin


def _filter(
    observation: Observation, level: Tensor, variance: Tensor, delays: Tensor, lattice: Any
) -> Filtered:
    """With taps of `variance[B, n]` at `delays[B, n]`; see `Atoms.lattice`."""
    places = torch.nn.functional.pad(delays[..., None], (2, 0))
    atoms = atoms_at(places, variance > 0, observation, derivatives=False)
    atoms.lattice = lattice
    wiener = Wiener(atoms, observation, level)
    variance = variance + (variance == 0)
    bins = (delays * observation.grid.each(lambda pattern: [pattern.span])).to(level)
    near = (bins[:, :, None] - bins[:, None]).abs_().mul_(-2).clamp_min_(-30).exp_()
    for _ in range(_UPDATES):
        evidence, freedom = matmul(torch.stack(wiener.evidence(variance), 1), near).unbind(1)
        variance = variance * (evidence + _POOLING) / (freedom + _POOLING)
    return from_atoms(atoms, wiener.posterior(variance), observation, level, "diffuse")


def filter_smooth(
    observation: Observation, level: Tensor, streams: list[Tensor] | None = None
) -> Filtered:
    """The estimate for an observation without an array.

    `streams` holds each stream's part of the data. Without it, all streams get the same profile.
    """
    grid = observation.grid
    step, (index, inside) = _first_window(grid)[2], _taps(grid)
    first, count = (observation.start[:, None] / step).ceil(), len(index)
    scale = level.rsqrt().view(-1, 1, 1, 1)
    data = tuple(streams or [observation.y.detach()])
    copies = (0,) if streams else tuple(grid.copies)

    def profiles(rows: Rows) -> Tensor:
        own, start, factor, parts = rows.take((observation, first, scale, data))
        each = [_profile(y[:, :, :, 0] * factor, own, start, count, copies) for y in parts]
        return torch.cat(each * len(copies), 1)

    rows_each = min(observation.rows, grid.size)
    cost = 2 * _ONSETS * len(_SPREADS) * max(count, rows_each * grid.size) * level.element_size()
    profile = in_groups(profiles, len(level), cost, grid.device) * inside
    profile = profile * (profile * observation.rows > 0.02)
    delays = torch.cat([(first + index) * step + copy / grid.folds for copy in grid.copies], 1)

    def work(rows: Rows, size: int) -> Filtered:
        variance, taps = rows.take(profile).topk(size, 1)
        lattice = taps % count, index * (step if len(step) == 1 else rows.take(step))
        own, noise, places = rows.take((observation, level, delays))
        return _filter(own, noise, variance, places.gather(1, taps), lattice)

    sizes = (profile > 0).sum(1).clamp_max(_MOST_TAPS)
    return by_size(work, sizes, lambda size: Wiener.bytes(observation, size, size))
