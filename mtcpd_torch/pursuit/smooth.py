"""The floor under the search: a Wiener filter with a smooth delay profile, and no paths.

Where few paths can be told apart, fitting them costs more than it gains. The profile here is the
mean of decaying exponentials (onset, spread, power), weighted by their exact evidence.
"""

from __future__ import annotations

import math
from functools import lru_cache

import torch
from torch import Tensor

from mtcpd_torch.numerics.algebra import power, steering
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.observation.grid import Grid
from mtcpd_torch.observation.model import Observation
from mtcpd_torch.pursuit import constants as tuned
from mtcpd_torch.pursuit.atoms import Atoms
from mtcpd_torch.pursuit.filtered import Filtered, from_atoms
from mtcpd_torch.pursuit.wiener import Wiener

_SPREADS = (0.02, 0.06, 0.15, 0.3, 0.6, 1.2, 2.4, 5, 10, 20, 40)
"""In DFT bins."""

_DECAYS = ((0.8, 1), (0.2, 3))
"""A profile is a sum of exponentials, each with a share of the power and of the spread."""

_POWERS = (0.25, 0.5, 1, 2, 4)
"""As multiples of the power that the data shows."""

_ONSETS = 16
"""Near zero, and again ahead of the strongest delay."""

_MOST_TAPS, _UPDATES = 256, 2


@lru_cache(maxsize=32)
def _bases(columns: tuple[int, ...], spreads: tuple[float, ...]) -> tuple[Tensor, Tensor]:
    """The eigenvalues `[W, L]` and vectors `[W, n, L]` of each profile's covariance."""
    places = torch.tensor(columns, dtype=torch.float64, device="cpu")
    lags = (places[:, None] - places) * places.new_tensor(spreads)[:, None, None]
    covariance = sum(share / (1 + 2j * math.pi * lags * scale) for share, scale in _DECAYS)
    values, vectors = torch.linalg.eigh(covariance)
    return values.clamp_min(0), vectors


def _onsets(y: Tensor, observation: Observation, step: float) -> tuple[Tensor, Tensor]:
    """The first arrivals `[B, C]` that are tried, and their log prior."""
    grid = observation.grid
    size = round(1 / step)
    profile = power(torch.fft.ifft(grid.spread_out(y), max(size, grid.subcarriers))).sum((1, 2))
    delays = torch.arange(profile.shape[1], device=y.device).double() / profile.shape[1]
    inside = grid.one_stream.inside(delays.expand_as(profile), observation.start)
    start = observation.start[:, None]
    peak = (delays[(profile * inside).argmax(1)][:, None] - start) % 1 + start

    index = torch.arange(_ONSETS, device=y.device).double()
    near = ((index - _ONSETS // 2) * step).expand(len(y), -1)
    back = ((index - 1) + (index / 4) ** 3).round() * step
    onsets = torch.cat([near, (peak / step).round() * step - back], 1)
    width = max(tuned.ON_TIME_WIDTH, step)
    density = tuned.ON_TIME * torch.exp(-onsets.abs() / width) / (2 * width)
    prior = (density + (1 - tuned.ON_TIME) * grid.folds).log()
    twice = (onsets - near[:, :1] > -step / 2) & (onsets - near[:, -1:] < step / 2)
    twice[:, :_ONSETS] = False
    return onsets, prior.masked_fill(twice, -math.inf)


def _profile(y: Tensor, observation: Observation, delays: Tensor, step: float) -> Tensor:
    """The variance `[B, D]` of unit tones at `delays[B, D]`, from `y[B, T, rows, observed]`.

    With a profile's covariance `p U diag(m) U^H`, the log evidence of each row x is
    `sum over l of |U^H x|^2 p m / (1 + p m) - log(1 + p m)`.
    """
    grid = observation.grid
    spreads = tuple(s / grid.span for s in _SPREADS if s / grid.span < 0.4 / grid.folds)
    spreads = spreads or (0.1 / grid.folds,)
    onsets, evidence = _onsets(y, observation, step)
    seen = power(y).mean((1, 2, 3))
    shown = (seen - 1).clamp_min(1.5 / math.sqrt(observation.entries)).double()
    powers = shown[:, None] * shown.new_tensor(_POWERS)  # [B, P]

    columns, rows, count = grid.columns, y.flatten(1, 2), y.shape[1] * y.shape[2]
    values, vectors = (x.to(y.device) for x in _bases(tuple(columns.tolist()), spreads))
    if count > len(columns):
        rows = torch.linalg.qr(rows, mode="r").R
    turned = rows[:, None] * steering(onsets, columns, y.dtype)[:, :, None] * len(columns) ** 0.5
    basis = vectors.conj().to(y.dtype).transpose(0, 1).flatten(1)
    energies = power(matmul(turned, basis)).sum(2).unflatten(2, values.shape).double()
    signal = powers[:, None, :, None] * values[:, None]  # [B, W, P, L]
    # What the filter leaves, rather than what it keeps, has no large terms to cancel.
    left = torch.einsum("bcwl,bwpl->bcwp", energies, 1 / (1 + signal))
    evidence = evidence[:, :, None, None] - left - count * signal.log1p().sum(3)[:, None]
    weights = evidence.flatten(1).softmax(1).view_as(evidence)

    # Each hypothesis's gain per delay is averaged, as that is near to averaging the filters.
    after = ((delays[:, None] - onsets[..., None]) / step).round()[:, :, None] * step
    widths = delays.new_tensor(spreads)[:, None]
    masses = (after >= 0) * sum(
        share
        * torch.exp(-after.clamp_min(0) / (scale * widths))
        * -torch.expm1(-step / (scale * widths))
        for share, scale in _DECAYS
    )
    mean_power = (weights * powers[:, None, None]).sum(3) / weights.sum(3).clamp_min(1e-300)
    variances = masses * mean_power[..., None] * grid.count
    crowd, weights = 1 / (step * grid.span), weights.sum(3)[..., None]
    removed = (weights / (1 + crowd * variances)).sum((1, 2))
    return (1 / removed - 1).clamp_min(0) / crowd


def smooth_suits(grid: Grid) -> bool:
    """Whether so few paths can be told apart that the smooth profile is worth its cost."""
    few_antennas = grid.antennas <= tuned.SMOOTH_MOST_ANTENNAS
    most = tuned.SMOOTH_MOST_PILOTS if few_antennas else tuned.SMOOTH_FEW_PILOTS * len(grid.shifts)
    return grid.count > 1 and len(grid.columns) <= most


def filter_smooth(observation: Observation, level: Tensor, streams: list[Tensor]) -> Filtered:
    """The estimate for an observation without an array; `streams` holds each one's part of it."""
    grid = observation.grid
    oversampling = 2 if grid.count > 96 else 4
    step = 1 / (oversampling * grid.span)
    count = max(round((grid.width or 1 / grid.folds) / step), 1)
    first = (observation.start / step).ceil()[:, None]
    delays = (first + torch.arange(count, device=level.device)) * step
    scale = level.rsqrt().view(-1, 1, 1, 1)
    profiles = [_profile(y[:, :, :, 0] * scale, observation, delays, step) for y in streams]
    profile = torch.cat(profiles, 1).to(level)
    delays = torch.cat([delays + copy / grid.folds for copy in grid.copies], 1)

    profile = profile * (profile * observation.rows > 0.02)
    variance, taps = profile.topk(min(max(int((profile > 0).sum(1).max()), 1), _MOST_TAPS), 1)
    places = torch.nn.functional.pad(delays.gather(1, taps)[..., None], (2, 0))
    atoms = Atoms(places, variance > 0, observation, derivatives=False)
    variance = variance + (variance == 0)
    wiener = Wiener(atoms, observation, level)
    near = torch.exp(-(taps[:, :, None] - taps[:, None]).abs().to(level) * 2 / oversampling)
    for _ in range(_UPDATES):
        evidence, known = (matmul(near, x[..., None])[..., 0] for x in wiener.evidence(variance))
        variance = variance * (evidence + tuned.SMOOTH_POOLING) / (known + tuned.SMOOTH_POOLING)
    return from_atoms(atoms, wiener.posterior(variance), observation, level, "diffuse")
