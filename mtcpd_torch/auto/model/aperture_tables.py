"""An aperture and its beams as the tables that the compiled search reads."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from mtcpd_torch.auto.model import squint, tables
from mtcpd_torch.auto.model.aperture_atoms import aperture_of, band_of
from mtcpd_torch.auto.model.codebook import Codebook
from mtcpd_torch.auto.model.grid import Grid, per_grid
from mtcpd_torch.auto.model.observation import Observation
from mtcpd_torch.auto.model.tables import plain
from mtcpd_torch.kernels import pursuit
from mtcpd_torch.kernels.pursuit import CURVATURE, DELAY, DIRECTION, GROUP, Array

ROWS = [*DIRECTION[:2], DELAY, DIRECTION[2], CURVATURE, GROUP]
"""The row of a table of terms for each coordinate of a place."""

_BLOCK = 32
"""The beams that are formed together."""


@per_grid
def _geometry(grid: Grid) -> pursuit.Geometry:
    aperture, band = aperture_of(grid), band_of(grid)
    points = aperture.positions.T
    return pursuit.Geometry(
        positions=plain(np.vstack([points, (points**2).sum(0)])),
        ratios=plain(band.ratios),
        finer=plain(band.finer.real),
        floors=plain(aperture.floors),
        groups=aperture.groups,
        turns=int(aperture.turns),
        on_sphere=bool(aperture.on_sphere),
        most_curvature=aperture.most_curvature if aperture.bend else 0.0,
    )


def at_nodes(x: Tensor, grid: Grid) -> Tensor:
    """`x[B, ..., n, P]` times the basis function of each finer node, as `[B, ..., F n, P]`."""
    basis = band_of(grid).finer_basis
    if basis.shape[1] == 1:
        return x
    basis = basis.view(len(basis), *[1] * (x.ndim - 3), -1, 1, x.shape[-1])
    return (x.unsqueeze(-3) * basis).flatten(-3, -2)


@per_grid
def _spread_of_pilots(grid: Grid) -> Array:
    return tables.point_spread(at_nodes(grid.pilots[:, None], grid), grid, 2)


def weight_tables(observation: Observation) -> pursuit.Weights:
    """As `tables.weight_tables`."""
    grid, weights, geometry = observation.grid, observation.weights, _geometry(observation.grid)
    result = tables.weight_tables(observation)
    if len(geometry.finer) > 1 and weights is None:
        result = result._replace(spread=_spread_of_pilots(grid))
    elif len(geometry.finer) > 1 and weights is not None:
        weights = weights.sum(1, keepdim=True) if observation.precision is None else weights
        result = result._replace(spread=tables.point_spread(at_nodes(weights, grid), grid, 2))
    ramps = np.zeros((2, 1 + len(geometry.floors), 1), result.ramps.dtype)
    return result._replace(ramps=ramps, parts=2, geometry=geometry)


@lru_cache(maxsize=8)
def _beams(book: Codebook) -> tuple[Array, Array]:
    """`pursuit.Codebook.probes` and `places`."""
    probes = np.pad(book.probes.numpy(), [(0, -len(book.probes) % _BLOCK), (0, 0)])
    probes = probes.reshape(-1, _BLOCK, probes.shape[1]).swapaxes(1, 2).reshape(-1, _BLOCK)
    places = np.zeros((max(ROWS) + 1, len(book.places)))
    places[ROWS] = book.places.numpy().T
    return tables.in_planes(probes, 0), places


@lru_cache(maxsize=4)
def _lattice(book: Codebook) -> tuple[Array, Array, Array]:
    (xs, x), (ys, y) = (np.unique(row, return_inverse=True) for row in _beams(book)[1][:2])
    return xs, ys, np.stack([x, y])


def _codebook(book: Codebook, observation: Observation) -> pursuit.Codebook:
    norms = observation.norms(book.responses).clamp_min(1e-12)
    scales = norms.reciprocal().expand(-1, -1, len(book.places))
    return pursuit.Codebook(*_beams(book), plain(scales[:, None], None))


def codebooks(observation: Observation, fixed: bool) -> pursuit.Codebooks:
    """The beams of an observation, for a search that may have a `fixed` number of terms."""
    grid, book = observation.grid, observation.grid.codebook
    far = _codebook(book, observation)
    nothing = far._replace(places=far.places[:, :0].copy())
    norms = observation.norms(torch.eye(grid.antennas, dtype=grid.dtype, device=grid.device))
    shares = norms.mean(1, keepdim=True) / (norms.mean((1, 2), keepdim=True) * grid.antennas)
    finer = squint.nodes_of(len(_geometry(grid).finer))
    return pursuit.Codebooks(
        far,
        nothing if book.focused is None else _codebook(book.focused, observation),
        plain(squint.lagrange(len(book.basis), finer)),
        plain((shares / norms.clamp_min(1e-12)).expand(-1, -1, grid.antennas), None),
        *_lattice(book),
        rows=observation.measured_rows,
        guessing=observation.chains is not None and not fixed,
        apart=2.0 * grid.kind.oversampling if grid.kind.resolves else math.inf,
    )
