"""The last stage: does the data bear the estimate out? If not, say why."""

from __future__ import annotations

import math
import warnings
from collections import Counter
from typing import Any

import torch
from torch import Tensor

from mtcpd_torch.auto.filters.filtered import Filtered, overwritten
from mtcpd_torch.auto.model.grid import Grid, per_grid
from mtcpd_torch.auto.model.observation import Observation
from mtcpd_torch.auto.model.pattern import Pattern
from mtcpd_torch.auto.observe.colour import FEWEST_ANTENNAS
from mtcpd_torch.auto.observe.observe import Observed
from mtcpd_torch.auto.observe.outliers import exceeds_chance
from mtcpd_torch.auto.observe.residual import FAINTEST
from mtcpd_torch.auto.recipe import Recipe
from mtcpd_torch.auto.search.thresholds import base_threshold
from mtcpd_torch.auto.validate.bends import can_bend, unseen, with_bends
from mtcpd_torch.auto.validate.gaps import faded, wrapped
from mtcpd_torch.auto.validate.hardware import keep_misfits, may_misfit
from mtcpd_torch.auto.validate.interpolation import (
    FEWEST_PILOTS,
    with_interpolation,
    with_roughness,
    without_denoising,
)
from mtcpd_torch.numerics.algebra import full, power, summed_power
from mtcpd_torch.numerics.chance import median, noise_quantile
from mtcpd_torch.numerics.rows import marked
from mtcpd_torch.numerics.small import Numbers, bookkeeping

CAUSES = (
    "",
    "too few entries are free of the channel to show the noise; give noise_var",
    "the noise is coloured in delay or absent, and cannot be told from the channel; "
    "give the measured subcarriers as pilots, or noise_var",
    "the residual is no noise, so the model does not fit; check the array and delay_range, "
    "or use method 'auto'",
    "everything looks like interference; divide the pilot symbols out, or give noise_cov",
    "too few chains tell the directions apart; stack those of several combiners as one",
    "the numbers overflowed; check the scale of noise_var, noise_cov and times",
    "a path may be another user's, as the cyclic shifts are too close for this channel; leave more "
    "shifts between the users, or give trackers that know their paths",
)
"""Why a sample is unreliable, with the option that helps. The first stands for a reliable one."""

TOO_FEW, _COLOURED, _MISFIT, _NOTHING_LEFT, _AMBIGUOUS, OVERFLOW, TOO_CLOSE = range(1, 8)

FEWEST_CHAINS = 4
"""Fewer chains cannot tell the directions apart."""

_FEWEST_ENTRIES, _FEWEST_SUBCARRIERS, _MOST_FITTED = 20, 3, 0.85
"""What a blind noise level needs: entries, subcarriers, and at most this share fitted."""

_NOISELESS = 2 * FAINTEST
"""A level under this share of the power is no noise."""

_DENSE = 0.4
"""Without a noise floor, a fit that takes this share of the entries may be fitting coloured
noise."""

_DENSE_IF_NOISELESS = 0.2
"""The same share for data with no noise."""

_UNDETECTED = 8.0
"""A channel with this energy, in noise variances, may be missed as a whole."""

_DETECTED = 80.0
"""That is unlikely once the fit has this energy."""

_DOMINANT = 15.0
"""If nothing is left beside interference this far above the noise, that may be the channel."""

_EDGE = 1 / 16
"""The share of the band at either end that counts as its edge."""

_RUN = 3
"""So may a run of so many outliers whose amplitude is that far above the noise."""


def count_causes(cause: Tensor) -> Counter[str]:
    """The number of unreliable samples by cause, from their indices `[B]` into `CAUSES`."""
    return Counter(CAUSES[index] for index in cause.tolist() if index)


def warn_unreliable(causes: Counter[str], stacklevel: int = 3) -> None:
    """One warning for all unreliable samples, if there are any."""
    if causes:
        reasons = ". ".join(f"In {count}, {cause}" for cause, count in causes.items())
        kept = "" if CAUSES[TOO_CLOSE] in causes else ", and were not denoised"
        message = f"{causes.total()} sample(s) are unreliable{kept}. {reasons}"
        warnings.warn(message, stacklevel=stacklevel)


@per_grid
def _figures(grid: Grid, rows: int) -> Tensor:
    """`[b, 4]`: the entries, the misfit that chance allows them, the least excess that counts, and
    whether they are enough to show the noise."""

    def figures(pattern: Pattern) -> list[float]:
        entries = rows * pattern.count
        enough = entries >= _FEWEST_ENTRIES and pattern.count >= _FEWEST_SUBCARRIERS
        return [entries, entries + 2 * entries**0.5, entries / 4, enough]

    return grid.each(figures)


@bookkeeping
def _contradictions(
    xp: Any,
    level: Numbers,
    misfit: Numbers,
    freedom: Numbers,
    total: Numbers,
    shares: Numbers,
    crowded: Numbers,
    floorless: Numbers,
    plateau: Numbers,
    figures: Numbers,
    error: Numbers,
    x: Observation,
    blind: bool,
) -> tuple[Numbers, Numbers]:
    """The `error` with what the estimate lacks, and an index `[B]` into `CAUSES`.

    It lacks the `misfit[B, T, P]` beyond the noise. A dense fit also hides some of its own noise.
    """
    entries, chance, least, fittable = figures.T
    excess = (misfit.sum((1, 2)) / level - chance).clip(0)
    # The estimate's error is about excess + freedom, and that of the input is entries.
    cause = _MISFIT * (excess > xp.maximum(entries - freedom, least))
    if blind:
        share = freedom / entries
        noiseless = level * entries < _NOISELESS * total
        other = TOO_FEW * (
            (share > _MOST_FITTED) & ~noiseless & (crowded | floorless) | (fittable == 0)
        )
        dense = floorless & ((share > _DENSE) | noiseless & (share > _DENSE_IF_NOISELESS))
        # On more antennas, a strong channel may fill every delay. Coloured noise shows there as a
        # plateau, which under a dense fit was only leakage, or as no noise at all.
        dense = dense & (plateau | noiseless | (x.grid.antennas < FEWEST_ANTENNAS))
        other = xp.where(other > 0, other, _COLOURED * dense)
        cause = xp.where(cause > 0, cause, other)
    lacking = excess + _UNDETECTED / (1 + (shares.sum(1) / (_DETECTED * level)) ** 2)
    error = error * (1 + (freedom / entries).clip(0, 1) / 3).reshape(-1, 1, 1, 1)
    return error + (lacking * level / entries).reshape(-1, 1, 1, 1), cause * (total > 0)


def _hidden(observation: Observation, level: Tensor) -> Tensor:
    """The further power `[B]` that a path at the threshold has if it comes from a random beam.

    Interference raises that threshold in its own beams.
    """
    grid = observation.grid
    norms = observation.norms(grid.panel.beams()).mean(1)
    base = grid.each(lambda pattern: base_threshold(grid, observation.ports, pattern))
    return (norms.reciprocal().mean(1) - 1).clamp_min(0) * base * level / observation.entries


def _in_blind_spots(x: Filtered, observation: Observation) -> Tensor:
    """The power `[B]` from directions that a combiner hardly sees, if they are like the others."""
    grid = observation.grid
    beams = grid.panel.beams() if grid.aperture is None else grid.codebook
    blind = observation.norms(beams).amax(1) <= observation.least_norm[:, None]
    share = blind.to(observation.level).mean(1)
    return share / (1 - share).clamp_min(0.1) * power(x.channel.detach()).flatten(1).mean(1)


def _nothing_left(x: Filtered, observed: Observed, level: Tensor) -> Tensor:
    """Whether `[B]` the estimate is empty beside strong interference, which may be the channel."""
    observation, noise, interfered = observed.observation, observed.noise, observed.evidence.plateau
    if noise is not None:
        interfered = interfered | noise.coloured & (median(noise.variances, 1)[:, 0] > _DOMINANT)
        runs = noise.scales.unfold(2, min(_RUN, observation.grid.size), 1).amin(3)
        interfered = interfered | (runs.amax((1, 2)) > _DOMINANT**2)
    grid = observation.grid
    kept = observation.powers(x.fitted).sum((1, 2)) / level
    base = grid.each(lambda pattern: base_threshold(grid, observation.ports, pattern))
    return interfered & (kept < 2 * (x.freedom + base))


@bookkeeping
def _outlying(
    xp: Any, misfit: Numbers, level: Numbers, quick: Numbers, terms: int
) -> tuple[Numbers]:
    usual = xp.maximum(median(misfit, 2), terms * level[:, None, None])
    return (quick & exceeds_chance(xp, misfit / usual, terms)[0],)


def overlooked(x: Filtered, observed: Observed, level: Tensor) -> Tensor:
    """The samples `[B]` whose residual shows outliers that the quick test for whiteness missed."""
    grid, quick, misfit = observed.observation.grid, observed.evidence.quick, x.misfit
    if not grid.kind.regular:
        return quick
    if grid.streams > 1 and (
        edge := math.floor(_EDGE * grid.size)
    ):  # shared pilots fit their edges
        misfit = misfit[..., edge:-edge]
    return _outlying(misfit, level, quick, observed.observation.measured_rows // grid.snapshots)[0]


def _doubtful(x: Filtered, observed: Observed) -> Tensor:
    """The samples `[B]` that are worth a test on held-out pilots: those with outliers, and those
    with gaps and a dense fit."""
    observation, noise, grid = observed.observation, observed.noise, observed.observation.grid
    doubtful = full((len(x.freedom),), False, torch.bool, grid.device)
    if grid.complete and grid.streams == 1 and noise is None:
        return doubtful
    if not grid.complete or grid.streams > 1:
        doubtful = x.freedom > _DENSE_IF_NOISELESS * observation.entries
    enough = grid.each(lambda pattern: pattern.mask.sum(1).min() >= FEWEST_PILOTS, torch.bool)
    return enough & (doubtful if noise is None else doubtful | noise.outliers.any((1, 2)))


def _with_whole_error(
    x: Filtered, observed: Observed, level: Tensor, noise_var: Tensor, blind: bool
) -> tuple[Filtered, Tensor]:
    """`x` with the errors that its posterior knows nothing of, and the causes `[B]` so far."""
    observation, grid = observed.observation, observed.observation.grid
    given = (
        noise_var,
        x.misfit,
        x.freedom,
        observed.energy,
        x.shares,
        observed.evidence.crowded,
        observed.evidence.floorless,
        observed.evidence.plateau,
        _figures(grid, observation.measured_rows),
    )
    error, cause = _contradictions(*given, x.error, observation, blind)
    if observed.doubt is not None:
        error = error + 2 * wrapped(x, observation, observed.doubt)[:, :, None, None] * unseen(grid)
    if observation.chains is not None:
        error = error + _in_blind_spots(x, observation).view(-1, 1, 1, 1)
    elif observation.precision is not None:
        error = error + _hidden(observation, level).view(-1, 1, 1, 1)
    x = x._replace(error=error)
    return (x if grid.complete and grid.layout.at is None else faded(x, observation)), cause


def _tested(
    x: Filtered, observed: Observed, noise_var: Tensor, cause: Tensor, recipe: Recipe
) -> tuple[Filtered, Tensor]:
    """`x` after the tests on held-out pilots, which may also clear a `cause[B]`."""
    observation, noise, grid = observed.observation, observed.noise, observed.observation.grid
    x = x if grid.complete else with_interpolation(x, observation)
    outlying = 0 * noise_var if noise is None else noise_var * noise.outliers.any((1, 2))
    x = with_roughness(x, observation, outlying)
    if grid.complete or not recipe.diffuse or grid.layout.width is not None or not cause.any():
        return x, cause
    kept, good = without_denoising(x, observation)
    (rows,) = marked(good & (cause > 0))
    return rows.put((x, cause), rows.take((kept, 0 * cause))) if rows else (x, cause)


def is_suspect(x: Filtered, observed: Observed) -> Tensor:
    """Whether `[B]` a fit that weighs the antennas unequally may be behind each antenna alone.

    Noise is flat over the delays, whatever it is over the antennas. So a filter in delay alone has
    the error b of the noise at the channel's delays. The fit is suspect if its residual there
    exceeds b by more than it claims, or if it claims hardly less than b.
    """
    observation, noise, grid = observed.observation, observed.noise, observed.observation.grid
    if observation.precision is None or observation.chains is not None or noise is None:
        return full((len(x.freedom),), False, torch.bool, grid.device)
    kept = grid.pilots & ~noise.outliers
    both = (
        torch.stack([observation.y, observation.y - x.fitted], 1).detach()
        * kept[:, None, :, None, None]
    )
    data, left = summed_power(torch.fft.fft(grid.on_slots(both, grid.kind.slots)), 2, 4).unbind(1)
    size, terms = data.shape[1], observation.ports  # the antennas may move as one
    floor = median(left, 1) / noise_quantile(terms, 0.5)
    occupied = data > floor * noise_quantile(terms, 1 - 0.1 / size)
    count = occupied.sum(1).clamp_min(1)
    entries = kept.sum((1, 2)) * (size * observation.rows / grid.snapshots)
    alone, claimed = floor[:, 0] * count, x.error.amin(2).mean((1, 2)) * entries
    excess = (left * occupied).sum(1) - alone * noise_quantile(terms * count, 0.9)
    return (excess > claimed) | (noise.coloured & (2 * claimed > alone) & occupied.any(1))


def validate(
    x: Filtered, observed: Observed, level: Tensor, recipe: Recipe, blind: bool
) -> tuple[Filtered, Tensor]:
    """The estimate with its whole error, and the index `[B]` into `CAUSES` of what is wrong."""
    observation, noise, grid = observed.observation, observed.noise, observed.observation.grid
    noise_var = level.minimum(observation.thermal)
    x, cause = _with_whole_error(x, observed, level, noise_var, blind)
    worth_a_test = _doubtful(x, observed)
    if can_bend(grid) and (strained := marked(worth_a_test)[0]):
        x = overwritten(x, strained, with_bends(*strained.take((x, grid))))
    if recipe.fixed:  # the caller asked for just these terms
        return x, torch.zeros_like(x.rank)
    if noise is not None or marked(observed.evidence.plateau)[0]:
        cause = cause.masked_fill(_nothing_left(x, observed, noise_var), _NOTHING_LEFT)
    if observation.chains is not None and observation.precision is not None:
        chains = observation.chains * observation.precision.shape[1]
        if chains < min(FEWEST_CHAINS, grid.antennas):
            cause = cause.masked_fill(observed.energy > 0, _AMBIGUOUS)
    if observation.chains is not None or grid.streams > 1:  # the data is no estimate of them
        return x, cause
    mendable, doubtful = marked(may_misfit(x, observed), worth_a_test)
    if mendable:
        x = mendable.put(x, keep_misfits(*mendable.take((x, observed, noise_var))))
    if doubtful:
        some, own = _tested(*doubtful.take((x, observed, noise_var, cause)), recipe)
        x, cause = overwritten(x, doubtful, some), doubtful.put(cause, own)
    return x, cause
