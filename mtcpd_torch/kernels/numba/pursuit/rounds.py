"""The rounds of the search: add peaks, fit all terms together, and look at what is left.

A table of terms is `[5, R]`: the place along X, Y and the delay, the energy, and the threshold.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mtcpd_torch.kernels.numba.matrices import Array, at, entry, helper, zeros
from mtcpd_torch.kernels.numba.pursuit.fit import earnings, joint_fit
from mtcpd_torch.kernels.numba.pursuit.peaks import (
    beam_heights,
    drop_aliases,
    largest,
    local_maxima,
    refine,
)
from mtcpd_torch.kernels.numba.pursuit.products import (
    RUN,
    Model,
    Sample,
    beamform,
    read,
    responses,
    subtract,
    synthesise,
    waves_of,
    weighed,
)
from mtcpd_torch.kernels.numba.pursuit.thresholds import Prior, lowest_threshold, prior_of, relief
from mtcpd_torch.kernels.pursuit import SHIFTS, Beams, Limits, Rules, Solution, Spectra, Weights

_DELAY, _ENERGY, _THRESHOLD = 2, 3, 4


class _Cells(NamedTuple):
    """The coarse delays of one sample."""

    window: Array  # bool
    heights: Array  # [2, cells]: the highest beam, when last seen in an even and an odd round
    profile: Array
    folds: int
    alias: float


@helper
def _columns(table: Array, chosen: Array) -> Array:
    out = np.empty((len(table), len(chosen)))
    for row in range(len(table)):
        for i in range(len(chosen)):
            out[row, i] = table[row, chosen[i]]
    return out


@helper
def _live(cells: _Cells, delays: Array, limit: float, reach: int) -> Array:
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
def _axis(size: int, shift: int) -> Array:
    """The spatial frequencies of a DFT grid along one axis of the panel."""
    out = np.empty(size)
    for i in range(size):
        out[i] = (i + shift / 2 * (size > 1)) / size
    return out


@helper
def _candidates(
    sample: Sample,
    model: Model,
    terms: Array,
    cells: _Cells,
    beams: Beams,
    norms: Array,
    figures: tuple[float, float, float],
    prior: Prior,
    turn: int,
    rules: Rules,
) -> Array:
    """The table of the best peaks on this round's DFT grid, in noise variances."""
    (level, base, side_lobe), shift = figures, SHIFTS[turn % len(SHIFTS)]
    offset, size, half = max(sample.ports - 2, 0), len(cells.window), shift[2] * (prior.window > 0)
    found, reach = 0.0, rules.second_reach if turn == 1 else rules.reach
    for i in range(terms.shape[1]):
        found += terms[_ENERGY, i]
    narrowed = turn > (found < rules.weak * base * level) and not rules.fixed
    limit = level * (offset + rules.live * (base - offset)) * narrowed
    live, grid = _live(cells, terms[_DELAY], limit, reach), 2 * shift[0] + shift[1]
    taps, index = np.empty(len(live)), np.full(size, -1)
    for i in range(len(live)):
        taps[i], index[live[i]] = 2 * live[i] + half, i
    outer, inner = beams.outer[grid][:, :, 0:], beams.inner[grid][:, :, 0:]
    heights = beam_heights(sample, model, taps, outer, inner, beams.order, norms[grid])

    xs, ys = _axis(sample.waves.sizes[0], shift[0]), _axis(sample.waves.sizes[1], shift[1])
    along_x, along_y, antennas = (
        relief(prior, 0, xs, False),
        relief(prior, 1, ys, False),
        len(heights),
    )
    by_beam, best, sums = (
        np.empty(antennas),
        np.zeros(size),
        np.zeros((3, len(live)), heights.dtype),
    )
    for m in range(antennas):
        by_beam[m] = along_x[m // len(ys)] + along_y[m % len(ys)]
        bonus = heights.dtype.type(rules.on_grid * level * by_beam[m])
        for i in range(len(live)):
            sums[0, i] += heights[m, i]
            sums[1, i], sums[2, i] = (
                max(sums[1, i], heights[m, i]),
                max(sums[2, i], heights[m, i] + bonus),
            )
    for i in range(len(live)):
        cells.profile[live[i]], cells.heights[turn % 2, live[i]] = sums[0, i] / antennas, sums[1, i]
        best[live[i]] = max(sums[2, i] / level, 1e-20)
    if cells.alias:
        drop_aliases(best, cells.window, cells.folds, cells.alias, rules.outside)

    here = largest(best, 3 * rules.per_round // 2)
    lowest, taps = lowest_threshold(sample.ports), np.empty(len(here))
    least = level * (rules.on_grid * (lowest - offset) + offset) * (not rules.fixed)
    peaks = local_maxima(heights, here, index, len(ys), side_lobe, least)
    for i in range(len(here)):
        taps[i] = 2 * here[i] + half
    by_delay, thresholds, highest = relief(prior, 2, taps, False), np.empty(len(peaks)), 0.0
    for i in range(len(here)):
        for m in range(antennas):
            thresholds[i * antennas + m] = max(base - by_beam[m] - by_delay[i], lowest)
            highest = max(highest, peaks[i * antennas + m])
    for i in range(len(peaks)):
        least = level * (rules.on_grid * (thresholds[i] - offset) + offset) * (not rules.fixed)
        if peaks[i] < max(rules.depth * highest, least):
            peaks[i] = 0
    chosen = largest(peaks, rules.per_round)
    new = np.empty((5, len(chosen)))
    for i in range(len(chosen)):
        cell, m = divmod(chosen[i], antennas)
        new[0, i], new[1, i], new[_DELAY, i] = xs[m // len(ys)], ys[m % len(ys)], taps[cell]
        new[_ENERGY, i], new[_THRESHOLD, i] = peaks[chosen[i]] / level, thresholds[chosen[i]]
    return new


@helper
def _trial(
    old: Array, new: Array, growth: Array, room: int, level: float, floor: float, rules: Rules
) -> tuple[Array, int]:
    """The old terms, strongest first, and then the new ones that promise enough.

    Also the number of the old, which must earn `floor`.
    """
    order = largest(old[_ENERGY], room)
    out, n = np.empty((5, min(len(order) + len(growth), room))), len(order)
    for i in range(n):
        out[_THRESHOLD, i] = floor
        for row in range(_THRESHOLD):
            out[row, i] = old[row, order[i]]
    for i in range(len(growth)):
        height = new[_ENERGY, i] * (1.0 if rules.fixed else growth[i])
        if n < room and (rules.fixed or height > rules.nearly * new[_THRESHOLD, i]):
            for row in range(len(out)):
                out[row, n] = new[row, i]
            out[_ENERGY, n], n = height * level, n + 1
    return _columns(out, np.arange(n)), len(order)


@helper
def _ridge_shares(terms: Array, level: float, share: float) -> Array:
    out = np.empty(terms.shape[1])
    for i in range(len(out)):
        out[i] = share * level / max(terms[_ENERGY, i], level)
    return out


@helper
def _row_statistics(
    sample: Sample, model: Model, plain: Array, match: Array, fitted: Array
) -> None:
    """Fill in `Solution.match` and `Solution.fitted`; `plain` is the model's unweighted part."""
    rest = read(sample, model.delays, model.tones)
    own = zeros(rest, 2, rest.shape[1], rest.shape[2])
    subtract(rest, sample.waves, model, model.delays)
    subtract(own, sample.waves, Model(model.delays, plain, model.tones), model.delays)
    for i in range(rest.shape[1]):
        for row in range(len(match)):
            weight = at(plain, i, row).conjugate()
            match[row] += weight * at(rest, i, row)
            fitted[row] -= (weight * at(own, i, row)).real


@helper
def _survivors(
    sample: Sample, trial: Array, old: int, level: float, base: float, rules: Rules
) -> tuple[Array, float]:
    """The terms that earn their threshold, and what the new ones among them earn beyond `base`."""
    earned = earnings(sample, trial, _ridge_shares(trial, level, rules.ridge * sample.ports))
    alive, rank, gained = np.empty(len(earned), np.int64), 0, 0.0
    for i in range(len(earned)):
        if earned[i] / level > trial[_THRESHOLD, i] * (not rules.fixed):
            gained += max(earned[i] / level - base, 0.0) * (i >= old)
            alive[rank], rank = i, rank + 1
    return _columns(trial, alive[:rank]), gained


@helper
def _hand_over(
    sample: Sample, terms: Array, prior: Prior, base: float, table: Array, products: Array
) -> None:
    """Fill in one sample's `Solution.terms` and `Solution.products`."""
    waves, rank, order = sample.waves, terms.shape[1], largest(terms[_ENERGY], terms.shape[1])
    arrays = responses(waves, terms, waves.ramps.shape[1])
    found = beamform(read(sample, terms[_DELAY], 1 + (waves.stride > 0)), arrays, rank)
    terms[_THRESHOLD] = base
    for mode in range(3):
        own = relief(prior, mode, terms[mode], True)
        for i in range(rank):
            terms[_THRESHOLD, i] -= own[i]
    for i in range(len(order)):
        for row in range(len(terms)):
            table[row, i] = terms[row, order[i]]
        table[_THRESHOLD, i] = max(table[_THRESHOLD, i], lowest_threshold(sample.ports))
        for kind in range(products.shape[1]):
            for port in range(sample.ports):
                products[i, kind, port] = at(found, kind * rank + order[i], port)


@entry
def pursue(
    first: int,
    spectra: Spectra,
    weights: Weights,
    beams: Beams,
    limits: Limits,
    rules: Rules,
    solution: Solution,
) -> None:
    """Search the samples from `first` on whose data `spectra` has, and fill in the `solution`."""
    rows, size = spectra.even.shape[1], spectra.centring.shape[1]
    runs, ports = (
        (size + spectra.interpolator.shape[1]) // RUN + 1,
        rows // max(len(beams.order), 1),
    )
    by_tap, offset = (
        np.empty((2, runs * RUN + 1, rows + 16), beams.outer.dtype)[:, :, :rows],
        max(ports - 2, 0),
    )
    for b in range(first, first + len(spectra.even)):
        waves, ready = waves_of(weights, b, by_tap), np.zeros(runs, np.bool_)
        centring = spectra.centring[min(b, len(spectra.centring) - 1)]
        even, odd = spectra.even[b - first], spectra.odd[b - first]
        sample = Sample(waves, even, odd, centring, spectra.interpolator, by_tap, ready, ports)
        strides = weights.strides[min(b, len(weights.strides) - 1)]
        window, norms = limits.window[b], spectra.norms[min(b, len(spectra.norms) - 1)]
        heights = np.zeros((2, len(window)))
        cells = _Cells(window, heights, solution.profile[b], spectra.folds, limits.alias[b])
        level, base, room, widths = (
            limits.level[b],
            limits.base[b],
            limits.room[b],
            limits.widths[b],
        )
        kinds, tones = (waves.ramps.shape[1], 1 + (waves.stride > 0)) if rules.refit else (1, 1)
        per_term = ports + (waves.ramps.shape[1] - 1 + (waves.stride > 0)) / 2

        terms, nothing = solution.terms[b], zeros(by_tap, 2, 0, rows)
        terms, start = _columns(terms, largest(terms[_ENERGY], room)), limits.start[b]
        solution.terms[b], taps = 0, 2 * len(window) / spectra.folds * (waves.stride > 0)
        model, arrays, gains, misfit = Model(np.empty(0), nothing, tones), nothing, nothing, 0.0
        # Round -1 only fits the terms that the caller gave.
        for turn in range(-min(terms.shape[1], 1), rules.rounds):
            new, figures = np.empty((5, 0)), (level, base, limits.side_lobe[b])
            if turn >= 0:
                prior = prior_of(terms, level, base, ports, widths, start, taps, rules)
                new = _candidates(
                    sample, model, terms, cells, beams, norms, figures, prior, turn, rules
                )
            growth = refine(sample, model, new, strides, rules)
            lingering, before = offset + rules.lingering * (base - offset), terms.shape[1]
            terms, old = _trial(terms, new, growth, room, level, lingering, rules)
            misfit, gained, progress = limits.total[b], 0.0, 0.0
            if terms.shape[1]:
                terms, gained = _survivors(sample, terms, old, level, base, rules)

            rank, model = terms.shape[1], Model(np.empty(0), nothing, tones)
            if rank:
                arrays = responses(waves, terms, kinds)
                shares = _ridge_shares(terms, level, rules.ridge * ports)
                gains, step, energy, progress, taken = joint_fit(
                    sample, terms, arrays, tones, shares, level, rules.max_step
                )
                spatial = synthesise(gains, weighed(waves, arrays), rank, tones)
                model, terms = (
                    Model(terms[_DELAY], spatial, tones),
                    _columns(terms, np.arange(rank)),
                )
                misfit, progress = max(misfit - taken, 0.0), progress / level
                for i in range(rank):
                    terms[_ENERGY, i], atom = energy[i], i
                    for mode in range(3):
                        if strides[mode] and rules.refit:
                            terms[mode, i] += step[0, atom, 0] * strides[mode]
                            atom += rank
            unused = max(limits.entries[b] - per_term * rank, 1.0)
            level = max(min(misfit / unused, limits.level[b]), limits.least[b])

            enough = rules.worthwhile * (base - offset) * rank
            done = max(gained, (progress - 1) / 4) <= enough or rank >= room
            if turn > 0 and (rank <= before and progress <= 1 if rules.fixed else done):
                break

        solution.level[b], solution.misfit[b] = level, misfit
        if terms.shape[1]:
            prior = prior_of(terms, level, base, ports, widths, start, taps, rules)
            _hand_over(sample, terms, prior, base, solution.terms[b], solution.products[b])
            plain = synthesise(gains, arrays, terms.shape[1], tones)
            _row_statistics(sample, model, plain, solution.match[b], solution.fitted[b])
