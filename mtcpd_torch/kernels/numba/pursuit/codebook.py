"""The new terms of a round on an aperture; `auto.search.side_lobes` defines their choice."""

from __future__ import annotations

import math

import numpy as np

from mtcpd_torch.kernels.numba.compiling import Array, helper
from mtcpd_torch.kernels.numba.matrices import (
    add_entrywise,
    block,
    repeated,
    row_maximum,
    rows_of,
    transposed,
    zeros,
)
from mtcpd_torch.kernels.numba.pursuit.cells import Look, best_cells, columns, least_peak
from mtcpd_torch.kernels.numba.pursuit.peaks import form_beams, largest, refine, residual_at
from mtcpd_torch.kernels.numba.pursuit.products import Model, Sample, Waves, move
from mtcpd_torch.kernels.numba.pursuit.thresholds import lowest_threshold, relief
from mtcpd_torch.kernels.pursuit import DELAY, ENERGY, LOBES, THRESHOLD, Codebook, Codebooks, Rules


@helper
def _at_nodes(rest: Array, weights: Array, ports: int) -> Array:
    """From `rest[2, F ports M, n]` on the finer nodes to `[2, ports Q M, n]` by `weights`."""
    nodes, finer = weights.shape
    if finer == 1:
        return rest
    antennas, n = rest.shape[1] // (finer * ports), rest.shape[2]
    out, factor = zeros(rest, 2, ports * nodes * antennas, n), zeros(rest, 1, 1, n)
    for q in range(nodes):
        for f in range(finer):
            factor[:] = weights[q, f]
            for port in range(ports):
                target = rows_of(out, (port * nodes + q) * antennas, antennas, 1)
                source = rows_of(rest, (f * ports + port) * antennas, antennas, 1)
                add_entrywise(target, repeated(factor, 0, antennas), source, False)
    return out


@helper
def _heights(rest: Array, n: int, book: Codebook, b: int, ports: int) -> Array:
    """The energy `[1, n, beams]` that each wave would take from `rest[2, ports Q M, n]`."""
    scales = book.scales[min(b, len(book.scales) - 1)][:, :, 0:]
    groups, size, width = scales.shape[1], rest.shape[1] // ports, book.probes.shape[2]
    out, probes = zeros(rest, 1, n, scales.shape[2]), book.probes[:, :, 0:]
    for first in range(0, out.shape[2], width):
        some, own = rows_of(probes, first // width * size, size, 1), block(out, 0, n, first, width)
        for g in range(groups):
            powers = zeros(rest, 1, n, width)
            for port in range(g * ports // groups, (g + 1) * ports // groups):
                form_beams(powers, transposed(block(rest, port * size, size, 0, n)), some)
            add_entrywise(own, repeated(block(scales, g, 1, first, width), 0, n), powers, False)
    return out


@helper
def _mean_heights(out: Array, rest: Array, weights: Array) -> None:
    """Add to `out[n]` the power of `rest[2, rows, n]`, under the `weights[G, M]`."""
    groups, antennas = weights.shape
    for row in range(rest.shape[1]):
        weight = weights[row * groups // rest.shape[1], row % antennas]
        for i in range(len(out)):
            out[i] += weight * (rest[0, row, i] ** 2 + rest[1, row, i] ** 2)


@helper
def _local_maxima(heights: Array, here: Array, index: Array, least: float) -> Array:
    """The `heights[1, L, beams]` at the cells `here[n]`, or zero under `least` or a neighbour."""
    out = np.empty((len(here), heights.shape[2]), heights.dtype)
    for i in range(len(here)):
        own, before, after = index[here[i]], index[here[i] - 1], index[(here[i] + 1) % len(index)]
        before, after = before if before >= 0 else own, after if after >= 0 else own
        for m in range(out.shape[1]):
            limit = max(heights[0, before, m], heights[0, after, m], out.dtype.type(least))
            out[i, m] = heights[0, own, m] * (heights[0, own, m] >= limit)
    return out


@helper
def _put(table: Array, i: int, book: Codebook, beam: int, figures: tuple[float, ...]) -> None:
    """Make column i that beam, with the delay, the height and the threshold in `figures`."""
    for row in range(len(table)):
        table[row, i] = book.places[row, beam]
    table[DELAY, i], table[ENERGY, i], table[THRESHOLD, i] = figures


@helper
def _far_field(
    out: Array, heights: Array, sums: Array, look: Look, books: Codebooks, ports: int, rules: Rules
) -> None:
    """Fill the table `out` with the likeliest peak of each of the best cells."""
    level, prior, offset, beams = look.level, look.prior, max(ports - 2, 0), heights.shape[2]
    along_x, along_y = relief(prior, 0, books.xs, False), relief(prior, 1, books.ys, False)
    by_beam, bonus = np.empty(beams), zeros(heights, 1, 2, beams)
    for m in range(beams):
        by_beam[m] = along_x[books.lattice[0, m]] + along_y[books.lattice[1, m]]
        bonus[0, 1, m] = rules.on_grid * level * by_beam[m]
    for i in range(len(look.live)):
        sums[1, i], sums[2, i] = (
            row_maximum(heights, i, bonus, 0),
            row_maximum(heights, i, bonus, 1),
        )
    (here, taps), lowest = best_cells(look, sums, rules), lowest_threshold(ports)
    peaks = _local_maxima(heights, here, look.order, level * least_peak(lowest, offset, rules))
    tops = np.zeros(beams, peaks.dtype)
    for i in range(len(here)):
        for m in range(beams):
            tops[m] = max(tops[m], peaks[i, m])

    by_delay, highest = relief(prior, 2, taps, False), 0.0
    for i in range(len(here)):
        scale = 1 / (look.cells.profile[here[i]] * (books.rows // ports))
        best = LOBES.stands_out * look.base if books.guessing else -math.inf
        for m in range(beams):
            share, needed = min(peaks[i, m] * scale, 0.99), best - rules.on_grid * by_beam[m]
            # As -log(1 - x) < x / (1 - x), few beams need the logarithm.
            hopeful = (books.rows * share > needed * (1 - share)) & (share > 0)
            if hopeful and peaks[i, m] >= look.side_lobe * tops[m]:
                ratio = -books.rows * math.log1p(-share)
                if ratio > needed:
                    best = rules.on_grid * by_beam[m] + ratio
                    threshold = max(look.base - by_beam[m] - by_delay[i], lowest)
                    _put(out, i, books.far, m, (taps[i], peaks[i, m] / level, threshold))
        highest = max(highest, out[ENERGY, i])
    for i in range(len(here)):
        least = max(rules.depth * highest, least_peak(out[THRESHOLD, i], offset, rules))
        out[ENERGY, i] *= out[ENERGY, i] >= least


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
    rest = _at_nodes(residual_at(sample, model, taps), books.nodes, sample.ports)
    heights = _heights(rest, len(some), books.near, b, sample.ports)
    for i in range(len(some)):
        beam, top = 0, sums[1, some[i]] / look.level
        for m in range(heights.shape[2]):
            beam = m if heights[0, i, m] > heights[0, i, beam] else beam
        height = heights[0, i, beam] / look.level
        if height > max(threshold, top + LOBES.focus_cost, LOBES.focus_gain * top):
            _put(out, out.shape[1] - 1 - i, books.near, beam, (taps[i], height, threshold))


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
    both, highest = np.empty((len(new), split.shape[1] + new.shape[1])), 0.0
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
        rest, sums = residual_at(sample, model, look.taps), np.zeros((3, n), sample.by_tap.dtype)
        plain = _at_nodes(rest, np.ones((1, books.nodes.shape[1])), ports)
        _mean_heights(sums[0], plain, books.weights[min(b, len(books.weights) - 1)])
        heights = _heights(_at_nodes(rest, books.nodes, ports), n, books.far, b, ports)
        _far_field(new, heights, sums, look, books, ports, rules)
        if books.near.places.shape[1]:
            _near_field(new, sample, model, sums, look, books, b)
    new = columns(new, largest(new[ENERGY], rules.per_round))
    refine(sample, model, new, rules)
    return _one_per_delay(new, split, books.apart, 2 * len(look.order), rules.per_round)
