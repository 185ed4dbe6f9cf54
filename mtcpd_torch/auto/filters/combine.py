"""Filter the data under each explanation, and blend the estimates."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from torch import Tensor

from mtcpd_torch.auto.filters import compiled, spatial
from mtcpd_torch.auto.filters.clusters import filter_clusters
from mtcpd_torch.auto.filters.diffuse import add_diffuse
from mtcpd_torch.auto.filters.filtered import Filtered, blend, overwritten
from mtcpd_torch.auto.filters.smooth import filter_smooth, oversampling
from mtcpd_torch.auto.filters.wiener import Wiener
from mtcpd_torch.auto.model.observation import Observation
from mtcpd_torch.auto.recipe import Recipe
from mtcpd_torch.auto.search import antenna_gains
from mtcpd_torch.auto.search.explanations import Explanations, smooth_suits
from mtcpd_torch.auto.search.pursuit import Found
from mtcpd_torch.numerics.algebra import power
from mtcpd_torch.numerics.rows import Rows, by_size, grouped, in_order, marked
from mtcpd_torch.numerics.small import Numbers, bookkeeping

_DISAGREE = 2.0
"""Two estimates contradict each other beyond this multiple of the sum of their errors."""


@bookkeeping
def _in_thermal_noise(
    xp: Any, level: Numbers, error: Numbers, misfit: Numbers, thermal: Numbers, chance: Numbers
) -> tuple[Numbers, ...]:
    """The part `[B]` of the level that is noise, the error in it, and whether more is left."""
    noise_var = xp.minimum(level, thermal)
    rich = misfit.sum((1, 2)) > noise_var * chance
    return noise_var, error * (noise_var / level).reshape(-1, 1, 1, 1), rich


def _with_rest(x: Filtered, observation: Observation, level: Tensor, recipe: Recipe) -> Filtered:
    """`x` with the diffuse filter's output, where it leaves more than noise."""
    given = (x.error, x.misfit, observation.thermal, observation.noise_energy(2))
    noise_var, error, rich = _in_thermal_noise(level, *given)
    x, rows = x._replace(error=error), recipe.diffuse and marked(rich)[0]
    return overwritten(x, rows, add_diffuse(*rows.take((x, observation, noise_var)))) if rows else x


def _terms(found: Found, level: Tensor, recipe: Recipe, structure: str) -> Filtered:
    """`filter_clusters`, in groups of similar rank."""
    if core := compiled.core_for(found):
        return compiled.filter_clusters(found, level, recipe, structure, core)
    observation = found.observation
    kinds = 1 + len(found.observation.grid.modes)

    def work(rows: Rows, rank: int) -> Filtered:
        return filter_clusters(*rows.take((found.first(rank), level)), recipe, structure)

    ranks = found.terms.energy.count_nonzero(1)
    return by_size(work, ranks, lambda rank: Wiener.bytes(observation, rank, kinds * rank))


def _waves(found: Found, level: Tensor, recipe: Recipe) -> Filtered:
    return _with_rest(_terms(found, level, recipe, "steering"), found.observation, level, recipe)


def _times_gains(x: Filtered, gains: Tensor, polarizations: int) -> Filtered:
    """Undo `Observation.over_gains`. The gains cost one degree of freedom each."""
    freedom = x.freedom + polarizations * gains.shape[2]
    profile = x.profile * power(gains)
    scale = profile.mean((1, 2))
    return x._replace(
        channel=x.channel * gains[:, None, None, :, :, None],
        fitted=x.fitted * gains[:, None, :, :, None],
        error=x.error * (scale * (freedom / x.freedom.clamp_min(1)).sqrt()).view(-1, 1, 1, 1),
        profile=profile / scale[:, None, None],
        freedom=freedom,
    )


def _each_stream(x: Filtered, observation: Observation, weights: Tensor | None) -> list[Tensor]:
    """Each stream's part of the data, laid out by `Observation.without_array`.

    Where `weights` are low it is replaced by the estimate `x`, and so are the other streams.
    """
    grid = observation.grid
    observation = observation.detach()
    fitted = x.fitted.detach()

    def flat(y: Tensor) -> Tensor:
        y = y if grid.unweighted else y * grid.pilots.any(1)[:, None, None, None]
        return replace(observation, y=y).without_array()[0].y

    rest = flat(observation.y - fitted)
    if weights is not None:
        rest = rest * weights[:, 0, :, None, None].clamp_max(1)
    if grid.streams == 1:
        return [flat(fitted) + rest]
    channels = grid.pick(x.channel.detach()[:, :, grid.nearest_wanted]).unbind(1)
    codes = grid.pick(grid.codes[None])[:, :, None, None, None].unbind(1)
    return [flat(own) + rest * code.conj() for own, code in zip(channels, codes, strict=True)]


def _with_antennas(x: Filtered, colouring: Tensor | None, whole: Observation) -> Filtered:
    x = spatial.with_antennas(x, whole.grid.antennas)
    return x if colouring is None else spatial.mapped(x, colouring)


def _with_array(
    x: Filtered,
    flat: Observation,
    colouring: Tensor | None,
    whole: Observation,
    level: Tensor,
    recipe: Recipe,
) -> Filtered:
    """An estimate for `flat`, which is `whole.without_array()`, as one for `whole`."""
    x = spatial.with_antennas(x, whole.grid.antennas)
    if whole.grid.antennas > 1 and recipe.shrink:
        white = replace(flat, y=flat.y.view_as(whole.y), grid=whole.grid)
        x = blend(x, spatial.shrunk(x, white, level), white, level)
    if colouring is not None:
        x = spatial.coloured(x, colouring).against(whole)
    return _with_rest(x, whole, level, recipe)


def _doubted(waves: Filtered, other: Filtered) -> Filtered:
    """`waves` with the error that their distance from the `other` estimate shows.

    Two waves in different streams can cancel on the shared pilots, where no residual reveals them.
    """
    distance = power((other.channel - waves.channel).detach()).mean((3, 4))
    excess = (distance - _DISAGREE * (waves.error + other.error)).clamp_min(0)
    return waves._replace(error=waves.error + excess)


def _smooth(
    waves: Filtered, flat: Observation, colouring: Tensor | None, whole: Observation, level: Tensor
) -> Filtered:
    """`filter_smooth` on `flat`, which is `whole.without_array()`.

    Streams that share their pilots are first separated with one profile for all, and then get one
    each. Those fit their streams better, but also take in what leaks, so both estimates count.
    """
    if whole.grid.streams == 1:
        parts = None if whole.weights is None else _each_stream(waves, whole, flat.weights)
        return filter_smooth(flat, level, parts)
    shared = filter_smooth(flat, level)
    parts = _each_stream(_with_antennas(shared, colouring, whole), whole, flat.weights)
    return blend(filter_smooth(flat, level, parts), shared, flat, level)


def _array_free(
    found: Explanations, best: Filtered, whole: Observation, level: Tensor, recipe: Recipe
) -> Filtered:
    """`best` blended with the estimates that make no use of the array."""
    assert found.array_free is not None
    (_, flat, colouring), grid = found.array_free, whole.grid
    x = None
    if found.delays is not None:
        x = _terms(found.delays, level, replace(recipe, prior=False, shrink=False), "free")
    wanted = recipe.smooth and not recipe.fixed
    labels = [wanted and smooth_suits(grid, p) and oversampling(p) for p in grid.patterns]
    for suits, rows in grouped(labels, grid.device):
        if not suits and x is None:
            continue
        old, other, some, undo, own, noise = rows.take((best, x, flat, colouring, whole, level))
        if suits:
            smooth = _smooth(old, some, undo, own, noise)
            other = smooth if other is None else blend(other, smooth, some, noise)
        assert other is not None
        other = _with_array(other, some, undo, own, noise, recipe)
        old = _doubted(old, other) if grid.streams > 1 else old
        best = overwritten(best, rows, blend(old, other, own, noise))
    return best


def _plane_waves(found: Explanations, recipe: Recipe, polarizations: int) -> Filtered:
    """The blend of the plane waves with and without gain errors."""
    if found.calibrated is None:
        return _waves(found.waves, found.level, recipe)
    rows, waves, gains = found.calibrated
    plain, level = rows.take((found.waves, found.level))
    other = _times_gains(_waves(waves, level, recipe), gains, polarizations)
    other = other.against(plain.observation)
    (close,) = marked(antenna_gains.in_doubt(antenna_gains.saving(waves, plain, level), gains))
    # With few such rows, it costs less to filter all samples than to join two parts.
    few = 4 * len(rows) < len(found.level)
    best = _waves(found.waves, found.level, recipe) if few else None
    if close:
        plain, own, noise = close.take((plain, other, level))
        old = _waves(plain, noise, recipe) if best is None else close.take(rows.take(best))
        other = close.put(other, blend(old, own, plain.observation, noise))
    if best is not None:
        return overwritten(best, rows, other)
    if rest := rows.others():
        best = _waves(*rest.take((found.waves, found.level)), recipe)
    return other if best is None else in_order([(rest, best), (rows, other)])


def apply_filters(found: Explanations, recipe: Recipe, polarizations: int) -> Filtered:
    """The best estimate that the explanations give."""
    observation, level = found.waves.observation, found.level
    best = _plane_waves(found, recipe, polarizations)
    if found.array_free is not None:
        rows = found.array_free[0]
        best = overwritten(
            best, rows, _array_free(found, *rows.take((best, observation, level)), recipe)
        )
    return best
