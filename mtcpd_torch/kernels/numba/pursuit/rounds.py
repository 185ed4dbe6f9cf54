"""The rounds of the search: add peaks, fit all terms together, and look at what is left."""

from __future__ import annotations

import numpy as np

from mtcpd_torch.kernels.numba.compiling import Array, entry, helper
from mtcpd_torch.kernels.numba.matrices import at, columns, zeros
from mtcpd_torch.kernels.numba.pursuit.cells import CellHeights, Look, look_of
from mtcpd_torch.kernels.numba.pursuit.codebook import on_aperture, splits
from mtcpd_torch.kernels.numba.pursuit.fit import WaveFit, earnings, joint_fit
from mtcpd_torch.kernels.numba.pursuit.panel import on_panel
from mtcpd_torch.kernels.numba.pursuit.peaks import largest
from mtcpd_torch.kernels.numba.pursuit.products import (
    beamform,
    move,
    read,
    responses,
    subtract,
    synthesise,
    tones_of,
    weighed,
)
from mtcpd_torch.kernels.numba.pursuit.spectrum import (
    RUN,
    SERIES_SLOTS,
    Sample,
    Tones,
    ToneSum,
    Waves,
    waves_of,
)
from mtcpd_torch.kernels.numba.pursuit.thresholds import (
    Density,
    lowest_threshold,
    prior_of,
    relief,
    threshold_offset,
)
from mtcpd_torch.kernels.pursuit import (
    ENERGY,
    THRESHOLD,
    BeamTables,
    DelaySpectra,
    DftGrids,
    Geometry,
    Limits,
    Rules,
    SearchTables,
    Weights,
)


@helper
def _new_terms(
    sample: Sample,
    model: ToneSum,
    look: Look,
    beams: DftGrids | None,
    books: BeamTables | None,
    norms: Array,
    b: int,
    split: Array,
    rules: Rules,
) -> Array:
    new = split
    if beams is not None:
        new = on_panel(sample, model, look, beams, norms, rules)
    if books is not None:
        new = on_aperture(sample, model, look, books, b, split, rules)
    return new


@helper
def _series_slots(geometry: Geometry | None) -> int:
    if geometry is None:
        return 0
    return SERIES_SLOTS * (geometry.squint != 0)


@helper
def _turns_to_split(geometry: Geometry | None, rules: Rules) -> int:
    if geometry is None:
        return 0
    return geometry.turns * rules.refit


@helper
def _splits(
    waves: Waves,
    geometry: Geometry | None,
    terms: Array,
    fit: WaveFit,
    level: float,
    base: float,
    rules: Rules,
) -> Array:
    if geometry is None:
        return np.empty((len(terms), 0))
    return splits(waves, terms, fit.steps, fit.unexplained, level, base, rules)


@helper
def _trial(old: Array, new: Array, room: int, level: float, floor: float) -> tuple[Array, int]:
    """The old terms, strongest first, and then the new ones that have a height.

    Also the number of the old, which must earn `floor`.
    """
    order = largest(old[ENERGY], room)
    out = np.empty((len(old), min(len(order) + new.shape[1], room)))
    n = len(order)
    for i in range(n):
        for row in range(len(out)):
            out[row, i] = old[row, order[i]]
        out[THRESHOLD, i] = floor
    for i in range(new.shape[1]):
        if n < room and new[ENERGY, i] > 0:
            for row in range(len(out)):
                out[row, n] = new[row, i]
            out[ENERGY, n], n = new[ENERGY, i] * level, n + 1
    return columns(out, np.arange(n)), len(order)


@helper
def _ridge_shares(terms: Array, level: float, share: float) -> Array:
    out = np.empty(terms.shape[1])
    for i in range(len(out)):
        out[i] = share * level / max(terms[ENERGY, i], level)
    return out


@helper
def _row_statistics(
    sample: Sample, model: ToneSum, plain: Array, match: Array, fitted: Array
) -> None:
    """Fill in `SearchTables.match` and `SearchTables.fitted`.

    `plain` is the model's unweighted part.
    """
    waves = sample.waves
    rest = read(sample, sample.waves.geometry, model.waves, model.tones)
    own = zeros(rest, 2, rest.shape[1], rest.shape[2])
    subtract(rest, waves, waves.geometry, model, model.waves)
    subtract(own, waves, waves.geometry, ToneSum(model.waves, plain, model.tones), model.waves)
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
        if earned[i] / level > trial[THRESHOLD, i] * (not rules.fixed):
            gained += max(earned[i] / level - base, 0.0) * (i >= old)
            alive[rank], rank = i, rank + 1
    return columns(trial, alive[:rank]), gained


@helper
def _hand_over(
    sample: Sample, terms: Array, prior: Density, base: float, table: Array, products: Array
) -> None:
    """Fill in one sample's `SearchTables.terms` and `SearchTables.products`."""
    waves = sample.waves
    rank = terms.shape[1]
    order = largest(terms[ENERGY], terms.shape[1])
    arrays = responses(waves, waves.geometry, terms, waves.ramps.shape[1])
    tones = tones_of(waves, waves.geometry, terms)
    found = beamform(read(sample, waves.geometry, tones, 1 + (waves.stride > 0)), arrays, rank)
    terms[THRESHOLD] = base
    for mode in range(3):
        own = relief(prior, mode, terms[mode], True)
        for i in range(rank):
            terms[THRESHOLD, i] -= own[i]
    for i in range(len(order)):
        for row in range(len(terms)):
            table[row, i] = terms[row, order[i]]
        table[THRESHOLD, i] = max(table[THRESHOLD, i], lowest_threshold(sample.ports))
        for kind in range(products.shape[1]):
            for port in range(sample.ports):
                products[i, kind, port] = at(found, kind * rank + order[i], port)


@entry
def pursue(
    first: int,
    spectra: DelaySpectra,
    weights: Weights,
    beams: DftGrids | None,
    books: BeamTables | None,
    limits: Limits,
    rules: Rules,
    solution: SearchTables,
) -> None:
    """Search the samples from `first` on whose data `spectra` has, and fill in the `solution`.

    A panel has `beams`, and an aperture has `books`.
    """
    rows, size = spectra.even.shape[1], spectra.centring.shape[1]
    runs = (size + spectra.interpolator.shape[1]) // RUN + 1
    ports = solution.products.shape[3]
    by_tap = np.empty((2, runs * RUN + 1, rows + 16), weights.ramps.dtype)[:, :, :rows]
    offset = threshold_offset(ports)
    slots = _series_slots(weights.geometry)
    series = np.empty((2, slots * len(spectra.interpolator), rows + 16), by_tap.dtype)[:, :, :rows]
    for b in range(first, first + len(spectra.even)):
        waves, ready = waves_of(weights, b, by_tap), np.zeros(runs, np.bool_)
        centring = spectra.centring[min(b, len(spectra.centring) - 1)]
        even, odd = spectra.even[b - first], spectra.odd[b - first]
        centres = np.full((slots, rows // ports), np.inf)
        sample = Sample(
            waves, even, odd, centring, spectra.interpolator, by_tap, ready, ports, series, centres
        )
        window = limits.window[b]
        norms = spectra.norms[min(b, len(spectra.norms) - 1)]
        heights = np.zeros((2, len(window)))
        cells = CellHeights(window, heights, solution.profile[b], spectra.folds, limits.alias[b])
        level = limits.level[b]
        base = limits.base[b]
        room = limits.room[b]
        widths = limits.widths[b]
        kinds, tones = (waves.ramps.shape[1], 1 + (waves.stride > 0)) if rules.refit else (1, 1)
        per_term = ports + (waves.turns + (waves.stride > 0)) / 2
        turns = _turns_to_split(weights.geometry, rules)

        terms, nothing = solution.terms[b], zeros(by_tap, 2, 0, rows)
        terms = columns(terms, largest(terms[ENERGY], room))
        start = limits.start[b]
        solution.terms[b], taps = 0, 2 * len(window) / spectra.folds * (waves.stride > 0)
        blank = ToneSum(Tones(np.empty(0), nothing), nothing, tones)
        model, arrays, gains, misfit = blank, nothing, nothing, 0.0
        split = np.empty((len(terms), 0))
        # Round -1 only fits the terms that the caller gave.
        for turn in range(-min(terms.shape[1], 1), rules.rounds):
            new = np.empty((len(terms), 0))
            figures = (level, base, limits.side_lobe[b])
            if turn >= 0:
                prior = prior_of(terms, level, base, ports, widths, start, taps, rules)
                look = look_of(cells, terms, prior, figures, offset, turn, rules)
                new = _new_terms(sample, model, look, beams, books, norms, b, split, rules)
            lingering = offset + rules.lingering * (base - offset)
            before = terms.shape[1]
            terms, old = _trial(terms, new, room, level, lingering)
            misfit, gained, progress = limits.total[b], 0.0, 0.0
            if terms.shape[1]:
                terms, gained = _survivors(sample, terms, old, level, base, rules)

            rank, model = terms.shape[1], blank
            unused = max(limits.entries[b] - per_term * rank, 1.0)
            split = np.empty((len(terms), 0))
            if rank:
                arrays = responses(waves, waves.geometry, terms, kinds)
                shares = _ridge_shares(terms, level, rules.ridge * ports)
                fit = joint_fit(sample, terms, arrays, tones, shares, level, rules, turns)
                gains, progress = fit.gains, fit.progress / level
                misfit = max(misfit - fit.taken, 0.0)
            level = max(min(misfit / unused, limits.level[b]), limits.least[b])
            if rank:
                spatial = synthesise(gains, weighed(waves, arrays), rank, tones)
                model = ToneSum(tones_of(waves, waves.geometry, terms), spatial, tones)
                split = _splits(waves, waves.geometry, terms, fit, level, base, rules)
                move(waves, terms, fit.steps)
                for i in range(rank):
                    terms[ENERGY, i] = fit.energy[i]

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
