"""The step that every back end implements, and its result."""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from mtcpd_torch.paper.tensorization import Modes

NEGLIGIBLE = 1e-24
"""A residual with less energy is exhausted. Inputs are scaled to a largest entry near 1."""


def sweeps_on_gram(modes: Modes) -> bool:
    """Whether the frequency factor is free, and the Gram matrix over the antennas the less work."""
    return len(modes[2]) == 1 and math.prod(modes[0] + modes[1]) < 2 * modes[2][0]


class Components(NamedTuple):
    """Rank-1 terms `weights * array (x) frequency`, with unit-norm factors."""

    weights: Tensor  # [B, R], real
    array: Tensor  # [B, R, X * Y]
    frequency: Tensor  # [B, R, K]
    sweeps: Tensor  # [B, R], int64

    @classmethod
    def blank(cls, x: Tensor, count: int) -> Components:
        """`count` terms of weight zero for each slice of `x[B, X, Y, K]`."""
        batch = len(x)
        antennas = x.shape[1] * x.shape[2]
        subcarriers = x.shape[3]
        return cls(
            x.new_zeros(batch, count, dtype=x.dtype.to_real()),
            x.new_full((batch, count, antennas), antennas**-0.5),
            x.new_full((batch, count, subcarriers), subcarriers**-0.5),
            x.new_zeros(batch, count, dtype=torch.int64),
        )


class Kernel(Protocol):
    """A back end. The PyTorch one is the definition; the others are tested against it."""

    def extract(self, x: Tensor, modes: Modes, count: int, max_iter: int, tol: float) -> Components:
        """Take `count` terms out of each slice of `x[B, X, Y, K]`, which stays unchanged.

        Each starts at the residual's largest DFT bin and runs rank-1 ALS over the virtual modes
        until, from the second sweep on, the relative residual falls by less than `tol`.
        """
