"""From any samples to those that can share a grid: windows in time, and kinds of pilot patterns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mtcpd_torch.auto.factors.hops import with_hops
from mtcpd_torch.auto.factors.offsets import with_offsets
from mtcpd_torch.auto.factors.samples import Samples, preview_of
from mtcpd_torch.auto.factors.subbands import with_subbands
from mtcpd_torch.auto.hybrid import with_held_out_chains
from mtcpd_torch.auto.in_time import with_unseen_times
from mtcpd_torch.auto.model.grid import Grid
from mtcpd_torch.auto.model.layout import NEAR, WINDOW, GivenNoise, Layout
from mtcpd_torch.auto.model.pattern import Pattern
from mtcpd_torch.auto.observe.usable import informative
from mtcpd_torch.auto.recipe import Recipe
from mtcpd_torch.auto.stages import Outcome, run_stages
from mtcpd_torch.numerics.rows import grouped, in_order

_HOP = 10
"""The snapshots from the start of one window to the next."""


def _check_width(layout: Layout, pattern: Pattern) -> None:
    period = pattern.kind.period
    if layout.width is not None and pattern.alias > 0.999 and layout.width > 1 / period + 1e-9:
        raise ValueError(
            f"delay_range is {layout.width:g} wide, but pilots with a period of {period} tell "
            f"at most {1 / period:g} apart; narrow it"
        )


def _on_grids(samples: Samples) -> Outcome:
    """Estimate from samples with pilots in every snapshot, in groups of one kind of pattern."""
    layout, patterns, parts = samples.layout, samples.patterns, []
    for _, rows in grouped([pattern.kind for pattern in patterns], samples.y.device):
        own = [patterns[row] for row in rows.host]
        for pattern in set(own):
            _check_width(layout, pattern)
        y, given = rows.take((samples.y, samples.given))
        size = max(len(pattern.columns) for pattern in own)
        grid = Grid.of(layout.in_steps(), own, size, y.dtype, y.device)
        data = grid.pick(y)
        if not grid.unweighted:
            data = torch.where(grid.pilots[:, :, None, None], data, 0)
        parts.append((rows, run_stages(data, grid, given, samples.recipe, samples.scored)))
    x = in_order(parts)
    if layout.step == 1 or x.paths.doppler is None:
        return x
    return replace(x, paths=replace(x.paths, doppler=x.paths.doppler / layout.step))


def _anchored(samples: Samples) -> Outcome:
    """As `_on_grids`. The filters are judged at the snapshots, so one is always estimated too."""
    layout = samples.layout
    if layout.at is None or len(layout.times) == 1 or layout.distances.min() < NEAR * layout.step:
        return _on_grids(samples)
    middle = layout.times[len(layout.times) // 2]
    x = _on_grids(replace(samples, layout=replace(layout, at=(*layout.at, middle))))
    return replace(x, channel=x.channel[:, :, :-1], error=x.error[:, :, :-1])


def _with_factors(samples: Samples) -> Outcome:
    """As `_anchored`, with the factors that the data shows."""
    if not samples.recipe.seeks_factors:
        return _anchored(samples)
    return with_offsets(partial(with_subbands, _anchored), samples)


def _window(samples: Samples) -> Outcome:
    """As `_with_factors`, with a test on held-out chains behind a combiner."""
    if samples.recipe.fixed:
        return _with_factors(samples)
    return with_held_out_chains(_with_factors, samples)


def _sequence(samples: Samples) -> Outcome:
    """As `_window`, for any length. Each wanted time is served by the window around it."""
    layout = samples.layout
    if len(layout.times) <= WINDOW:
        return _window(samples)
    place = np.searchsorted(layout.times, layout.wanted) - (WINDOW - _HOP) // 2
    starts = (place // _HOP * _HOP).clip(0, len(layout.times) - WINDOW)
    first: Outcome | None = None
    for start in dict.fromkeys(starts.tolist()):
        span = slice(start, start + WINDOW)
        served = np.flatnonzero(starts == start).tolist()
        part = replace(layout, times=layout.times[span], at=tuple(layout.wanted[a] for a in served))
        outcome = _window(samples.snapshots(span, part))
        if first is None:
            channel, error = (
                x.new_empty(*x.shape[:2], len(starts), *x.shape[3:])
                for x in (outcome.channel, outcome.error)
            )
            first = replace(outcome, channel=channel, error=error)
        elif first.score is not None and outcome.score is not None:
            first = replace(first, score=first.score + outcome.score)
        first.channel[:, :, served], first.error[:, :, served] = outcome.channel, outcome.error
        first = replace(first, cause=first.cause.maximum(outcome.cause))
    assert first is not None
    return first


def denoise(
    y: Tensor,
    pilots: NDArray[np.bool_],
    layouts: Sequence[Layout],
    given: GivenNoise,
    recipe: Recipe,
) -> Outcome:
    """Estimate from the normalised `y[B, T, N, M, K]`, which is zero off its `pilots[B, T, K]`.

    Each sample has its own layout. Snapshots without pilots are left out.
    """
    preview, parts = preview_of(y), []
    estimate = partial(with_hops, _sequence) if recipe.seeks_factors else _sequence
    masks = informative(y.detach(), preview, pilots)
    labels = [(mask.any(1).tobytes(), x) for mask, x in zip(masks, layouts, strict=True)]
    for (_, layout), rows in grouped(labels, y.device):
        samples = Samples(y, masks, preview, layout, given, recipe).select(rows).measured()
        parts.append((rows, with_unseen_times(estimate, samples)))
    return in_order(parts)
