"""Beam squint: the response changes over the band, and is interpolated between Q frequencies.

    response(k) = sum over q of basis[q, k] * response at ratios[q] times the carrier

The basis is Lagrange's, on Gauss-Legendre nodes. Without squint, Q is 1.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial.legendre import leggauss
from numpy.typing import NDArray
from torch import Tensor

from mtcpd_torch.auto.model.aperture import Aperture
from mtcpd_torch.auto.model.grid import Grid, per_grid
from mtcpd_torch.numerics.interpolation import lagrange
from mtcpd_torch.numerics.rows import send

MOST_NODES = 64

_SQUINT_ERROR = {torch.complex64: 3e-4, torch.complex128: 1e-8}
"""What the interpolation may leave. A strong sample is worked on in complex128."""


class Band(NamedTuple):
    """A product of two responses is a polynomial that needs 2Q - 1 nodes."""

    ratios: Tensor  # [Q]
    basis: Tensor  # [Q, K]
    finer: Tensor  # [2Q - 1, Q]: from the Q nodes to those
    finer_basis: Tensor  # [b, 2Q - 1, P]


def aperture_of(grid: Grid) -> Aperture:
    assert grid.aperture is not None
    return grid.aperture


@per_grid
def positions_of(grid: Grid) -> Tensor:
    return send(aperture_of(grid).positions, grid.device)


@per_grid
def band_of(grid: Grid) -> Band:
    aperture = aperture_of(grid)
    size = grid.subcarriers
    real = grid.dtype.to_real()
    count = needed(aperture, size, _SQUINT_ERROR[grid.dtype])
    ratios, basis = (send(x, grid.device) for x in over_band(count, aperture, size))
    finer = send(lagrange(count, leggauss(2 * count - 1)[0]).T.copy(), grid.device)
    finer_basis = send(over_band(2 * count - 1, aperture, size)[1], grid.device)
    return Band(ratios, basis.to(real), finer.to(grid.dtype), grid.pick(finer_basis[None].to(real)))


def squints(grid: Grid) -> bool:
    """Whether the response changes over the band by more than the precision can ignore."""
    return grid.aperture is not None and len(band_of(grid).ratios) > 1


def over_band(count: int, aperture: Aperture, subcarriers: int) -> tuple[NDArray[np.float64], ...]:
    """The ratios `[Q]` and the basis `[Q, K]`, with subcarrier K // 2 at the carrier."""
    middle = (subcarriers - 1) / 2
    offsets = leggauss(count)[0] * subcarriers / 2 + middle - subcarriers // 2
    points = (np.arange(subcarriers) - middle) / (subcarriers / 2)
    return 1 + aperture.squint * offsets, lagrange(count, points)


@lru_cache(maxsize=64)
def needed(aperture: Aperture, subcarriers: int, error: float) -> int:
    """The fewest nodes that leave at most this relative `error` of a wave along the longest axis.

    A phase that reaches x at the band's edge has the Legendre coefficient `x^Q / (2Q - 1)!!` or
    less.
    """
    edges = math.pi / 2 * aperture.squint * subcarriers * abs(aperture.positions[:, 0])
    term = np.ones_like(edges)
    for count in range(1, MOST_NODES + 1):
        term = term * edges / (2 * count - 1)
        if np.mean(term**2) / (2 * count + 1) <= error**2:
            return count
    return MOST_NODES
