"""From any samples to those that can share a grid: windows in time, and kinds of pilot patterns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mtcpd_torch.auto.model.grid import Grid
from mtcpd_torch.auto.model.layout import GivenNoise, Layout
from mtcpd_torch.auto.model.pattern import Pattern, pattern_of
from mtcpd_torch.auto.observe.usable import informative
from mtcpd_torch.auto.recipe import Recipe
from mtcpd_torch.auto.stages import Outcome, run_stages
from mtcpd_torch.numerics.rows import grouped, in_order

WINDOW, _HOP = 16, 10
"""A long sequence is estimated in windows of this many snapshots, this far apart."""

Masks = NDArray[np.bool_]


def _check_width(layout: Layout, pattern: Pattern) -> None:
    period = pattern.kind.period
    if layout.width is not None and pattern.alias > 0.999 and layout.width > 1 / period + 1e-9:
        raise ValueError(
            f"delay_range is {layout.width:g} wide, but pilots with a period of {period} tell "
            f"at most {1 / period:g} apart; narrow it"
        )


def _window(y: Tensor, masks: Masks, layout: Layout, given: GivenNoise, recipe: Recipe) -> Outcome:
    """Estimate from `y[B, T, N, M, K]`, with pilots `masks[B, T, K]` in every snapshot."""
    shared, parts = (masks == masks[:1]).all(), []
    patterns = [pattern_of(masks[0])] * len(masks) if shared else list(map(pattern_of, masks))
    for _, rows in grouped([pattern.kind for pattern in patterns], y.device):
        own = [patterns[row] for row in rows.host]
        for pattern in set(own):
            _check_width(layout, pattern)
        size = max(len(pattern.columns) for pattern in own)
        grid = Grid.of(layout.in_steps(), own, size, y.dtype, y.device)
        data = grid.pick(rows.take(y))
        if not grid.unweighted:
            data = torch.where(grid.pilots[:, :, None, None], data, 0)
        parts.append((rows, run_stages(data, grid, rows.take(given), recipe)))
    x = in_order(parts)
    if layout.step == 1 or x.paths.doppler is None:
        return x
    return replace(x, paths=replace(x.paths, doppler=x.paths.doppler / layout.step))


def _sequence(
    y: Tensor, masks: Masks, layout: Layout, given: GivenNoise, recipe: Recipe
) -> Outcome:
    """As `_window`, for any length. Each wanted time is served by the window around it."""
    if len(layout.times) <= WINDOW:
        return _window(y, masks, layout, given, recipe)
    place = np.searchsorted(layout.times, layout.wanted) - (WINDOW - _HOP) // 2
    starts = (place // _HOP * _HOP).clip(0, len(layout.times) - WINDOW)
    first: Outcome | None = None
    for start in dict.fromkeys(starts.tolist()):
        span, served = slice(start, start + WINDOW), np.flatnonzero(starts == start).tolist()
        part = replace(layout, times=layout.times[span], at=tuple(layout.wanted[a] for a in served))
        outcome = _window(y[:, span], masks[:, span], part, given, recipe)
        if first is None:
            channel, error = (
                x.new_empty(*x.shape[:2], len(starts), *x.shape[3:])
                for x in (outcome.channel, outcome.error)
            )
            first = replace(outcome, channel=channel, error=error)
        first.channel[:, :, served], first.error[:, :, served] = outcome.channel, outcome.error
        first = replace(first, cause=first.cause.maximum(outcome.cause))
    assert first is not None
    return first


def denoise(
    y: Tensor, pilots: Tensor, layouts: Sequence[Layout], given: GivenNoise, recipe: Recipe
) -> Outcome:
    """Estimate from the normalised `y[B, T, N, M, K]`, which is zero off its `pilots[B, T, K]`.

    Those are on the host. Each sample has its own layout. Snapshots without pilots are left out.
    """
    masks, parts = informative(y.detach().flatten(2, 3), pilots), []
    labels = [(mask.any(1).tobytes(), x) for mask, x in zip(masks, layouts, strict=True)]
    for (present, layout), rows in grouped(labels, y.device):
        seen, own = np.flatnonzero(np.frombuffer(present, bool)).tolist(), layout
        data = rows.take(y)
        if len(seen) < len(present):
            own = replace(layout, times=tuple(layout.times[t] for t in seen), at=layout.wanted)
            data = data[:, seen]
        parts.append(
            (rows, _sequence(data, masks[rows.host][:, seen], own, rows.take(given), recipe))
        )
    return in_order(parts)
