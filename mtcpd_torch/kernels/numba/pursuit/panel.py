"""The new terms of a round on a uniform panel: the local maxima of a DFT grid."""

from __future__ import annotations

import numpy as np

from mtcpd_torch.kernels.numba.compiling import Array, helper
from mtcpd_torch.kernels.numba.matrices import rows_of, zeros
from mtcpd_torch.kernels.numba.pursuit.cells import Look, best_cells, least_peak, summary
from mtcpd_torch.kernels.numba.pursuit.peaks import form_beams, largest, refine, residual_at
from mtcpd_torch.kernels.numba.pursuit.spectrum import Sample, ToneSum
from mtcpd_torch.kernels.numba.pursuit.thresholds import lowest_threshold, relief, threshold_offset
from mtcpd_torch.kernels.pursuit import DELAY, ENERGY, SHIFTS, THRESHOLD, DftGrids, Rules

_COLUMNS = 96
"""The delays that are worked on together, in the cache."""


@helper
def _beam_heights(
    sample: Sample,
    model: ToneSum,
    taps: Array,
    outer: Array,
    inner: Array,
    order: Array,
    norms: Array,
) -> Array:
    """The energy `[beams, n]` that each wave of a DFT grid would take from the residual."""
    groups = len(norms)
    antennas = len(order)
    slow = outer.shape[1]
    fast = inner.shape[2]
    heights = np.zeros((antennas, len(taps)), outer.dtype)
    ports = sample.ports // groups
    half = zeros(outer, 2, antennas, _COLUMNS)
    for first in range(0, len(taps), _COLUMNS):
        rest = residual_at(sample, model, taps[first : first + _COLUMNS])
        for g in range(groups):
            powers = zeros(rest, 1, antennas, rest.shape[2])
            for port in range(g * ports, (g + 1) * ports):
                own = rows_of(rest, port * antennas, antennas, 1)
                for y in range(fast):
                    form_beams(rows_of(half, y, slow, fast), outer, rows_of(own, y, slow, fast))
                for i in range(0, antennas, fast):
                    weights = rows_of(inner, i, fast, 1)
                    source = rows_of(half, i, fast, 1)
                    form_beams(rows_of(powers, i, fast, 1), weights, source)
            for m in range(antennas):
                beam, scale = order[m], heights.dtype.type(1 / norms[g, order[m]])
                row, own_powers = heights[beam, first:], powers[0, m]
                for i in range(min(_COLUMNS, len(taps) - first)):
                    row[i] += scale * own_powers[i]
    return heights


@helper
def _local_maxima(
    heights: Array, here: Array, index: Array, size_y: int, side_lobe: float, least: float
) -> Array:
    """The heights `[n * beams]` at the cells `here[n]`, or zero under a neighbour or `least`.

    `index[cells]` is each cell's column in `heights`, or -1.
    """
    beams, cells = len(heights), len(index)
    peaks = np.empty(len(here) * beams)
    highest = np.zeros(beams)
    column = np.empty(beams)
    beside = np.empty((4, beams), np.uint64)
    for m in range(beams):
        x, y = divmod(m, size_y)
        beside[0, m], beside[1, m] = (m - size_y) % beams, (m + size_y) % beams
        beside[2, m], beside[3, m] = x * size_y + (y - 1) % size_y, x * size_y + (y + 1) % size_y
    for i in range(len(here)):
        own = index[here[i]]
        before = index[here[i] - 1]
        after = index[(here[i] + 1) % cells]
        before = before if before >= 0 else own
        after = after if after >= 0 else own
        for m in range(beams):
            column[m] = heights[m, own]
            peaks[i * beams + m] = max(heights[m, before], heights[m, after], least)
        for m in range(beams):
            limit = peaks[i * beams + m]
            for side in range(4):
                limit = max(limit, column[beside[side, m]])
            peaks[i * beams + m] = column[m] * (column[m] >= limit)
            highest[m] = max(highest[m], peaks[i * beams + m])
    for i in range(len(here)):
        for m in range(beams):
            if peaks[i * beams + m] < side_lobe * highest[m]:
                peaks[i * beams + m] = 0
    return peaks


@helper
def _axis(size: int, shift: int) -> Array:
    """The spatial frequencies of a DFT grid along one axis of the panel."""
    out = np.empty(size)
    for i in range(size):
        out[i] = (i + shift / 2 * (size > 1)) / size
    return out


@helper
def on_panel(
    sample: Sample, model: ToneSum, look: Look, beams: DftGrids, norms: Array, rules: Rules
) -> Array:
    """The table of the best peaks, each at the top of its lobe. Heights are in noise variances."""
    level = look.level
    prior = look.prior
    shift = SHIFTS[look.turn % len(SHIFTS)]
    offset = threshold_offset(sample.ports)
    grid = 2 * shift[0] + shift[1]
    antennas = len(beams.order)
    outer, inner = beams.outer[grid][:, :, 0:], beams.inner[grid][:, :, 0:]
    heights = _beam_heights(sample, model, look.taps, outer, inner, beams.order, norms[grid])

    xs = _axis(sample.waves.sizes[0], shift[0])
    ys = _axis(sample.waves.sizes[1], shift[1])
    along_x = relief(prior, 0, xs, False)
    along_y = relief(prior, 1, ys, False)
    by_beam = np.empty(antennas)
    for m in range(antennas):
        by_beam[m] = along_x[m // len(ys)] + along_y[m % len(ys)]
    sums = summary(heights, by_beam, rules.on_grid * level, len(look.live))
    here, taps = best_cells(look, sums, rules)
    lowest = lowest_threshold(sample.ports)

    least = level * least_peak(lowest, offset, rules)
    peaks = _local_maxima(heights, here, look.order, len(ys), look.side_lobe, least)
    by_delay = relief(prior, 2, taps, False)
    thresholds = np.empty(len(peaks))
    highest = 0.0
    for i in range(len(here)):
        for m in range(antennas):
            thresholds[i * antennas + m] = max(look.base - by_beam[m] - by_delay[i], lowest)
            highest = max(highest, peaks[i * antennas + m])
    for i in range(len(peaks)):
        if peaks[i] < max(rules.depth * highest, level * least_peak(thresholds[i], offset, rules)):
            peaks[i] = 0
    chosen = largest(peaks, rules.per_round)
    new = np.empty((THRESHOLD + 1, len(chosen)))
    for i in range(len(chosen)):
        cell, m = divmod(chosen[i], antennas)
        new[0, i], new[1, i], new[DELAY, i] = xs[m // len(ys)], ys[m % len(ys)], taps[cell]
        new[ENERGY, i], new[THRESHOLD, i] = peaks[chosen[i]] / level, thresholds[chosen[i]]
    refine(sample, model, new, rules)
    return new
