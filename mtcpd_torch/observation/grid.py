"""Where a sample was measured."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from mtcpd_torch.numerics.algebra import centred, kron, steering

_EARLY = 1 / 16
"""The share of a comb's unambiguous delay range that lies before zero, for timing errors."""


@dataclass(frozen=True, eq=False)
class Grid:
    """Where a sample `[N * X * Y, observed]` was measured.

    `ports` is N: the UE antennas and polarisations, which share each path but not its gain.
    `observed` holds the indices of the observed ones among all `subcarriers`, rising.
    """

    ports: int
    panel: tuple[int, int]
    subcarriers: int
    observed: Tensor

    @property
    def antennas(self) -> int:
        return math.prod(self.panel)

    @property
    def rows(self) -> int:
        return self.ports * self.antennas

    @property
    def entries(self) -> int:
        return self.rows * len(self.observed)

    @property
    def complete(self) -> bool:
        return len(self.observed) == self.subcarriers

    @cached_property
    def positions(self) -> tuple[Tensor, Tensor, Tensor]:
        """The positions along X, Y and the observed subcarriers, each with mean zero."""
        x, y = (centred(size, self.observed.device) for size in self.panel)
        return x, y, self.all_positions[self.observed]

    @cached_property
    def all_positions(self) -> Tensor:
        """The position of every subcarrier, counted from the middle of the observed ones."""
        index = torch.arange(self.subcarriers, dtype=torch.float64, device=self.observed.device)
        return index - index[self.observed].mean()

    @cached_property
    def spreads(self) -> tuple[float, ...]:
        """The variance of each mode's positions, which sets its resolution."""
        return tuple(float(p.square().mean()) for p in self.positions)

    @cached_property
    def comb(self) -> int:
        """The spacing of the pilots if they form a comb, give or take gaps, and otherwise 1."""
        steps = self.observed.diff()
        if len(steps) == 0:
            return self.subcarriers
        usual = int(steps.median())
        return usual if int((steps % usual == 0).sum()) >= 0.75 * len(steps) else 1

    def pick(self, x: Tensor) -> Tensor:
        """The observed subcarriers of `x[..., K]`."""
        return x if self.complete else x.index_select(-1, self.observed)

    def spread_out(self, x: Tensor) -> Tensor:
        """Undo `pick`, with zeros for the other subcarriers."""
        if self.complete:
            return x
        return x.new_zeros(*x.shape[:-1], self.subcarriers).index_copy(-1, self.observed, x)

    def is_physical(self, frequency: Tensor) -> Tensor:
        """Which frequencies along the subcarriers are the causal one among their aliases."""
        return (_EARLY / self.comb - frequency) % 1 < 1 / self.comb

    def delay(self, frequency: Tensor) -> Tensor:
        """The delay, in units of 1 / subcarrier spacing, of a frequency along the subcarriers."""
        return (_EARLY - frequency) % 1 - _EARLY

    def array_response(self, frequencies: Tensor, dtype: torch.dtype) -> Tensor:
        """Unit vectors `[..., X * Y]` for `frequencies[..., 2 or more]`."""
        x, y, _ = self.positions
        return kron(
            steering(frequencies[..., 0], x, dtype), steering(frequencies[..., 1], y, dtype)
        )
