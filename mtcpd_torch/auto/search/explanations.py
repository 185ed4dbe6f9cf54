"""The explanations of a sample that are worth filtering.

Plane waves are always tried. Where they leave doubt, so are plane waves on antennas with gain
errors, and delays with no direction.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from mtcpd_torch.auto.model.grid import Grid, per_grid
from mtcpd_torch.auto.model.observation import Observation
from mtcpd_torch.auto.model.pattern import Pattern
from mtcpd_torch.auto.recipe import Recipe
from mtcpd_torch.auto.search import antenna_gains
from mtcpd_torch.auto.search.pursuit import Found, pursue
from mtcpd_torch.auto.search.thresholds import base_threshold
from mtcpd_torch.numerics.algebra import phasors
from mtcpd_torch.numerics.chance import median, noise_quantile
from mtcpd_torch.numerics.rows import Rows, marked
from mtcpd_torch.numerics.small import Numbers, bookkeeping

_SMOOTH_ANTENNAS = 6
"""An array of up to so many antennas is small."""

_SMOOTH_MOST_PILOTS = 320
"""On a small array, a smooth delay profile is tried with up to so many pilots. Its cost grows with
their cube."""

_SMOOTH_FEW_PILOTS = 40
"""On a larger array, it is tried with up to so many pilots per stream."""

_DIRECTED = 0.3
"""Gain errors are sought only if the strongest term has this share of the energy at its delay."""

_CROWDING = 10.0
"""On uneven pilots, terms may sit at the wrong delays. Their error then counts this much more,
times the share of the entries that they take."""

_GATHERED, _PLAIN = 0.5, 2.0
"""Paths gather in delay if their mean on the circle of delays keeps this share of their energy,
and this many base thresholds."""

_PROMISING = 0.5
"""The array is set aside too if the paths' error exceeds this share of that of a delay filter."""


@dataclass(frozen=True, eq=False)
class Explanations:
    """Each but the first is for the samples that its first entry lists."""

    level: Tensor  # [B]: the lowest noise level that any of them shows
    waves: Found
    calibrated: tuple[Rows, Found, Tensor] | None = None  # with the gains [B, N, M]
    array_free: tuple[Rows, Observation, Tensor | None] | None = None  # see `without_array`
    delays: Found | None = None  # of `array_free`


def smooth_suits(grid: Grid, pattern: Pattern) -> bool:
    """Whether so few paths can be told apart that a smooth delay profile is worth its cost."""
    few_antennas = grid.antennas <= _SMOOTH_ANTENNAS
    most = _SMOOTH_MOST_PILOTS if few_antennas else _SMOOTH_FEW_PILOTS * grid.streams
    return pattern.count > 1 and len(pattern.columns) <= most


@bookkeeping
def _compare_with_delays(
    _: Any,
    level: Numbers,
    energy: Numbers,
    places: Numbers,
    profile: Numbers,
    figures: Numbers,
    coarse: Numbers,
    x: Observation,
) -> tuple[Numbers, Numbers]:
    """Whether `[B]` a filter in delay alone might come near the error of the plane waves.

    Its error is one noise variance per row and strong delay. Theirs is one per parameter, and the
    energy of the strong delays that they leave. It always might where the beams are `coarse`. Also
    whether the strongest delay has a main direction, as it does on a nearly calibrated array.
    """
    span, chance, entries = figures[:, :1], figures[:, 1:2], figures[:, 2]
    strength = energy / level[:, None]
    rest = profile / (x.ports * level[:, None])
    taps = places[..., 2] % 1 * span // 1
    in_bin = (strength[:, :, None] * (taps[:, :, None] == taps[:, None])).sum(1)
    excess = rest / median(rest, 1).clip(1e-9, 1) - chance
    unexplained = excess.clip(0).sum(1) * span[:, 0] * (x.rows / x.grid.cells)
    waves = (strength > 0).sum(1) * (x.ports + 1.5) + unexplained
    if not x.grid.kind.regular:
        waves = waves * (1 + _CROWDING * waves / entries)
    delay_only = (strength / (x.rows + in_bin)).sum(1)
    wasteful = coarse | (waves > _PROMISING * x.rows * delay_only)
    return wasteful, strength[:, 0] > _DIRECTED * in_bin[:, 0]


@per_grid
def _figures(grid: Grid, rows: int) -> tuple[Tensor, Tensor]:
    """Those `[b, 3]` of `_compare_with_delays`, and whether `[b]` the beams are too coarse."""
    figures = grid.each(
        lambda p: [p.span, noise_quantile(rows, 1 - 0.05 / p.count), rows * p.count]
    )
    few = grid.antennas <= _SMOOTH_ANTENNAS or not any(grid.spreads)
    return figures, grid.each(lambda pattern: few or smooth_suits(grid, pattern), torch.bool)


def _doubts(waves: Found) -> tuple[Tensor, ...]:
    """`_compare_with_delays` for these waves."""
    observation = waves.observation
    figures = _figures(observation.grid, observation.rows)
    given = (waves.level, waves.terms.energy, waves.terms.places, waves.profile, *figures)
    return _compare_with_delays(*given, observation)


def with_own_floor(waves: Found, underrated: Tensor) -> Found:
    """Where the given noise level seems `underrated[B]`, decide what the white excess is.

    It is noise if the paths gather at some delays. It may be channel only if they do not, as then
    the sample is white throughout.
    """
    observation, (places, energy) = waves.observation, waves.terms
    grid = observation.grid
    turns = phasors(2 * math.pi * grid.folds * places[..., 2], grid.dtype)
    gathered = (energy * turns).sum(1).abs()
    least = grid.each(lambda pattern: _PLAIN * base_threshold(grid, observation.ports, pattern))
    sparse = gathered > (_GATHERED * energy.sum(1)).maximum(least * waves.level)
    thermal = observation.thermal.masked_fill(underrated & sparse, math.inf)
    return waves._replace(observation=replace(observation, thermal=thermal))


def search(waves: Found, recipe: Recipe, polarizations: int) -> Explanations:
    """Further explanations of the data of `waves`, with `polarizations` ports per UE antenna."""
    observation, grid = waves.observation, waves.observation.grid
    result = Explanations(waves.level, waves)
    if not (recipe.gains or recipe.free or recipe.smooth):
        return result

    def lowest(rows: Rows, found: Found) -> Tensor:
        return rows.put(result.level, rows.take(result.level).minimum(found.level))

    wasteful, directed = _doubts(waves)
    coarse = _figures(grid, observation.rows)[1]
    if recipe.gains and not recipe.fixed and grid.antennas >= antenna_gains.FEWEST_ANTENNAS:
        (rows,) = marked(antenna_gains.suspected(waves, polarizations, wasteful, directed, coarse))
        if rows:
            plain = rows.take(waves)
            found, gains = antenna_gains.pursue_with_gains(plain, recipe, polarizations)
            result = replace(result, level=lowest(rows, found))
            saving = antenna_gains.saving(found, plain, rows.take(result.level))
            still = _doubts(found)[0] | antenna_gains.in_doubt(saving, gains)
            wasteful = rows.put(wasteful, rows.take(wasteful) & still)
            if kept := marked(saving > antenna_gains.WORTH_FILTERING)[0]:
                result = replace(result, calibrated=(rows.among(kept), *kept.take((found, gains))))
    if observation.known is not None and grid.antennas > _SMOOTH_ANTENNAS:
        wasteful = wasteful & ~observation.known.flatten(1).any(1)  # windows would overrule them
    (without_array,) = marked(wasteful)
    if without_array and (recipe.free or recipe.smooth):
        flat, colouring = observation.select(without_array).without_array()
        result = replace(result, array_free=(without_array, flat, colouring))
        if recipe.free and observation.grid.antennas > 1:
            delays = pursue(flat, replace(recipe, prior=False))
            result = replace(result, level=lowest(without_array, delays), delays=delays)
    return result
