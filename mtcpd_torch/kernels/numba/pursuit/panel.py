"""The new terms of a round on a uniform panel: the local maxima of a DFT grid."""

from __future__ import annotations

import numpy as np

from mtcpd_torch.kernels.numba.matrices import Array, helper
from mtcpd_torch.kernels.numba.pursuit.cells import Look, best_cells, least_peak
from mtcpd_torch.kernels.numba.pursuit.peaks import beam_heights, largest, local_maxima, refine
from mtcpd_torch.kernels.numba.pursuit.products import Model, Sample
from mtcpd_torch.kernels.numba.pursuit.thresholds import lowest_threshold, relief
from mtcpd_torch.kernels.pursuit import DELAY, ENERGY, SHIFTS, THRESHOLD, Beams, Rules


@helper
def _axis(size: int, shift: int) -> Array:
    """The spatial frequencies of a DFT grid along one axis of the panel."""
    out = np.empty(size)
    for i in range(size):
        out[i] = (i + shift / 2 * (size > 1)) / size
    return out


@helper
def on_panel(
    sample: Sample, model: Model, look: Look, beams: Beams, norms: Array, rules: Rules
) -> Array:
    """The table of the best peaks, each at the top of its lobe. Heights are in noise variances."""
    level, prior, shift = look.level, look.prior, SHIFTS[look.turn % len(SHIFTS)]
    offset, grid, antennas = max(sample.ports - 2, 0), 2 * shift[0] + shift[1], len(beams.order)
    outer, inner = beams.outer[grid][:, :, 0:], beams.inner[grid][:, :, 0:]
    heights = beam_heights(sample, model, look.taps, outer, inner, beams.order, norms[grid])

    xs, ys = _axis(sample.waves.sizes[0], shift[0]), _axis(sample.waves.sizes[1], shift[1])
    along_x, along_y = relief(prior, 0, xs, False), relief(prior, 1, ys, False)
    by_beam, sums = np.empty(antennas), np.zeros((3, len(look.live)), heights.dtype)
    share = heights.dtype.type(1 / antennas)
    for m in range(antennas):
        by_beam[m] = along_x[m // len(ys)] + along_y[m % len(ys)]
        bonus = heights.dtype.type(rules.on_grid * level * by_beam[m])
        for i in range(sums.shape[1]):
            sums[0, i] += share * heights[m, i]
            sums[1, i] = max(sums[1, i], heights[m, i])
            sums[2, i] = max(sums[2, i], heights[m, i] + bonus)
    (here, taps), lowest = best_cells(look, sums, rules), lowest_threshold(sample.ports)

    least = level * least_peak(lowest, offset, rules)
    peaks = local_maxima(heights, here, look.order, len(ys), look.side_lobe, least)
    by_delay, thresholds, highest = relief(prior, 2, taps, False), np.empty(len(peaks)), 0.0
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
