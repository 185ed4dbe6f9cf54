"""Small observations, and their waves and noise as dense matrices written from the formulas."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import randn

from mtcpd_torch.auto.model.grid import Grid
from mtcpd_torch.auto.model.layout import Layout
from mtcpd_torch.auto.model.observation import Observation
from mtcpd_torch.auto.model.pattern import pattern_of

K = np.arange(37)
MASKS = {"all": K >= 0, "comb": K % 3 == 1, "uneven": np.random.default_rng(0).random(37) < 0.6}

each_observation = pytest.mark.parametrize(
    ("panel", "mask", "noise"),
    [
        ((3, 2), "all", "white"),
        ((5, 1), "comb", "white"),
        ((1, 1), "uneven", "white"),
        ((2, 3), "uneven", "weights"),
        ((3, 2), "all", "coloured"),
    ],
)


def grid_of(panel, mask, dtype=torch.complex128, **layout):
    pattern = pattern_of(np.atleast_2d(mask))
    size, cpu = len(pattern.columns), torch.device("cpu")
    return Grid(Layout(panel, **layout), (pattern,), size, dtype, cpu).reused()


def observation_of(panel=(3, 2), mask="all", noise="white", backend="torch", y=None):
    """One sample with two ports and unit noise level. Coloured noise has two classes of pilots."""
    grid = grid_of(panel, MASKS[mask])
    shape = (1, 1, 2, grid.antennas, grid.size)
    y = randn(*shape, dtype=grid.dtype) if y is None else y.reshape(shape)
    one = torch.ones(1, dtype=torch.float64)
    x = Observation(y, grid, backend, one, one, math.inf * one, -0.1 * one)
    if noise == "white":
        return x if grid.kind.regular else replace(x, weights=one.expand(1, 1, 1, grid.size))
    weights = (
        0.5 + torch.rand(1, 1, 1, grid.size, generator=torch.Generator().manual_seed(1)).double()
    )
    if noise == "weights":
        return replace(x, weights=weights)
    second, root = torch.arange(grid.size) % 5 == 0, randn(1, 2, grid.antennas, 2).cdouble()
    precision = torch.linalg.inv(root @ root.mH + torch.eye(grid.antennas))
    return replace(
        x, weights=torch.cat([weights * ~second, weights * second], 1), precision=precision
    )


def inverse_covariance(x):
    """`[M P, M P]`, over the entries of one port."""
    antennas, pilots = x.y.shape[3:]
    weights = torch.ones(1, pilots) if x.weights is None else x.weights[0, :, 0]
    precision = torch.eye(antennas)[None] if x.precision is None else x.precision[0]
    parts = zip(precision.cdouble().contiguous(), weights.cdouble(), strict=True)
    return sum(torch.kron(p, w.diag()) for p, w in parts)


def data(x):
    """`[M P, N]`."""
    return x.y[0, 0].flatten(1).T


def atoms_at(places, x, derivatives=True, everywhere=False):
    """The waves at `places[R, 3]` and then each kind of derivative, as columns `[M P, J R]`."""
    sizes, pilots = x.grid.layout.panel, torch.tensor(x.grid.patterns[0].columns).double()
    band = torch.arange(x.grid.subcarriers).double() if everywhere else pilots
    lines = [torch.arange(size).double() - (size - 1) / 2 for size in sizes]
    positions = torch.cartesian_prod(*lines, (pilots[0] + pilots[-1]) / 2 - band)
    waves = torch.exp(2j * math.pi * (positions @ places.T)) / math.sqrt(
        math.prod(sizes) * len(pilots)
    )
    deviations = [line.std(correction=0) for line in (*lines, pilots)]
    slopes = [
        1j * p[:, None] / s * waves for p, s in zip(positions.T, deviations, strict=True) if s
    ]
    return torch.cat([waves, *slopes], 1) if derivatives else waves


def random_places(count, seed=0):
    return torch.rand(
        1, count, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(seed)
    )
