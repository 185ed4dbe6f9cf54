"""The two steps that every back end implements, and what they exchange."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from mtcpd_torch.observation.grid import Grid
from mtcpd_torch.paper.tensorization import Modes

NEGLIGIBLE = 1e-24
"""A residual with less energy is exhausted. Inputs are scaled to a largest entry near 1."""

MAX_STEP = 0.9
"""The longest Newton step, in radians at one standard deviation of the positions: half a bin."""


class Components(NamedTuple):
    """Rank-1 terms `weights * array (x) frequency`, with unit-norm factors."""

    weights: Tensor  # [B, R], real
    array: Tensor  # [B, R, X * Y]
    frequency: Tensor  # [B, R, K]
    sweeps: Tensor  # [B, R], int64

    @classmethod
    def blank(cls, x: Tensor, count: int) -> Components:
        """`count` terms of weight zero for each slice of `x[B, X, Y, K]`."""
        batch, antennas, subcarriers = len(x), x.shape[1] * x.shape[2], x.shape[3]
        return cls(
            x.new_zeros(batch, count, dtype=x.dtype.to_real()),
            x.new_full((batch, count, antennas), antennas**-0.5),
            x.new_full((batch, count, subcarriers), subcarriers**-0.5),
            x.new_zeros(batch, count, dtype=torch.int64),
        )


class Waves(NamedTuple):
    """Terms `spatial (x) steering(frequencies[2])`. An empty place has `spatial` zero.

    Unless a term is `free`, `spatial` is one gain per port times the array's response to
    `frequencies[:2]`.
    """

    frequencies: Tensor  # [B, R, 3], float64, in cycles per element along X, Y and K
    spatial: Tensor  # [B, R, N * X * Y]
    free: Tensor  # [B, R], bool

    @classmethod
    def blank(cls, y: Tensor, count: int) -> Waves:
        """`count` empty places for each sample of `y[B, N * X * Y, observed]`."""
        return cls(
            y.new_zeros(len(y), count, 3, dtype=torch.float64),
            y.new_zeros(len(y), count, y.shape[1]),
            y.new_zeros(len(y), count, dtype=torch.bool),
        )


class Kernel(Protocol):
    """A back end. The PyTorch one is the definition; the others are tested against it."""

    def extract(self, x: Tensor, modes: Modes, count: int, max_iter: int, tol: float) -> Components:
        """Take `count` terms out of each slice of `x[B, X, Y, K]`, which stays unchanged.

        Each starts at the residual's largest DFT bin and runs rank-1 ALS over the virtual modes
        until, from the second sweep on, the relative residual falls by less than `tol`.
        """

    def refit(
        self, residual: Tensor, waves: Waves, grid: Grid, sweeps: Tensor, floor: Tensor
    ) -> None:
        """Fit each term in turn to `residual[B, N * X * Y, observed]` plus itself, in place.

        A term gets `sweeps[B, R]` sweeps of one Newton step per mode (none leaves it alone), and
        is emptied if its energy ends at or under `floor[B, R]`. All tensors are contiguous.
        """
