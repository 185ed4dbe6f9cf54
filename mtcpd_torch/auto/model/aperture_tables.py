"""An aperture and its beams as the tables that the compiled search reads."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
import torch

from mtcpd_torch.auto.model import tables
from mtcpd_torch.auto.model.codebook import Codebook
from mtcpd_torch.auto.model.grid import Grid, per_grid
from mtcpd_torch.auto.model.observation import Observation
from mtcpd_torch.auto.model.squint import aperture_of, band_of, squints
from mtcpd_torch.auto.model.tables import plain
from mtcpd_torch.auto.recipe import LOBES
from mtcpd_torch.kernels import pursuit
from mtcpd_torch.kernels.pursuit import CURVATURE, DELAY, DIRECTION, GROUP, Array

ROWS = [*DIRECTION[:2], DELAY, DIRECTION[2], CURVATURE, GROUP]
"""The row of a table of terms for each coordinate of a place."""


@per_grid
def _geometry(grid: Grid) -> pursuit.Geometry:
    aperture, carrier = aperture_of(grid), grid.subcarriers // 2
    ratios = grid.figures(lambda pattern: 1 + aperture.squint * (pattern.middle - carrier))
    points = aperture.positions.T
    return pursuit.Geometry(
        positions=plain(np.vstack([points, (points**2).sum(0)])),
        variances=plain(aperture.variances),
        ratios=plain(ratios if squints(grid) else band_of(grid).ratios),
        squint=float(aperture.squint * grid.cells * squints(grid)),
        floors=plain(aperture.floors),
        groups=aperture.groups,
        turns=int(aperture.turns),
        on_sphere=bool(aperture.on_sphere),
        most_curvature=aperture.most_curvature if aperture.bend else 0.0,
    )


@per_grid
def _spread_of_pilots(grid: Grid) -> Array:
    return tables.point_spread(grid.pilots[:, None], grid, 2 - grid.kind.regular, wide=True)


def weight_tables(observation: Observation) -> pursuit.Weights:
    """As `tables.weight_tables`."""
    grid, weights = observation.grid, observation.weights
    geometry, result = _geometry(grid), tables.weight_tables(observation)
    if geometry.squint and weights is None:
        result = result._replace(spread=_spread_of_pilots(grid))
    elif geometry.squint and weights is not None:
        weights = weights.sum(1, keepdim=True) if observation.precision is None else weights
        result = result._replace(spread=tables.point_spread(weights, grid, 2, wide=True))
    ramps = np.zeros((2, 1 + len(geometry.floors), 1), result.ramps.dtype)
    return result._replace(ramps=ramps, parts=2, geometry=geometry)


@lru_cache(maxsize=8)
def _beams(book: Codebook) -> pursuit.BeamTable:
    """With the scales of white noise."""
    x = book.subarrays
    places = np.zeros((max(ROWS) + 1, len(book.places)))
    places[ROWS] = book.places.numpy().T
    count, each, size = x.weights.shape
    elements = int(x.members.max()) + 1
    groups = book.responses.shape[1] // elements
    first = (places[GROUP, :, None].astype(int) * count + np.arange(count)) * each
    return pursuit.BeamTable(
        members=np.concatenate([x.members + group * elements for group in range(groups)]),
        weights=tables.in_planes(np.tile(x.weights.reshape(-1, size), (groups, 1)).astype("F"), 0),
        rows=plain(first + x.choices + x.lags % 2 * (groups * count * each), np.int32),
        shifts=plain(x.lags // 2, np.int32),
        phasors=plain(x.phasors, np.complex64),
        reach=book.reach,
        places=places,
        scales=np.ones((1, 1, len(book.places)), np.float32),
    )


@lru_cache(maxsize=4)
def _lattice(book: Codebook) -> tuple[Array, Array, Array]:
    (xs, x), (ys, y) = (np.unique(row, return_inverse=True) for row in _beams(book).places[:2])
    return xs, ys, np.stack([x, y])


def _codebook(book: Codebook, observation: Observation) -> pursuit.BeamTable:
    if observation.weights is None:
        return _beams(book)
    norms = observation.norms(book.responses).clamp_min(1e-12)
    scales = norms.reciprocal().expand(-1, -1, len(book.places))
    return _beams(book)._replace(scales=plain(scales, np.float32))


def codebooks(observation: Observation, fixed: bool) -> pursuit.BeamTables:
    """The beams of an observation, for a search that may have a `fixed` number of terms."""
    grid, book = observation.grid, observation.grid.codebook
    far = _codebook(book, observation)
    nothing = far._replace(places=far.places[:, :0].copy())
    norms = observation.norms(torch.eye(grid.antennas, dtype=grid.dtype, device=grid.device))
    shares = norms.mean(1, keepdim=True) / (norms.mean((1, 2), keepdim=True) * grid.antennas)
    radians = np.zeros(max(ROWS) + 1)
    radians[ROWS] = aperture_of(grid).radians
    guessing = observation.chains is not None and not fixed
    return pursuit.BeamTables(
        far,
        nothing if book.focused is None else _codebook(book.focused, observation),
        plain((shares / norms.clamp_min(1e-12)).expand(-1, -1, grid.antennas), None),
        *_lattice(book),
        rows=observation.measured_rows,
        guessing=guessing,
        per_cell=1 if guessing or fixed else LOBES.per_cell,
        same_delay=2.0 * grid.kind.oversampling if grid.kind.resolves else math.inf,
        radians=radians / LOBES.apart,
    )
