"""The explanations of a sample, as waves or as delays, and the blend of their estimates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import reduce
from typing import Any, NamedTuple

from torch import Tensor

from mtcpd_torch.auto import error
from mtcpd_torch.auto.filters import clusters, compiled, spatial
from mtcpd_torch.auto.filters.filtered import Filtered, overwritten, shares_of
from mtcpd_torch.auto.filters.smooth import MOST_PILOTS, filter_smooth
from mtcpd_torch.auto.mixing import blend
from mtcpd_torch.auto.model.observation import Observation
from mtcpd_torch.auto.observe.observe import Observed
from mtcpd_torch.auto.recipe import Recipe
from mtcpd_torch.auto.search.rounds import Found
from mtcpd_torch.numerics.algebra import per_sample
from mtcpd_torch.numerics.rows import Rows, all_rows, in_order, marked


class Doubts(NamedTuple):
    """What the explanations so far leave open."""

    level: Tensor  # [B]: the lowest noise level that any of them shows
    wasteful: Tensor  # [B], bool: see `searches._compared`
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


class Standing(IntEnum):
    """That of a further explanation beside the plain waves, or 0 if it is of no use."""

    BLENDED = 1
    ALONE = 2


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

    def leading(self) -> list[tuple[Rows, PlaneWaves]]:
        """Each sample's plain waves, or those that stand alone in their place."""
        first = [(rows, x) for standing, rows, x in self.further if standing == Standing.ALONE]
        everyone = all_rows(len(self.doubts.level), self.doubts.level.device)
        plain = reduce(Rows.without, (rows for rows, _ in first), everyone)
        return [*first, (plain, PlaneWaves(plain.take(self.waves)))] if plain else first

    def filtered(self, own: Observation) -> Filtered:
        """Their blend, at the times that their observation now wants."""
        level, noise_var, grid, recipe = self.doubts.level, self.noise_var, own.grid, self.recipe
        x = in_order([(r, z.filtered(*r.take((own, level)), recipe)) for r, z in self.leading()])
        for standing, rows, other in self.further:
            if standing == Standing.BLENDED:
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
    suits = recipe.smooth and not own.chains and 1 < own.grid.kind.slots <= MOST_PILOTS
    if suits and own.grid.snapshots > 1:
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
