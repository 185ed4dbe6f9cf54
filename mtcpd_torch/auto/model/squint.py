"""Beam squint: the response changes over the band, and is interpolated between Q frequencies.

    response(k) = sum over q of basis[q, k] * response at ratios[q] times the carrier

The basis is Lagrange's, on Gauss-Legendre nodes. Without squint, Q is 1.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from mtcpd_torch.auto.model.aperture import Aperture

MOST_NODES = 64


class Nodes(NamedTuple):
    ratios: NDArray[np.float64]  # [Q]
    basis: NDArray[np.float64]  # [Q, K]


def lagrange(count: int, x: NDArray[np.float64]) -> NDArray[np.float64]:
    """The basis `[count, n]` at the points `x[n]` from -1 to 1."""
    at_nodes, at_points = (legendre.legvander(p, count - 1) for p in (nodes_of(count), x))
    return np.linalg.solve(at_nodes.T, at_points.T).astype(float)


def nodes_of(count: int) -> NDArray[np.float64]:
    return legendre.leggauss(count)[0]


def over_band(count: int, aperture: Aperture, subcarriers: int) -> Nodes:
    """So many nodes over a band whose subcarrier K // 2 is at the carrier."""
    middle = (subcarriers - 1) / 2
    offsets = nodes_of(count) * subcarriers / 2 + middle - subcarriers // 2
    points = (np.arange(subcarriers) - middle) / (subcarriers / 2)
    return Nodes(1 + aperture.squint * offsets, lagrange(count, points))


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
