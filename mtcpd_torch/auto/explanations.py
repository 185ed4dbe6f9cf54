"""The explanations of a sample that are worth filtering, and their blend.

Plane waves are always sought. Where they leave doubt, so are plane waves on antennas with gain
errors, delays with no direction, and the data itself.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mtcpd_torch.auto import error
from mtcpd_torch.auto.filters import clusters, compiled, spatial
from mtcpd_torch.auto.filters.filtered import Filtered, overwritten, shares_of
from mtcpd_torch.auto.filters.smooth import filter_smooth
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

_STRONG, _SLOW_DEPTH = 100.0, 0.1
"""The SNR from which `other_waves` are sought, and their `Rules.depth`."""


class Doubts(NamedTuple):
    """What the explanations so far leave open."""

    level: Tensor  # [B]: the lowest noise level that any of them shows
    wasteful: Tensor  # [B], bool: see `_compared`
    directed: Tensor


class PlaneWaves(NamedTuple):
    """Plane waves, on antennas that may have `gains[B, polarisations, M]` of their own."""

    found: Found
    gains: Tensor | None = None

    def filtered(self, own: Observation, level: Tensor, recipe: Recipe, *_: Filtered) -> Filtered:
        x = _terms(self.found, recipe, "steering", own, level)
        return x if self.gains is None else spatial.times_gains(x, self.gains).against(own)


class Delays(NamedTuple):
    """Delays with a `free` vector over the array: those `found`, a `smooth` profile, or both."""

    free: spatial.Free
    found: Found | None
    smooth: bool

    def filtered(self, own: Observation, level: Tensor, recipe: Recipe, best: Filtered) -> Filtered:
        """Their blend, shrunk over the antennas. The `best` estimate so far stands in for outliers.

        Streams that share their pilots are first separated with one profile for all, and then get
        one each. Those fit better, but also take in what leaks, so both estimates count.
        """
        free, x = self.free, None
        flat = free.observation.wanting(own.grid.layout.at)
        if self.smooth:
            x = filter_smooth(flat, level) if own.grid.streams > 1 else None
            guess = best if x is None else free.restored(x)
            plain = own.weights is None and x is None
            smooth = filter_smooth(flat, level, None if plain else free.each_stream(guess, own))
            x = smooth if x is None else blend(smooth, x, flat, level)
        if self.found is not None:
            plainly = replace(recipe, prior=False, shrink=False)
            terms = _terms(self.found, plainly, "free", own, level)
            x = terms if x is None else blend(terms, x, flat, level)
        assert x is not None
        x = spatial.with_antennas(x, own.grid.antennas)
        if own.grid.antennas > 1 and recipe.shrink:
            white = replace(flat, y=flat.y.view_as(own.y), grid=own.grid)
            x = blend(x, spatial.shrunk(x, white, level), white, level)
        return x if free.colouring is None else spatial.coloured(x, free.colouring).against(own)


DROPPED, BLENDED, ALONE = range(3)
"""The standing of a further explanation beside the plain waves."""

Further = Callable[[Found, Doubts], tuple[PlaneWaves | Delays, Doubts, list[int]]]
"""A search after that for the plain waves. It also gives each sample's doubts and standing."""


@dataclass(eq=False)
class Explanations:
    """The plain `waves` of all samples, and the `further` explanations of some."""

    observed: Observed
    recipe: Recipe
    waves: Found
    doubts: Doubts
    further: list[tuple[int, Rows, Any]]  # with their standing

    @property
    def noise_var(self) -> Tensor:
        """The part `[B]` of the level that is no channel. Only a given level can tell."""
        blind, thermal = self.observed.underrated is None, self.observed.observation.thermal
        return self.doubts.level if blind else self.doubts.level.minimum(thermal)

    def filtered(self, own: Observation) -> Filtered:
        """Their blend, at the times that their observation now wants."""
        level, noise_var, grid, recipe = self.doubts.level, self.noise_var, own.grid, self.recipe
        first = [(rows, x) for standing, rows, x in self.further if standing == ALONE]
        if plain := reduce(Rows.without, (r for r, _ in first), all_rows(len(level), grid.device)):
            first.append((plain, PlaneWaves(plain.take(self.waves))))
        x = in_order([(r, z.filtered(*r.take((own, level)), recipe)) for r, z in first])
        for standing, rows, other in self.further:
            if standing == BLENDED:
                best, given = rows.take((x, (own, level)))
                x = overwritten(x, rows, blend(best, other.filtered(*given, recipe, best), *given))
        if noise_var is not level:
            x = x._replace(variance=x.variance * per_sample(noise_var / level, 4))
        (rows,) = marked(x.misfit.sum((1, 2)) > noise_var * own.noise_energy(4))
        if rows and recipe.diffuse and grid.streams == 1 and grid.layout.width is None:
            return overwritten(x, rows, _with_rest(*rows.take((x, own, noise_var)), recipe))
        return x


def _terms(found: Found, recipe: Recipe, name: str, own: Observation, level: Tensor) -> Filtered:
    """The filter for the terms that were `found`, at the wanted times of `own`."""
    found = found._replace(observation=found.observation.wanting(own.grid.layout.at))
    if x := compiled.filter_clusters(found, level, recipe, name):
        return x
    return error.of_paths(clusters.filter_clusters(found, level, recipe, name), found.observation)


def _with_rest(x: Filtered, own: Observation, level: Tensor, recipe: Recipe) -> Filtered:
    """The blend of `x` and the data. That is a Wiener filter of what `x` leaves of the pilots.

    Snapshots together can show paths that each is too weak for, so their rest is first smoothed.
    """
    if own.grid.snapshots > 1 and not own.chains and 1 < own.grid.kind.slots <= _SMOOTH_MOST_PILOTS:
        own_rest = replace(own, y=(own.y - x.fitted) * own.grid.pilots[:, :, None, None])
        smooth = Delays(spatial.Free.of(own_rest), None, True)
        more = smooth.filtered(own_rest, level, recipe, x._replace(fitted=0 * x.fitted))
        names = ("channel", "fitted", "variance", "freedom", "shares")
        sums = {name: getattr(x, name) + getattr(more, name) for name in names}
        x = blend(x, x._replace(**sums).against(own), own, level)
    rest, (nearest, exact) = own.y - x.fitted, own.grid.nearest
    rest = rest if own.chains else own.weigh(rest)  # without the interference
    seen = own.grid.mask.expand(-1, own.grid.snapshots, -1)[:, None, nearest] & exact[:, None]
    left = own.kept(rest)
    data = x._replace(
        channel=x.channel + own.grid.spread_out(rest)[:, None, nearest] * per_sample(exact, 4),
        fitted=x.fitted + rest,
        variance=per_sample(level, 4).where(seen, x.variance + per_sample(left / own.entries, 4)),
        freedom=own.entries.expand_as(level),
        shares=x.shares + shares_of(left, "diffuse"),
    )
    return blend(x, data.against(own), own, level)


def _smooth_suits(grid: Grid, pattern: Pattern) -> bool:
    """Whether so few paths can be told apart that a smooth delay profile is worth its cost."""
    few_antennas = grid.antennas <= _SMOOTH_ANTENNAS
    most = _SMOOTH_MOST_PILOTS if few_antennas else _SMOOTH_FEW_PILOTS * grid.streams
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

    def search(waves: Found, doubts: Doubts) -> tuple[PlaneWaves, Doubts, list[int]]:
        found = pursue(waves.observation, recipe)
        doubts = doubts._replace(level=doubts.level.minimum(found.level))
        return PlaneWaves(found), doubts, [BLENDED] * len(found.level)

    if (
        x.observed.noise is not None
        and own.grid.snapshots == 1
        and recipe.free
        and not recipe.fixed
    ):
        if rows := marked(own.total > _STRONG * own.entries * x.doubts.level)[0]:
            yield rows, search


def gain_errors(x: Explanations) -> Iterator[tuple[Rows, Further]]:
    """Where the residual follows the fit from antenna to antenna, each gets a gain of its own."""
    recipe, polarizations, grid = x.recipe, x.observed.polarizations, x.waves.observation.grid

    def search(waves: Found, doubts: Doubts) -> tuple[PlaneWaves, Doubts, list[int]]:
        found, gains = antenna_gains.pursue_with_gains(waves, recipe, polarizations)
        level = doubts.level.minimum(found.level)
        useful, doubtful = antenna_gains.verdict(found, gains, waves, level)
        wasteful = doubts.wasteful & (doubtful | _doubts(found).wasteful)
        standings = torch.where(doubtful, BLENDED, ALONE).where(useful, DROPPED).tolist()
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
        return Delays(free, found, smooth), doubts, [BLENDED] * len(doubts.level)

    wasteful = x.doubts.wasteful
    if known is not None and grid.antennas > _SMOOTH_ANTENNAS:
        wasteful = wasteful & ~known.flatten(1).any(1)  # windows would overrule them
    if not (smooth or paths) or not (rows := marked(wasteful)[0]):
        return
    suits = rows.take(grid).figures(lambda pattern: smooth and _smooth_suits(grid, pattern))
    for kind, some in grouped(np.broadcast_to(suits, len(rows)).tolist(), grid.device):
        if kind or paths:
            yield rows.among(some), partial(search, kind)
