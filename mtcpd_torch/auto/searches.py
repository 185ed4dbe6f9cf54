"""The searches of one fit.

Plane waves are always sought. Where they leave doubt, so are other plane waves, those on antennas
with gain errors, and delays with no direction.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mtcpd_torch.auto.explanations import Delays, Doubts, Explanations, PlaneWaves, Standing
from mtcpd_torch.auto.filters import spatial
from mtcpd_torch.auto.filters.smooth import MOST_PILOTS
from mtcpd_torch.auto.model.grid import Grid, per_grid
from mtcpd_torch.auto.model.pattern import Pattern
from mtcpd_torch.auto.observe.observe import Observed
from mtcpd_torch.auto.prior import Prior
from mtcpd_torch.auto.recipe import Recipe
from mtcpd_torch.auto.search import antenna_gains
from mtcpd_torch.auto.search.pursuit import pursue
from mtcpd_torch.auto.search.rounds import Found
from mtcpd_torch.auto.search.thresholds import base_thresholds
from mtcpd_torch.numerics.algebra import phasors
from mtcpd_torch.numerics.chance import median, noise_quantile
from mtcpd_torch.numerics.rows import Rows, grouped, marked
from mtcpd_torch.numerics.small import Numbers, bookkeeping

_SMOOTH_ANTENNAS = 6
"""An array of up to so many antennas is small."""

_SMOOTH_FEW_PILOTS = 40
"""On a larger array, a smooth delay profile is tried with up to so many pilots per stream."""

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

_STRONG, _SLOW_DEPTH = 100.0, 0.1
"""The SNR from which `other_waves` are sought, and their `Rules.depth`."""

Further = Callable[[Found, Doubts], tuple[PlaneWaves | Delays, Doubts, list[int]]]
"""A search after that for the plain waves. It also gives each sample's doubts and standing."""


def _smooth_suits(grid: Grid, pattern: Pattern) -> bool:
    """Whether so few paths can be told apart that a smooth delay profile is worth its cost."""
    few_antennas = grid.antennas <= _SMOOTH_ANTENNAS
    most = MOST_PILOTS if few_antennas else _SMOOTH_FEW_PILOTS * grid.streams
    return pattern.count > 1 and len(pattern.columns) <= most


@bookkeeping
def _compared(_: Any, level: Numbers, found: Found, figures: Numbers, coarse: Numbers) -> Any:
    """Whether `[B]` a filter in delay alone might come near the error of the plane waves.

    Its error is one noise variance per row and strong delay. Theirs is one per parameter, and the
    energy of the strong delays that they leave. It always might where the beams are `coarse`. Also
    whether the strongest delay has a main direction, as it does on a nearly calibrated array.
    """
    (places, energy), x = found.terms, found.observation
    span, chance = figures[:, :1], figures[:, 1:2]
    strength = energy / level[:, None]
    rest = found.profile / (x.ports * level[:, None])
    taps = places[..., 2] % 1 * span // 1
    in_bin = (strength[:, :, None] * (taps[:, :, None] == taps[:, None])).sum(1)
    excess = rest / median(rest, 1).clip(1e-9, 1) - chance
    unexplained = excess.clip(0).sum(1) * span[:, 0] * (x.rows / x.grid.cells)
    waves = (strength > 0).sum(1) * (x.ports + 1.5) + unexplained
    if not x.grid.kind.regular:
        waves = waves * (1 + _CROWDING * waves / (x.rows * figures[:, 2]))
    delay_only = (strength / (x.rows + in_bin)).sum(1)
    wasteful = coarse | (waves > _PROMISING * x.rows * delay_only)
    return wasteful, strength[:, 0] > _DIRECTED * in_bin[:, 0]


@per_grid
def _figures(grid: Grid, rows: int) -> tuple[Tensor, Tensor]:
    """Those `[b, 3]` of `_compared`, and whether `[b]` the beams are too coarse."""
    figures = grid.each(lambda p: [p.span, noise_quantile(rows, 1 - 0.05 / p.count), p.count])
    few = grid.antennas <= _SMOOTH_ANTENNAS or not any(grid.array.spreads)
    return figures, grid.each(lambda pattern: few or _smooth_suits(grid, pattern), torch.bool)


def _doubts(found: Found) -> Doubts:
    figures = _figures(found.observation.grid, found.observation.rows)
    return Doubts(found.level, *_compared(found.level, found, *figures))


def _with_own_floor(waves: Found, underrated: Tensor) -> Found:
    """Where the given noise level seems `underrated[B]`, decide what the white excess is.

    It is noise if the paths gather at some delays. It may be channel only if they do not, as then
    the sample is white throughout.
    """
    observation, (places, energy), grid = waves.observation, waves.terms, waves.observation.grid
    turns = phasors(2 * math.pi * grid.folds * places[..., 2], grid.dtype)
    least = _PLAIN * base_thresholds(grid, observation.ports) * waves.level
    sparse = (energy * turns).sum(1).abs() > (_GATHERED * energy.sum(1)).maximum(least)
    thermal = observation.thermal.masked_fill(underrated & sparse, math.inf)
    return waves._replace(observation=replace(observation, thermal=thermal))


def plane_waves(observed: Observed, prior: Prior | None, recipe: Recipe) -> Explanations:
    """The first search, which starts from the paths of the `prior`."""
    start = prior and prior.terms(observed.observation.level)
    waves = pursue(observed.observation, recipe, start=start)
    if observed.underrated is not None and observed.underrated.any():
        waves = _with_own_floor(waves, observed.underrated)
        observed = observed._replace(observation=waves.observation)
    return Explanations(observed, recipe, waves, _doubts(waves), [])


def other_waves(x: Explanations) -> Iterator[tuple[Rows, Further]]:
    """Where noise hides part of a strong channel, a search that adds its terms more slowly.

    Two sets of waves that fit the rest alike have errors of their own in that part.
    """
    recipe, own = replace(x.recipe, depth=_SLOW_DEPTH), x.waves.observation

    def search(gains: Tensor | None, waves: Found, doubts: Doubts) -> tuple[Any, Doubts, list[int]]:
        data = waves.observation
        found = pursue(data if gains is None else data.over_gains(gains), recipe)
        doubts = doubts._replace(level=doubts.level.minimum(found.level))
        return PlaneWaves(found, gains), doubts, [Standing.BLENDED] * len(found.level)

    if x.observed.noise and own.grid.snapshots == 1 and recipe.free and not recipe.fixed:
        strong = own.total > _STRONG * own.entries * x.doubts.level
        for rows, first in x.leading():
            if some := marked(rows.take(strong))[0]:
                yield rows.among(some), partial(search, some.take(first.gains))


def gain_errors(x: Explanations) -> Iterator[tuple[Rows, Further]]:
    """Where the residual follows the fit from antenna to antenna, each gets a gain of its own."""
    recipe, polarizations, grid = x.recipe, x.observed.polarizations, x.waves.observation.grid

    def search(waves: Found, doubts: Doubts) -> tuple[PlaneWaves, Doubts, list[int]]:
        found, gains = antenna_gains.pursue_with_gains(waves, recipe, polarizations)
        level = doubts.level.minimum(found.level)
        useful, doubtful = antenna_gains.verdict(found, gains, waves, level)
        wasteful = doubts.wasteful & (doubtful | _doubts(found).wasteful)
        standings = (useful * torch.where(doubtful, Standing.BLENDED, Standing.ALONE)).tolist()
        return PlaneWaves(found, gains), Doubts(level, wasteful, doubts.directed), standings

    if recipe.gains and not recipe.fixed and grid.antennas >= antenna_gains.FEWEST_ANTENNAS:
        doubts = x.doubts.wasteful, x.doubts.directed, _figures(grid, x.waves.observation.rows)[1]
        if rows := marked(antenna_gains.suspected(x.waves, polarizations, *doubts))[0]:
            yield rows, search


def free_vectors(x: Explanations) -> Iterator[tuple[Rows, Further]]:
    """Where the waves are wasteful, the array is set aside."""
    recipe, grid, known = x.recipe, x.waves.observation.grid, x.waves.observation.known
    smooth, paths = recipe.smooth and not recipe.fixed, recipe.free and grid.antennas > 1

    def search(smooth: bool, waves: Found, doubts: Doubts) -> tuple[Delays, Doubts, list[int]]:
        free, found = spatial.Free.of(waves.observation), None
        if paths:
            found = pursue(free.observation, replace(recipe, prior=False))
            doubts = doubts._replace(level=doubts.level.minimum(found.level))
        return Delays(free, found, smooth), doubts, [Standing.BLENDED] * len(doubts.level)

    wasteful = x.doubts.wasteful
    if known is not None and grid.antennas > _SMOOTH_ANTENNAS:
        wasteful = wasteful & ~known.flatten(1).any(1)  # windows would overrule them
    if not (smooth or paths) or not (rows := marked(wasteful)[0]):
        return
    suits = rows.take(grid).figures(lambda pattern: smooth and _smooth_suits(grid, pattern))
    for kind, some in grouped(np.broadcast_to(suits, len(rows)).tolist(), grid.device):
        if kind or paths:
            yield rows.among(some), partial(search, kind)
