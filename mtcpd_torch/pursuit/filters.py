"""The third stage: filter the data under each explanation, and blend the estimates."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from einops import rearrange, reduce
from torch import Tensor

from mtcpd_torch.numerics.algebra import power
from mtcpd_torch.numerics.batching import marked
from mtcpd_torch.observation.model import Observation
from mtcpd_torch.pursuit import constants as tuned
from mtcpd_torch.pursuit import spatial
from mtcpd_torch.pursuit.clusters import filter_clusters
from mtcpd_torch.pursuit.diffuse import add_diffuse
from mtcpd_torch.pursuit.filtered import Filtered, blend
from mtcpd_torch.pursuit.greedy import Found
from mtcpd_torch.pursuit.recipe import Recipe
from mtcpd_torch.pursuit.search import Explanations
from mtcpd_torch.pursuit.smooth import filter_smooth, smooth_suits
from mtcpd_torch.result import in_order, with_rows

_GROUP_ENTRIES, _CPU_GROUP_ENTRIES = 2**27, 2**18
"""The filters cost the cube of the highest rank in a batch, so they take groups of similar rank,
with about this many entries in their Gram matrices."""


def _with_rest(x: Filtered, observation: Observation, level: Tensor, recipe: Recipe) -> Filtered:
    """`x` with the diffuse filter's output, where it leaves more than noise."""
    noise_var, entries = level.minimum(observation.thermal), observation.entries
    x = replace(x, error=x.error * (noise_var / level).view(-1, 1, 1, 1))
    if not recipe.diffuse:
        return x
    (rows,) = marked(observation.misfit(x.fitted) > noise_var * (entries + 2 * math.sqrt(entries)))
    if len(rows) == 0:
        return x
    return with_rows(
        x, rows, add_diffuse(x.select(rows), observation.select(rows), noise_var[rows])
    )


def _terms(found: Found, level: Tensor, recipe: Recipe, structure: str) -> Filtered:
    """`filter_clusters`, in groups of similar rank."""
    observation, (batch, rank) = found.observation, found.terms.energy.shape
    budget = _CPU_GROUP_ENTRIES if level.device.type == "cpu" else _GROUP_ENTRIES
    groups = 1 if observation.weights is None else observation.weights.shape[2]

    def at_once(rank: int) -> int:
        return max(budget // (groups * (4 * rank + 4) ** 2), 1)

    if at_once(rank) >= batch:
        return filter_clusters(observation, found.terms, level, recipe, structure)
    ranks, order = found.terms.energy.count_nonzero(1).sort(descending=True, stable=True)
    sizes, first, parts = ranks.tolist(), 0, []
    while first < batch:
        rows = order[first : first + at_once(sizes[first])].sort().values
        part = (observation.select(rows), found.terms.select(rows), level[rows])
        parts.append((rows, filter_clusters(*part, recipe, structure)))
        first += len(rows)
    return in_order(parts)


def _waves(found: Found, level: Tensor, recipe: Recipe) -> Filtered:
    return _with_rest(_terms(found, level, recipe, "steering"), found.observation, level, recipe)


def _times_gains(x: Filtered, gains: Tensor, polarizations: int) -> Filtered:
    """Undo `Observation.over_gains`. The gains cost one degree of freedom each."""
    known, profile = x.known + polarizations * gains.shape[2], x.profile * power(gains)
    scale = profile.mean((1, 2))
    return replace(
        x,
        channel=x.channel * gains[:, None, None, :, :, None],
        fitted=x.fitted * gains[:, None, :, :, None],
        error=x.error * (scale * (known / x.known.clamp_min(1)).sqrt()).view(-1, 1, 1, 1),
        profile=profile / scale[:, None, None],
        known=known,
    )


def _each_stream(x: Filtered, observation: Observation, weights: Tensor | None) -> list[Tensor]:
    """Each stream's part of the data, laid out by `Observation.without_array`.

    Where `weights` are low it is replaced by the estimate `x`, and so are the other streams.
    """
    grid, observation, fitted = observation.grid, observation.detach(), x.fitted.detach()

    def flat(y: Tensor) -> Tensor:
        return replace(observation, y=y).without_array()[0].y

    rest = flat(observation.y - fitted)
    if weights is not None:
        rest = rest * weights[:, 0, :, None, None].clamp_max(1)
    if len(grid.shifts) == 1:
        return [flat(fitted) + rest]
    closest = (grid.times[:, None] - grid.wanted).abs().argmin(1)
    pairs = zip(
        grid.pick(x.channel.detach()[:, :, closest]).unbind(1),
        grid.pick(grid.codes(rest.dtype)),
        strict=True,
    )
    return [flat(channel) + rest * code.conj() for channel, code in pairs]


def _array_free(
    search: Explanations, best: Filtered, whole: Observation, level: Tensor, recipe: Recipe
) -> Filtered:
    """`best` blended with the estimates that make no use of the array."""
    assert search.array_free is not None
    _, flat, colouring = search.array_free
    grid = whole.grid
    # Those estimates are made in whitened noise, with the antennas back in their place.
    white = replace(flat, y=flat.y.view_as(whole.y), grid=grid)

    def finished(x: Filtered) -> Filtered:
        x = spatial.with_antennas(x, grid.antennas)
        if grid.antennas > 1 and recipe.shrink:
            x = blend(x, spatial.shrunk(x, white, level), white, level)
        x = x if colouring is None else spatial.coloured(x, colouring)
        return _with_rest(x, whole, level, recipe)

    if search.delays is not None:
        plain = replace(recipe, prior=False, shrink=False)
        best = blend(best, finished(_terms(search.delays, level, plain, "free")), whole, level)
    if recipe.smooth and smooth_suits(grid) and not recipe.fixed:
        smooth = filter_smooth(flat, level, _each_stream(best, whole, flat.weights))
        best = blend(best, finished(smooth), whole, level)
    return best


def _joined(each: Filtered, together: Filtered, observation: Observation) -> Filtered:
    """The snapshots' own estimates as one sequence. Other times keep the joint estimate."""
    (nearest, exact), batch = observation.grid.nearest, len(observation.y)
    channel, error = (
        rearrange(x, "(b t) s 1 ... -> b s t ...", b=batch)[:, :, nearest]
        for x in (each.channel, each.error)
    )
    return replace(
        together,
        channel=torch.where(exact[:, None, None, None], channel, together.channel),
        fitted=each.fitted.reshape(observation.y.shape),
        error=torch.where(exact[:, None], error, together.error),
        known=reduce(each.known, "(b t) -> b", "sum", b=batch),
        shares=reduce(each.shares, "(b t) s -> b s", "sum", b=batch),
    )


def apply_filters(search: Explanations, recipe: Recipe, polarizations: int) -> Filtered:
    """The best estimate that the explanations give."""
    observation, level = search.waves.observation, search.level
    best = _waves(search.waves, level, recipe)

    def improved(rows: Tensor, other: Filtered, bias: float = 1.0) -> Filtered:
        mixed = blend(best.select(rows), other, observation.select(rows), level[rows], bias)
        return with_rows(best, rows, mixed)

    if search.calibrated is not None:
        rows, found, gains = search.calibrated
        best = improved(
            rows, _times_gains(_waves(found, level[rows], recipe), gains, polarizations)
        )
    if search.array_free is not None:
        rows = search.array_free[0]
        part = _array_free(search, best.select(rows), observation.select(rows), level[rows], recipe)
        best = with_rows(best, rows, part)
    if search.apart is not None:
        rows, each = search.apart
        alone = apply_filters(each, recipe, polarizations)
        joined = _joined(alone, best.select(rows), observation.select(rows))
        best = improved(rows, joined, tuned.APART)
    return best
