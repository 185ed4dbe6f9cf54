"""The new terms of a round on an aperture; `auto.search.side_lobes` defines their choice."""

from __future__ import annotations

import math

import numpy as np

from mtcpd_torch.kernels.numba.compiling import Array, helper
from mtcpd_torch.kernels.numba.matrices import columns
from mtcpd_torch.kernels.numba.pursuit.beams import (
    Residual,
    beam_heights,
    mean_powers,
    residual_around,
    side_by_side,
)
from mtcpd_torch.kernels.numba.pursuit.cells import Look, best_cells, least_peak, summary
from mtcpd_torch.kernels.numba.pursuit.peaks import largest, refine
from mtcpd_torch.kernels.numba.pursuit.products import move
from mtcpd_torch.kernels.numba.pursuit.spectrum import Sample, ToneSum, Waves
from mtcpd_torch.kernels.numba.pursuit.thresholds import lowest_threshold, relief, threshold_offset
from mtcpd_torch.kernels.pursuit import DELAY, ENERGY, THRESHOLD, BeamTable, BeamTables, Rules


@helper
def _close(a: Array, i: int, b: Array, j: int, radians: Array) -> bool:
    """Whether term i of the table `a` and term j of `b` share a main lobe."""
    total = 0.0
    for row in range(len(radians)):
        total += ((a[row, i] - b[row, j]) * radians[row]) ** 2
    return total < 1


@helper
def _peaks(heights: Array, here: Array, floors: Array, look: Look) -> tuple[Array, Array]:
    """The beams `[n, :]` that peak in each of the cells `here[n]`, and how many `[n]` they are.

    A peak reaches its cell's entry of `floors[n]`, and is no lower than in the neighbouring cells.
    """
    n, index = len(here), look.order
    near, found = np.empty((3, n), np.uint32), np.empty(n, np.uint32)
    beams, counts = np.empty((n, len(heights)), np.int32), np.zeros(n, np.int64)
    tops = np.empty(n)
    for i in range(n):
        for step in range(3):
            column = index[(here[i] + step - 1) % len(index)]
            near[step, i] = column if column >= 0 else index[here[i]]
    for m in range(len(heights)):
        count, top = 0, 0.0
        for i in range(n):  # few pass this test, and a branch on it would be mispredicted
            found[np.uint64(count)] = i
            count += heights[m, near[1, i]] >= floors[i]
        for k in range(count):
            i = found[k]
            own = heights[m, near[1, i]]
            tops[k] = own * (own >= max(heights[m, near[0, i]], heights[m, near[2, i]]))
            top = max(top, tops[k])
        for k in range(count):
            i = found[k]
            beams[i, counts[i]] = m
            counts[i] += (tops[k] > 0) & (tops[k] >= look.side_lobe * top)
    return beams, counts


@helper
def _likeliest(beams: Array, scores: Array, least: float, books: BeamTables) -> Array:
    """The few `beams` with the best `scores` above `least`, each in a main lobe of its own."""
    chosen, places = np.empty(books.per_cell, np.int64), books.far.places
    for count in range(len(chosen)):
        best, chosen[count] = least, -1
        for k in range(len(scores)):
            free = scores[k] > best
            for before in range(count * free):
                free &= not _close(places, beams[k], places, chosen[before], books.radians)
            if free:
                best, chosen[count] = scores[k], beams[k]
        if chosen[count] < 0:
            return chosen[:count]
    return chosen


@helper
def _put(table: Array, i: int, book: BeamTable, beam: int, figures: tuple[float, ...]) -> None:
    """Make column i that beam, with the delay, the height and the threshold in `figures`."""
    for row in range(len(table)):
        table[row, i] = book.places[row, beam]
    table[DELAY, i], table[ENERGY, i], table[THRESHOLD, i] = figures


@helper
def _far_field(
    out: Array,
    heights: Array,
    means: Array,
    look: Look,
    books: BeamTables,
    ports: int,
    rules: Rules,
) -> Array:
    """Fill the table `out` with the likeliest peaks of each of the best cells.

    Returns the `summary`, which has the cells' `means[L]`.
    """
    level = look.level
    prior = look.prior
    offset = threshold_offset(ports)
    beams = len(heights)
    along_x = relief(prior, 0, books.xs, False)
    along_y = relief(prior, 1, books.ys, False)
    by_beam = np.empty(beams)
    for m in range(beams):
        by_beam[m] = along_x[books.lattice[0, m]] + along_y[books.lattice[1, m]]
    sums = summary(heights, by_beam, rules.on_grid * level, len(look.live))
    for i in range(len(means)):
        sums[0, i] = means[i]
    here, taps = best_cells(look, sums, rules)
    lowest = lowest_threshold(ports)
    floors = np.empty(len(here), heights.dtype)
    for i in range(len(here)):
        top = sums[1, look.order[here[i]]]
        floors[i] = max(level * least_peak(lowest, offset, rules), rules.lobes.lower * top)
    peaks, counts = _peaks(heights, here, floors, look)

    least_score = rules.lobes.stands_out * look.base if books.guessing else -math.inf
    by_delay, n, highest = relief(prior, 2, taps, False), 0, 0.0
    for i in range(len(here)):
        column, scores = look.order[here[i]], np.empty(counts[i])
        total = look.cells.profile[here[i]] * (books.rows // ports)
        for k in range(len(scores)):
            share = min(heights[peaks[i, k], column] / total, 0.99)
            scores[k] = rules.on_grid * by_beam[peaks[i, k]] - books.rows * math.log1p(-share)
        for m in _likeliest(peaks[i], scores, least_score, books):
            threshold = max(look.base - by_beam[m] - by_delay[i], lowest)
            _put(out, n, books.far, m, (taps[i], heights[m, column] / level, threshold))
            n, highest = n + 1, max(highest, out[ENERGY, n])
    for i in range(n):
        least = max(rules.depth * highest, least_peak(out[THRESHOLD, i], offset, rules))
        out[ENERGY, i] *= out[ENERGY, i] >= least
    return sums


@helper
def _near_field(
    out: Array,
    rest: Residual,
    sums: Array,
    look: Look,
    books: BeamTables,
    b: int,
    ports: int,
    rules: Rules,
) -> None:
    """Fill the last columns of `out` with the best focused beams in the strongest cells."""
    powers = np.empty(sums.shape[1])
    for i in range(len(powers)):
        powers[i] = (
            sums[0, i] * books.weights.shape[2] ** 0.5 + rules.lobes.peak_weight * sums[1, i]
        )
    some = largest(powers, rules.lobes.focused_cells)
    heights = beam_heights(side_by_side(rest, some), books.near, b, ports)
    highest = summary(heights, np.zeros(len(heights)), 0.0, len(some))[1]
    threshold = look.base + rules.lobes.focus_cost
    least = least_peak(threshold, threshold_offset(ports), rules)
    for i in range(len(some)):
        height, top = highest[i] / look.level, sums[1, some[i]] / look.level
        if height > max(least, top + rules.lobes.focus_cost, rules.lobes.focus_gain * top):
            beam = 0
            while heights[beam, i] != highest[i]:
                beam += 1
            figures = (look.taps[some[i]], height, threshold)
            _put(out, out.shape[1] - 1 - i, books.near, beam, figures)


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
        offsets[mode, i] += rules.lobes.offset
        best[i] = (
            gains[mode, i]
            / level
            * (rules.fixed or gains[mode, i] > rules.lobes.split * base * level)
        )
    chosen = largest(best, len(best))
    out = columns(terms, chosen)
    move(waves, out, columns(offsets, chosen))
    for i in range(len(chosen)):
        out[ENERGY, i], out[THRESHOLD, i] = best[chosen[i]], rules.lobes.split * base
    return out


@helper
def _distinct(new: Array, split: Array, taps: int, books: BeamTables, rules: Rules) -> Array:
    """The highest terms of both tables that no higher one at their delay explains."""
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
            own, other = both[ENERGY, i], both[ENERGY, j]
            distance = abs((both[DELAY, i] - both[DELAY, j] + taps / 2) % taps - taps / 2)
            if distance < books.same_delay and other > own:
                both[THRESHOLD, i] = max(both[THRESHOLD, i], rules.lobes.doubt * (other - own))
                alike = own < rules.lobes.lower * other or _close(both, i, both, j, books.radians)
                heights[i] *= not (alike or rules.fixed)
        heights[i] *= heights[i] >= rules.lobes.depth * highest
    return columns(both, largest(heights, rules.per_round))


@helper
def on_aperture(
    sample: Sample,
    model: ToneSum,
    look: Look,
    books: BeamTables,
    b: int,
    split: Array,
    rules: Rules,
) -> Array:
    """As `panel.on_panel`, for sample b. The peaks compete with the `split` terms."""
    n, ports = len(look.live), sample.ports
    new = np.zeros(
        (len(split), 3 * rules.per_round // 2 * books.per_cell + rules.lobes.focused_cells)
    )
    if n:
        rest = residual_around(sample, model, look.taps, max(books.far.reach, books.near.reach))
        heights = beam_heights(rest, books.far, b, ports)
        means = mean_powers(rest, books.weights[min(b, len(books.weights) - 1)])
        sums = _far_field(new, heights, means, look, books, ports, rules)
        if books.near.places.shape[1]:
            _near_field(new, rest, sums, look, books, b, ports, rules)
    new = columns(new, largest(new[ENERGY], rules.per_round))
    refine(sample, model, new, rules)
    return _distinct(new, split, 2 * len(look.order), books, rules)
