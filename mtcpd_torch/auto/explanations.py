"""The explanations of a sample that are worth filtering, and their blend.

Plane waves are always sought. Where they leave doubt, so are plane waves on antennas with gain
errors, delays with no direction, and the data itself.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mtcpd_torch.auto import error
from mtcpd_torch.auto.filters import clusters, compiled, spatial
from mtcpd_torch.auto.filters.filtered import Filtered, overwritten, shares_of
from mtcpd_torch.auto.filters.smooth import filter_smooth, oversampling
from mtcpd_torch.auto.mixing import blend
from mtcpd_torch.auto.model.grid import Grid, per_grid, per_sample
from mtcpd_torch.auto.model.observation import Observation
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
from mtcpd_torch.numerics.rows import Rows, all_rows, grouped, in_order, marked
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


Explanation = tuple[Rows, Callable[..., Filtered]]
"""For some samples, an estimate from their observation, its level and the best one so far."""


class Explanations(NamedTuple):
    observed: Observed
    recipe: Recipe
    level: Tensor  # [B]: the lowest noise level that any of them shows
    waves: Found
    first: list[Explanation]  # one for each sample, with no estimate before it
    others: list[Explanation]

    @property
    def noise_var(self) -> Tensor:
        """The part `[B]` of the level that is no channel. Only a given level can tell."""
        blind, thermal = self.observed.underrated is None, self.observed.observation.thermal
        return self.level if blind else self.level.minimum(thermal)

    def filtered(self, observation: Observation) -> Filtered:
        """Their blend, at the times that their `observation` now wants."""

        def blended(
            x: Filtered, rows: Rows, other: Callable[..., Filtered], level: Tensor
        ) -> Filtered:
            best, own, level = rows.take((x, observation, level))
            return overwritten(x, rows, blend(best, other(own, level, best), own, level))

        x = in_order([(r, first(*r.take((observation, self.level)))) for r, first in self.first])
        for rows, other in self.others:
            x = blended(x, rows, other, self.level)
        noise_var = self.noise_var
        if noise_var is not self.level:
            x = x._replace(variance=x.variance * per_sample(noise_var / self.level, 4))
        (rows,) = marked(x.misfit.sum((1, 2)) > noise_var * observation.noise_energy(2))
        grid = observation.grid
        if rows and self.recipe.diffuse and grid.streams == 1 and grid.layout.width is None:
            return blended(x, rows, _with_rest, noise_var)
        return x


def _terms(found: Found, recipe: Recipe, name: str, own: Observation, level: Tensor) -> Filtered:
    """The filter for the terms that were `found`, at the wanted times of `own`."""
    found = found._replace(observation=found.observation.wanting(own.grid.layout.at))
    if x := compiled.filter_clusters(found, level, recipe, name):
        return x
    return error.of_paths(clusters.filter_clusters(found, level, recipe, name), found.observation)


def _with_gains(
    found: Found, gains: Tensor, recipe: Recipe, own: Observation, level: Tensor, *_: Filtered
) -> Filtered:
    return spatial.times_gains(_terms(found, recipe, "steering", own, level), gains).against(own)


def _without_array(
    free: spatial.Free,
    delays: Found | None,
    recipe: Recipe,
    own: Observation,
    level: Tensor,
    best: Filtered,
) -> Filtered:
    """The blend of the `delays` and of a smooth profile, shrunk over the antennas.

    Streams that share their pilots are first separated with one profile for all, and then get one
    each. Those fit their streams better, but also take in what leaks, so both estimates count.
    """
    flat, x = free.observation.wanting(own.grid.layout.at), None
    if recipe.smooth:
        if own.grid.streams > 1:
            x = filter_smooth(flat, level)
            best = free.restored(x)
        plain = own.weights is None and x is None
        smooth = filter_smooth(flat, level, None if plain else free.each_stream(best, own))
        x = smooth if x is None else blend(smooth, x, flat, level)
    if delays is not None:
        terms = _terms(delays, replace(recipe, prior=False, shrink=False), "free", own, level)
        x = terms if x is None else blend(terms, x, flat, level)
    assert x is not None
    x = spatial.with_antennas(x, own.grid.antennas)
    if own.grid.antennas > 1 and recipe.shrink:
        white = replace(flat, y=flat.y.view_as(own.y), grid=own.grid)
        x = blend(x, spatial.shrunk(x, white, level), white, level)
    return x if free.colouring is None else spatial.coloured(x, free.colouring).against(own)


def _with_rest(own: Observation, level: Tensor, x: Filtered) -> Filtered:
    """`x` with all that it leaves of the pilots. Its blend with `x` is a Wiener filter of that."""
    rest, (nearest, exact) = own.y - x.fitted, own.grid.nearest
    rest = rest if own.chains else own.weigh(rest)  # without the interference
    seen = own.grid.mask.expand(-1, own.grid.snapshots, -1)[:, None, nearest] & exact[:, None]
    left = own.kept(rest)
    return x._replace(
        channel=x.channel + own.grid.spread_out(rest)[:, None, nearest] * per_sample(exact, 4),
        fitted=x.fitted + rest,
        variance=per_sample(level, 4).where(seen, x.variance + per_sample(left / own.entries, 4)),
        freedom=own.entries.expand_as(level),
        shares=x.shares + shares_of(left, "diffuse"),
    ).against(own)


def smooth_suits(grid: Grid, pattern: Pattern) -> bool:
    """Whether so few paths can be told apart that a smooth delay profile is worth its cost."""
    few_antennas = grid.antennas <= _SMOOTH_ANTENNAS
    most = _SMOOTH_MOST_PILOTS if few_antennas else _SMOOTH_FEW_PILOTS * grid.streams
    return pattern.count > 1 and len(pattern.columns) <= most


@bookkeeping
def _doubts(_: Any, level: Numbers, found: Found, figures: Numbers, coarse: Numbers) -> Any:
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
    """Those `[b, 3]` of `_doubts`, and whether `[b]` the beams are too coarse."""
    figures = grid.each(lambda p: [p.span, noise_quantile(rows, 1 - 0.05 / p.count), p.count])
    few = grid.antennas <= _SMOOTH_ANTENNAS or not any(grid.array.spreads)
    return figures, grid.each(lambda pattern: few or smooth_suits(grid, pattern), torch.bool)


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


def explain(
    observed: Observed, recipe: Recipe, prior: Prior | None, polarizations: int
) -> Explanations:
    """Search an observation, which has `polarizations` ports per UE antenna."""
    start = prior and prior.terms(observed.observation.level)
    waves = pursue(observed.observation, recipe, start=start)
    if observed.underrated is not None and observed.underrated.any():
        waves = _with_own_floor(waves, observed.underrated)
        observed = observed._replace(observation=waves.observation)
    observation, grid, level = waves.observation, waves.observation.grid, waves.level
    first: list[Explanation] = []
    others: list[Explanation] = []
    plain = all_rows(len(level), grid.device)
    if not (recipe.gains or recipe.free or recipe.smooth):
        first.append((plain, partial(_terms, waves, recipe, "steering")))
        return Explanations(observed, recipe, level, waves, first, others)

    figures, coarse = _figures(grid, observation.rows)
    wasteful, directed = _doubts(level, waves, figures, coarse)
    tried = recipe.gains and not recipe.fixed and grid.antennas >= antenna_gains.FEWEST_ANTENNAS
    doubts = (polarizations, wasteful, directed, coarse)
    if rows := tried and marked(antenna_gains.suspected(waves, *doubts))[0]:
        found, gains = antenna_gains.pursue_with_gains(rows.take(waves), recipe, polarizations)
        level = rows.put(level, rows.take(level).minimum(found.level))
        useful, doubtful = antenna_gains.verdict(found, gains, *rows.take((waves, level)))
        again = _doubts(found.level, found, *_figures(rows.take(grid), observation.rows))[0]
        wasteful = rows.put(wasteful, rows.take(wasteful) & (doubtful | again))
        settled, close = marked(useful & ~doubtful, useful & doubtful)
        for kept, group in ((settled, first), (close, others)):
            if kept:
                own = partial(_with_gains, *kept.take((found, gains)), recipe)
                group.append((rows.among(kept), own))
        plain = rows.among(settled).others()
    if plain:
        first.append((plain, partial(_terms, plain.take(waves), recipe, "steering")))

    if observation.known is not None and grid.antennas > _SMOOTH_ANTENNAS:
        wasteful = wasteful & ~observation.known.flatten(1).any(1)  # windows would overrule them
    wanted, free = recipe.smooth and not recipe.fixed, recipe.free and grid.antennas > 1
    kinds = grid.each(lambda p: wanted and smooth_suits(grid, p) and oversampling(p))
    for kind, rows in grouped(kinds.where(wasteful, -1).tolist(), grid.device):
        if kind > 0 or (kind == 0 and free):
            array = spatial.Free.of(rows.take(observation))
            delays = pursue(array.observation, replace(recipe, prior=False)) if free else None
            if delays is not None:
                level = rows.put(level, rows.take(level).minimum(delays.level))
            own = partial(_without_array, array, delays, replace(recipe, smooth=kind > 0))
            others.append((rows, own))
    return Explanations(observed, recipe, level, waves, first, others)
