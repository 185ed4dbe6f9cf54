"""`rounds.solve` on the compiled core, which reads the data through its delay spectrum alone."""

from __future__ import annotations

from types import ModuleType

import numpy as np
import torch

from mtcpd_torch.auto.model import tables
from mtcpd_torch.auto.model.grid import Grid, per_grid
from mtcpd_torch.auto.model.observation import Observation
from mtcpd_torch.auto.model.pattern import Pattern
from mtcpd_torch.auto.model.responses import response_of
from mtcpd_torch.auto.model.squint import squints
from mtcpd_torch.auto.model.tables import plain
from mtcpd_torch.auto.search.peaks import lobe_limit, looks_outside, window_cells
from mtcpd_torch.auto.search.rounds import Found
from mtcpd_torch.auto.search.thresholds import Terms, base_threshold, bump_widths
from mtcpd_torch.kernels import pursuit
from mtcpd_torch.kernels.pursuit import DELAY, ENERGY, THRESHOLD, Array, Rules


@per_grid
def _blank_spectra(grid: Grid) -> pursuit.DelaySpectra:
    """With the norms of white noise, and no data."""
    phases = tables.centring(grid)[0]
    norms = np.ones((1, len(tables.GRIDS), 1, grid.antennas))
    counts = grid.figures(lambda pattern: [pattern.count])[: len(phases)]
    centring = plain(torch.from_numpy(phases * counts**-0.5).to(grid.dtype), None)
    interpolator = tables.interpolator(grid.dtype, squints(grid))
    blank = centring[:0]
    return pursuit.DelaySpectra(blank, blank, centring, norms, interpolator, grid.folds)


def _spectra(observation: Observation) -> pursuit.DelaySpectra:
    grid, result = observation.grid, _blank_spectra(observation.grid)
    if observation.weights is None or response_of(grid).has_side_lobes:  # a codebook has its own
        return result
    each = [observation.norms(grid.panel.beams(shift)) for shift in tables.GRIDS]
    norms = torch.stack(each, 1).clamp_min(1e-12).expand(-1, -1, -1, grid.antennas)
    return result._replace(norms=plain(norms))


@per_grid
def _pattern_limits(grid: Grid, ports: int, rows: int) -> Array:
    """`[b, 8]`: the `entries`, `base`, `side_lobe`, `alias` and `widths` of `pursuit.Limits`."""

    def figures(p: Pattern) -> list[float]:
        base, alias = base_threshold(grid, ports, p), p.alias_bound * looks_outside(grid)
        return [rows * p.count, base, lobe_limit(p), alias, *bump_widths(grid, p)]

    return grid.figures(figures)


def _limits(observation: Observation, room: Array) -> pursuit.Limits:
    grid = observation.grid
    fixed = _pattern_limits(grid, observation.ports, observation.measured_rows)
    own = (observation.total, observation.level, observation.least, observation.start)
    table = np.empty((len(own) + fixed.shape[1], observation.y.shape[0]))
    table[: len(own)], table[len(own) :] = [x.numpy() for x in own], fixed.T
    total, level, least, start, entries, base, side_lobe, alias = table[:8]
    return pursuit.Limits(
        total=total,
        entries=entries,
        level=level,
        least=least,
        base=base,
        room=np.full(len(total), room),
        start=start * (2 * grid.cells),
        side_lobe=side_lobe,
        alias=alias,
        widths=table[8:].T.copy(),
        window=plain(window_cells(observation), bool),
    )


def solve(
    observation: Observation, start: Terms | None, room: Array, rules: Rules, core: ModuleType
) -> Found:
    """As `rounds.solve`."""
    grid, (batch, *rows, _) = observation.grid, observation.y.shape
    limits = _limits(observation, room)
    given = 0 if start is None else start.energy.shape[1]
    data = observation.weighed.flatten(1, 3)
    response = response_of(grid)
    weights, place_rows = response.atoms.weight_tables(observation), response.atoms.table_rows
    beams, books = response.beam_tables(observation, rules.fixed)
    in_taps = tables.in_taps(grid)
    width = max(int(limits.room.max()), given)
    x = pursuit.SearchTables(
        terms=np.zeros((batch, len(place_rows) + 2, width)),
        level=np.zeros(batch),
        misfit=np.zeros(batch),
        profile=np.zeros((batch, grid.cells)),
        match=np.zeros(data.shape[:2], complex),
        fitted=np.zeros(data.shape[:2]),
        products=np.zeros((batch, width, 1 + len(grid.modes), observation.ports), complex),
    )
    if start is not None:
        x.terms[:, place_rows, :given] = start.places.numpy().swapaxes(1, 2)
        x.terms[:, DELAY] *= in_taps[DELAY]
        x.terms[:, ENERGY, :given] = start.energy.numpy()
    data = grid.on_slots(data, grid.kind.slots)
    core.pursue(data, _spectra(observation), weights, beams, books, limits, rules, x)

    rank = max(int(np.count_nonzero(x.terms[:, ENERGY], 1).max()), 1)
    real = weights.ramps.dtype
    x.terms[:, DELAY] /= in_taps[DELAY]
    places = x.terms[:, place_rows, :rank].swapaxes(1, 2)
    energy = x.terms[:, ENERGY, :rank].astype(real)
    thresholds = np.where(energy > 0, x.terms[:, THRESHOLD, :rank], limits.base[:, None])
    reals = [a.astype(real) for a in (thresholds, x.level, x.misfit, x.profile)]
    exact = np.promote_types(real, np.complex64)
    by_row = [a.reshape(batch, *rows) for a in (x.match.astype(exact), x.fitted.astype(real))]
    rest = map(torch.from_numpy, (*reals, *by_row, x.products[:, :rank].astype(exact)))
    return Found(observation, Terms(torch.from_numpy(places), torch.from_numpy(energy)), *rest)
