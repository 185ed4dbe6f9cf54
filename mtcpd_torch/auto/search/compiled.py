"""`rounds.solve` on the compiled core, which reads the data through its delay spectrum alone."""

from __future__ import annotations

from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mtcpd_torch.auto.model import tables
from mtcpd_torch.auto.model.observation import Observation
from mtcpd_torch.auto.model.tables import plain
from mtcpd_torch.auto.search.peaks import lobe_limit, looks_outside, window_cells
from mtcpd_torch.auto.search.rounds import Solution
from mtcpd_torch.auto.search.thresholds import Terms, base_threshold, bump_widths
from mtcpd_torch.kernels import pursuit
from mtcpd_torch.kernels.pursuit import Array, Rules


def _spectra(observation: Observation) -> pursuit.Spectra:
    grid, x = observation.grid, observation.weighed.flatten(1, 3)
    phases, norms = tables.centring(grid)[0], np.ones((1, len(tables.GRIDS), 1, grid.antennas))
    counts = np.array([[pattern.count] for pattern in grid.patterns[: len(phases)]])
    data = grid.on_slots(x, grid.kind.slots).numpy(force=True)
    if observation.weights is not None:
        each = [observation.norms(grid.panel.beams(shift).responses) for shift in tables.GRIDS]
        norms = plain(torch.stack(each, 1).clamp_min(1e-12).expand(-1, -1, -1, grid.antennas))
    centring = plain(phases * counts**-0.5, data.dtype)
    return pursuit.Spectra(data, centring, norms, tables.interpolator(grid.dtype), grid.folds)


def _limits(observation: Observation, room: Tensor) -> pursuit.Limits:
    grid, batch, outside = observation.grid, len(observation.y), looks_outside(observation)

    def each(values: Any, dtype: Any = float) -> Array:
        values = plain(values, dtype)
        return values if len(values) == batch else values.repeat(batch, 0)

    return pursuit.Limits(
        total=each(observation.total),
        entries=each(observation.entries),
        level=each(observation.level),
        least=each(observation.least),
        base=each(grid.figures(lambda pattern: base_threshold(grid, observation.ports, pattern))),
        room=each(room, np.int64),
        start=each(observation.start) * tables.in_taps(grid)[2],
        side_lobe=each(grid.figures(lobe_limit)),
        alias=each(grid.figures(lambda pattern: pattern.alias_bound * outside)),
        widths=each(grid.figures(lambda pattern: bump_widths(grid, pattern))),
        window=each(window_cells(observation), bool),
    )


def solve(
    observation: Observation, start: Terms, room: Tensor, rules: Rules, core: ModuleType
) -> Solution:
    """As `rounds.solve`."""
    grid, (batch, *rows, _) = observation.grid, observation.y.shape
    limits, given, in_taps = _limits(observation, room), start.energy.shape[1], tables.in_taps(grid)
    width = max(int(limits.room.max()), given)
    x = pursuit.Solution(
        terms=np.zeros((batch, 5, width)),
        level=np.zeros(batch),
        misfit=np.zeros(batch),
        profile=np.zeros((batch, grid.cells)),
        match=np.zeros((batch, observation.rows), complex),
        fitted=np.zeros((batch, observation.rows)),
        products=np.zeros((batch, width, 1 + len(grid.modes), observation.ports), complex),
    )
    if given:
        x.terms[:, :3, :given] = (start.places.numpy() * in_taps).swapaxes(1, 2)
        x.terms[:, 3, :given] = start.energy.numpy()
    weights, beams = tables.weight_tables(observation), tables.beam_factors(grid.panel)
    core.pursue(_spectra(observation), weights, beams, limits, rules, x)

    rank, real = max(int(np.count_nonzero(x.terms[:, 3], 1).max()), 1), weights.ramps.dtype
    places, energy = (
        x.terms[:, :3, :rank].swapaxes(1, 2) / in_taps,
        x.terms[:, 3, :rank].astype(real),
    )
    thresholds = np.where(energy > 0, x.terms[:, 4, :rank], limits.base[:, None])
    reals = [a.astype(real) for a in (thresholds, x.level, x.misfit, x.profile)]
    exact = np.promote_types(real, np.complex64)
    by_row = (
        x.match.reshape(batch, *rows).astype(exact),
        x.fitted.reshape(batch, *rows).astype(real),
    )
    rest = map(torch.from_numpy, (*reals, *by_row, x.products[:, :rank].astype(exact)))
    return Solution(Terms(torch.from_numpy(places), torch.from_numpy(energy)), *rest)
