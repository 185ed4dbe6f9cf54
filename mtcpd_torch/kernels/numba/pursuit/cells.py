"""The coarse delays at which a round looks."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mtcpd_torch.kernels.numba.compiling import Array, helper
from mtcpd_torch.kernels.numba.lanes import (
    filled,
    load_row,
    multiply_add,
    store_row,
    where_less,
    width,
)
from mtcpd_torch.kernels.numba.matrices import zeros
from mtcpd_torch.kernels.numba.pursuit.peaks import drop_aliases, largest
from mtcpd_torch.kernels.numba.pursuit.thresholds import Density
from mtcpd_torch.kernels.pursuit import DELAY, ENERGY, SHIFTS, Rules


class CellHeights(NamedTuple):
    """The coarse delays of one sample."""

    window: Array  # bool
    heights: Array  # [2, cells]: the highest beam, when last seen in an even and an odd round
    profile: Array
    folds: int
    alias: float


class Look(NamedTuple):
    """What a round knows before it forms its beams. Energies are in the data's units."""

    cells: CellHeights
    live: Array  # [L]: the cells to look at,
    taps: Array  # [L]: their delays,
    order: Array  # [cells]: and the place of each cell among them, or -1
    turn: int
    prior: Density
    level: float
    base: float
    side_lobe: float


@helper
def _live(cells: CellHeights, delays: Array, limit: float, reach: int) -> Array:
    """The cells to look at: those beside a height of `limit`, and those near a term."""
    size, n = len(cells.window), 0
    near, out = np.zeros(size), np.empty(size, np.int64)
    for c in range(size):
        if max(cells.heights[0, c], cells.heights[1, c]) >= limit:
            near[c - 1] = near[c] = near[c + 1 - size] = 1
    for i in range(len(delays)):
        middle = math.floor(delays[i] / 2 + 0.5)
        for c in range(middle - reach, middle + reach + 1):
            near[c % size] = 1
    for c in range(size):
        if near[c] and (cells.window[c] or cells.alias):
            out[n], n = c, n + 1
    return out[:n]


@helper
def look_of(
    cells: CellHeights,
    terms: Array,
    prior: Density,
    figures: tuple[float, float, float],
    offset: int,
    turn: int,
    rules: Rules,
) -> Look:
    """The `figures` are the last three fields, and `offset` is that of the thresholds."""
    (level, base, side_lobe), found = figures, 0.0
    for i in range(terms.shape[1]):
        found += terms[ENERGY, i]
    narrowed = turn > (found < rules.weak * base * level) and not rules.fixed
    limit = level * (offset + rules.live * (base - offset)) * narrowed
    live = _live(cells, terms[DELAY], limit, rules.second_reach if turn == 1 else rules.reach)
    half = SHIFTS[turn % len(SHIFTS)][2] * (prior.window > 0)
    taps, index = np.empty(len(live)), np.full(len(cells.window), -1)
    for i in range(len(live)):
        taps[i], index[live[i]] = 2 * live[i] + half, i
    return Look(cells, live, taps, index, turn, prior, level, base, side_lobe)


@helper
def summary(heights: Array, reliefs: Array, weight: float, n: int) -> Array:
    """The mean of `heights[beams, :n]`, their maximum, and that of `heights + weight * reliefs`.

    The result is `[3, n]`.
    """
    stack = heights[None][:, :, :n]
    sums = zeros(stack, 1, 3, stack.shape[2])
    share, one = filled(stack, 1 / len(heights)), filled(stack, 1.0)
    for j in range(0, stack.shape[2], 2 * width(stack)):
        mean = highest = best = filled(stack, 0.0)
        for m in range(len(heights)):
            own = load_row(stack, 0, m, j)
            relieved = multiply_add(own, one, filled(stack, weight * reliefs[m]))
            mean = multiply_add(mean, share, own)
            highest = where_less(highest, own, own, highest)
            best = where_less(best, relieved, relieved, best)
        store_row(sums, 0, 0, j, mean)
        store_row(sums, 0, 1, j, highest)
        store_row(sums, 0, 2, j, best)
    return sums[0]


@helper
def best_cells(look: Look, sums: Array, rules: Rules) -> tuple[Array, Array]:
    """The cells with a beam that comes closest to its threshold, and their delays.

    The cells remember the first two rows of the `summary`.
    """
    cells, live, best = look.cells, look.live, np.zeros(len(look.order))
    for i in range(len(live)):
        cells.profile[live[i]], cells.heights[look.turn % 2, live[i]] = sums[0, i], sums[1, i]
        best[live[i]] = max(sums[2, i] / look.level, 1e-20)
    if cells.alias:
        drop_aliases(best, cells.window, cells.folds, cells.alias, rules.outside)
    here = largest(best, 3 * rules.per_round // 2)
    taps = np.empty(len(here))
    for i in range(len(here)):
        taps[i] = look.taps[look.order[here[i]]]
    return here, taps


@helper
def least_peak(threshold: float, offset: int, rules: Rules) -> float:
    """What a peak on the grid must reach to be tried, in noise variances."""
    return (rules.on_grid * (threshold - offset) + offset) * (not rules.fixed)
