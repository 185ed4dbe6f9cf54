"""The new terms of a round on an aperture; `auto.search.side_lobes` defines their choice."""

from __future__ import annotations

import math

import numpy as np

from mtcpd_torch.kernels.numba.compiling import Array, helper
from mtcpd_torch.kernels.numba.matrices import columns
from mtcpd_torch.kernels.numba.pursuit.beams import beam_heights
from mtcpd_torch.kernels.numba.pursuit.cells import Look, best_cells, least_peak, summary
from mtcpd_torch.kernels.numba.pursuit.peaks import largest, refine
from mtcpd_torch.kernels.numba.pursuit.products import move
from mtcpd_torch.kernels.numba.pursuit.spectrum import Model, Sample, Waves
from mtcpd_torch.kernels.numba.pursuit.thresholds import lowest_threshold, relief
from mtcpd_torch.kernels.pursuit import DELAY, ENERGY, LOBES, THRESHOLD, Codebook, Codebooks, Rules


@helper
def _likeliest(
    heights: Array,
    here: Array,
    look: Look,
    bonus: Array,
    rows: int,
    scales: Array,
    floors: tuple[float, float],
) -> Array:
    """The beam `[n]` with the best score at each of the cells `here[n]`, or -1.

    A peak of the height h scores `bonus[beam] - rows log(1 - h scales[n])`. The `floors` are the
    least height and the least score. No neighbouring cell may be higher.
    """
    real, n, index = heights.dtype.type, len(here), look.order
    near, peaks = np.empty((3, n), np.uint32), np.empty(n, heights.dtype)
    best, beams = np.full(n, floors[1], heights.dtype), np.full(n, -1)
    for i in range(n):
        for step in range(3):
            column = index[(here[i] + step - 1) % len(index)]
            near[step, i] = column if column >= 0 else index[here[i]]
    for m in range(len(heights)):
        top, hopeful = real(0), 0
        for i in range(n):
            own = heights[m, near[1, i]]
            limit = max(heights[m, near[0, i]], heights[m, near[2, i]])
            peaks[i] = own * real(own >= max(limit, real(floors[0])))
        for i in range(n):  # as -log(1 - x) < x / (1 - x), few beams need the logarithm
            share = min(peaks[i] * scales[i], real(0.99))
            needed = max(best[i] - real(bonus[m]), real(0))
            hopeful += real(rows) * share > needed * (real(1) - share)
        for i in range(n * (hopeful > 0)):
            top = max(top, peaks[i])
        for i in range(n * (hopeful > 0)):
            share = min(peaks[i] * scales[i], real(0.99))
            needed = best[i] - real(bonus[m])
            if rows * share > max(needed, 0) * (1 - share) and peaks[i] >= look.side_lobe * top:
                score = bonus[m] - rows * math.log1p(-share)
                if score > best[i]:
                    best[i], beams[i] = score, m
    return beams


@helper
def _put(table: Array, i: int, book: Codebook, beam: int, figures: tuple[float, ...]) -> None:
    """Make column i that beam, with the delay, the height and the threshold in `figures`."""
    for row in range(len(table)):
        table[row, i] = book.places[row, beam]
    table[DELAY, i], table[ENERGY, i], table[THRESHOLD, i] = figures


@helper
def _far_field(
    out: Array, heights: Array, means: Array, look: Look, books: Codebooks, ports: int, rules: Rules
) -> Array:
    """Fill the table `out` with the likeliest peak of each of the best cells.

    Returns the `summary`, which has the cells' `means[L]`.
    """
    level = look.level
    prior = look.prior
    offset = max(ports - 2, 0)
    beams = len(heights)
    along_x = relief(prior, 0, books.xs, False)
    along_y = relief(prior, 1, books.ys, False)
    by_beam = np.empty(beams)
    for m in range(beams):
        by_beam[m] = along_x[books.lattice[0, m]] + along_y[books.lattice[1, m]]
    sums = summary(heights, by_beam, look, rules)
    for i in range(len(means)):
        sums[0, i] = means[i]
    here, taps = best_cells(look, sums, rules)
    lowest = lowest_threshold(ports)
    scales, bonus = np.empty(len(here), heights.dtype), np.empty(beams)
    for i in range(len(here)):
        scales[i] = 1 / (look.cells.profile[here[i]] * (books.rows // ports))
    for m in range(beams):
        bonus[m] = rules.on_grid * by_beam[m]
    score = LOBES.stands_out * look.base if books.guessing else -math.inf
    floors = level * least_peak(lowest, offset, rules), score
    chosen = _likeliest(heights, here, look, bonus, books.rows, scales, floors)

    by_delay, highest = relief(prior, 2, taps, False), 0.0
    for i in range(len(here)):
        if chosen[i] >= 0:
            threshold = max(look.base - by_beam[chosen[i]] - by_delay[i], lowest)
            height = heights[chosen[i], look.order[here[i]]] / level
            _put(out, i, books.far, chosen[i], (taps[i], height, threshold))
        highest = max(highest, out[ENERGY, i])
    for i in range(len(here)):
        least = max(rules.depth * highest, least_peak(out[THRESHOLD, i], offset, rules))
        out[ENERGY, i] *= out[ENERGY, i] >= least
    return sums


@helper
def _near_field(
    out: Array, sample: Sample, model: Model, sums: Array, look: Look, books: Codebooks, b: int
) -> None:
    """Fill the last columns of `out` with the best focused beams in the strongest cells."""
    means = np.empty(sums.shape[1])
    for i in range(len(means)):
        means[i] = sums[0, i]
    some = largest(means, LOBES.focused_cells)
    taps, threshold = np.empty(len(some)), look.base + LOBES.focus_cost
    for i in range(len(some)):
        taps[i] = look.taps[some[i]]
    heights = beam_heights(sample, model, taps, books.near, b, books.weights)[0]
    beams = np.zeros(len(some), np.int64)
    highest = np.zeros(len(some), heights.dtype)
    for m in range(len(heights)):
        for i in range(len(some)):
            if heights[m, i] > highest[i]:
                beams[i], highest[i] = m, heights[m, i]
    for i in range(len(some)):
        height, top = highest[i] / look.level, sums[1, some[i]] / look.level
        if height > max(threshold, top + LOBES.focus_cost, LOBES.focus_gain * top):
            _put(out, out.shape[1] - 1 - i, books.near, beams[i], (taps[i], height, threshold))


@helper
def splits(
    waves: Waves, terms: Array, steps: Array, gains: Array, level: float, base: float, rules: Rules
) -> Array:
    """The table of the terms' second halves that promise enough, in noise variances.

    The `terms` are about to take the `steps[modes, R]`. Their derivatives along the directions
    would then take the `gains[turns, R]` from the residual.
    """
    best, offsets = np.zeros(terms.shape[1]), steps.copy()
    for i in range(len(best) * (len(gains) > 0)):
        mode = 0
        for other in range(len(gains)):
            mode = other if gains[other, i] > gains[mode, i] else mode
        offsets[mode, i] += LOBES.offset
        best[i] = (
            gains[mode, i] / level * (rules.fixed or gains[mode, i] > LOBES.split * base * level)
        )
    chosen = largest(best, len(best))
    out = columns(terms, chosen)
    move(waves, out, columns(offsets, chosen))
    for i in range(len(chosen)):
        out[ENERGY, i], out[THRESHOLD, i] = best[chosen[i]], LOBES.split * base
    return out


@helper
def _one_per_delay(new: Array, split: Array, apart: float, taps: int, count: int) -> Array:
    """The highest `count` of both tables that have no higher one within `apart` of their delay."""
    both = np.empty((len(new), split.shape[1] + new.shape[1]))
    highest = 0.0
    for row in range(len(both)):
        for i in range(both.shape[1]):
            both[row, i] = split[row, i] if i < split.shape[1] else new[row, i - split.shape[1]]
    heights = both[ENERGY].copy()
    for i in range(len(heights)):
        highest = max(highest, heights[i])
    for i in range(len(heights)):
        for j in range(len(heights)):
            distance = abs((both[DELAY, i] - both[DELAY, j] + taps / 2) % taps - taps / 2)
            heights[i] *= not (distance < apart and both[ENERGY, j] > both[ENERGY, i])
        heights[i] *= heights[i] >= LOBES.depth * highest
    return columns(both, largest(heights, count))


@helper
def on_aperture(
    sample: Sample, model: Model, look: Look, books: Codebooks, b: int, split: Array, rules: Rules
) -> Array:
    """As `panel.on_panel`, for sample b. The peaks compete with the `split` terms."""
    n, ports = len(look.live), sample.ports
    new = np.zeros((len(split), 3 * rules.per_round // 2 + LOBES.focused_cells))
    if n:
        heights, means = beam_heights(sample, model, look.taps, books.far, b, books.weights)
        sums = _far_field(new, heights, means, look, books, ports, rules)
        if books.near.places.shape[1]:
            _near_field(new, sample, model, sums, look, books, b)
    new = columns(new, largest(new[ENERGY], rules.per_round))
    refine(sample, model, new, rules)
    return _one_per_delay(new, split, books.apart, 2 * len(look.order), rules.per_round)
