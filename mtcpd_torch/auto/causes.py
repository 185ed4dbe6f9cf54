"""Does the data bear a fit out? If not, why it is unreliable, or what is worth another fit."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from mtcpd_torch.auto.error import DENSE
from mtcpd_torch.auto.filters.filtered import Filtered
from mtcpd_torch.auto.model.layout import COARSE
from mtcpd_torch.auto.observe.observe import Observed
from mtcpd_torch.auto.observe.outliers import exceeds_chance
from mtcpd_torch.auto.observe.residual import FAINTEST
from mtcpd_torch.auto.search.thresholds import base_thresholds
from mtcpd_torch.numerics.algebra import full, summed_power
from mtcpd_torch.numerics.chance import median, noise_quantile
from mtcpd_torch.numerics.small import Numbers, bookkeeping

TOO_FEW, _COLOURED, _MISFIT, _NOTHING_LEFT, _AMBIGUOUS, OVERFLOW, TOO_CLOSE = range(1, 8)
"""Why a sample is unreliable. `calling.reliability` has their words."""

FEWEST_CHAINS = 4
"""Fewer chains cannot tell the directions apart."""

_FEWEST_ENTRIES, _FEWEST_SUBCARRIERS, _MOST_FITTED = 20, 3, 0.85
"""What a blind noise level needs: entries, subcarriers, and at most this share fitted."""

_DOMINANT = 15.0
"""If nothing is left beside interference this far above the noise, that may be the channel. So may
three outliers in a row whose amplitude is that far above it."""


def _unshown_noise(x: Filtered, observed: Observed, level: Tensor) -> Tensor:
    """The cause `[B]` if the noise was not given, and the data does not show it."""
    observation, (quick, crowded, floorless, plateau, _) = observed.observation, observed.evidence
    grid, entries = observation.grid, observation.entries
    share, noiseless = x.freedom / entries, level * entries < 2 * FAINTEST * observed.energy
    small = ~quick & ((entries < _FEWEST_ENTRIES) | (grid.count < _FEWEST_SUBCARRIERS))
    filled = (share > _MOST_FITTED) & ~noiseless & (crowded | floorless)
    if observed.noise is not None:  # outliers spread over all delays, and can pass for a floor
        floorless = floorless | noiseless & observed.noise.outliers.any((1, 2))
    # With no floor, a dense fit may be fitting coloured noise. On more antennas, a strong channel
    # may fill every delay. Coloured noise shows there as a plateau, or as no noise at all.
    dense = floorless & (share > torch.where(noiseless, DENSE, 2 * DENSE))
    dense = dense & (plateau | noiseless | (grid.antennas < COARSE))
    return torch.where(small | filled, TOO_FEW, _COLOURED * dense)


def _nothing_left(x: Filtered, observed: Observed, level: Tensor) -> Tensor:
    """Whether `[B]` the estimate is empty beside strong interference, which may be the channel."""
    observation, noise, interfered = observed.observation, observed.noise, observed.evidence.plateau
    if noise is not None:
        variances = noise.shapes[:, 0].diagonal(dim1=1, dim2=2).real
        interfered = interfered | noise.coloured & (median(variances, 1)[:, 0] > _DOMINANT)
        runs = noise.scales.unfold(2, min(3, observation.grid.size), 1).amin(3)
        interfered = interfered | (runs.amax((1, 2)) > _DOMINANT**2)
    if not interfered.any():
        return interfered
    kept = observation.powers(x.fitted).sum((1, 2)) / level
    base = base_thresholds(observation.grid, observation.ports)
    return interfered & (kept < 2 * (x.freedom + base))


def cause_of(
    x: Filtered, observed: Observed, level: Tensor, surplus: Tensor, blind: bool
) -> Tensor:
    """The index `[B]` into `CAUSES`, for an estimate with a `surplus[B]` of misfit."""
    observation, entries = observed.observation, observed.observation.entries
    # The estimate's error is about surplus + freedom, and that of the input is entries.
    cause = _MISFIT * (surplus > (entries - x.freedom).maximum(entries / 4))
    if observed.evidence.all_quick and observed.noise is None and observation.chains is None:
        return cause
    if blind:
        cause = torch.where(cause > 0, cause, _unshown_noise(x, observed, level))
    cause = cause.masked_fill(_nothing_left(x, observed, level), _NOTHING_LEFT)
    if observation.chains is not None and observation.precision is not None:
        chains = observation.chains * observation.precision.shape[1]
        if chains < min(FEWEST_CHAINS, observation.grid.antennas):
            cause = torch.full_like(cause, _AMBIGUOUS)
    return cause * (observed.energy > 0)


@bookkeeping
def _outlying(
    xp: Any, misfit: Numbers, level: Numbers, quick: Numbers, terms: int
) -> tuple[Numbers]:
    usual = xp.maximum(median(misfit, 2), terms * level[:, None, None])
    return (quick & exceeds_chance(xp, misfit / usual, terms)[0],)


def overlooked(x: Filtered, observed: Observed, level: Tensor) -> Tensor:
    """The samples `[B]` whose residual shows outliers that the quick test for whiteness missed."""
    grid, quick = observed.observation.grid, observed.evidence.quick
    if not grid.kind.regular:
        return quick
    edge = math.floor(grid.size / 16) * (grid.streams > 1)  # shared pilots misfit their edges
    terms = observed.observation.measured_rows // grid.snapshots
    return _outlying(x.misfit[..., edge : grid.size - edge], level, quick, terms)[0]


def is_suspect(x: Filtered, error: Tensor, observed: Observed) -> Tensor:
    """Whether `[B]` a fit that weighs the antennas unequally may be behind each antenna alone.

    Noise is flat over the delays, whatever it is over the antennas. So a filter in delay alone has
    the error b of the noise at the channel's delays. The fit is suspect if its residual there
    exceeds b by more than its `error`, or if that is hardly less than b.
    """
    observation, noise, grid = observed.observation, observed.noise, observed.observation.grid
    if observation.precision is None or observation.chains is not None or noise is None:
        return full((len(x.freedom),), False, torch.bool, grid.device)
    kept = grid.pilots & ~noise.outliers
    both = torch.stack([observation.y, observation.y - x.fitted], 1).detach()
    both = grid.on_slots(both * kept[:, None, :, None, None], grid.kind.slots)
    data, left = summed_power(torch.fft.fft(both), 2, 4).unbind(1)
    size, terms = data.shape[1], observation.ports  # the antennas may move as one
    floor = median(left, 1) / noise_quantile(terms, 0.5)
    occupied = data > floor * noise_quantile(terms, 1 - 0.1 / size)
    count = occupied.sum(1).clamp_min(1)
    entries = kept.sum((1, 2)) * (size * observation.rows / grid.snapshots)
    alone, claimed = floor[:, 0] * count, error.amin(2).mean((1, 2)) * entries
    excess = (left * occupied).sum(1) - alone * noise_quantile(terms * count, 0.9)
    return (excess > claimed) | (noise.coloured & (2 * claimed > alone) & occupied.any(1))
