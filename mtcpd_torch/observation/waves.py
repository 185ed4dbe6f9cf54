"""The plane waves of a grid, as vectors. What depends on the grid alone is worked out once."""

from __future__ import annotations

import math
from functools import lru_cache

import torch
from torch import Tensor

from mtcpd_torch.numerics.algebra import kron
from mtcpd_torch.observation.grid import Grid

_RUN = 32
"""A tone is built from runs of this length, each a turned copy of the first."""


class Waves:
    """Phases count from the middle of the panel and of the pilots.

    On positions that are symmetric about the middle, all inner products of waves are then real.
    Derivatives are per radian at one standard deviation of the positions.

    Attributes:
        modes: which of X, Y and the delay have an extent, and so a derivative.
        strides: float64 `[modes, 3]`, the change of place for one such radian.
        arrays: `[1 + modes, 1, M]`, the factors that make an array response a unit vector, and
            then those of its derivatives.
        tones: `[1 or 2, 1, K]`, the same for a tone, whose norm is taken on one snapshot's pilots.
    """

    def __init__(self, grid: Grid, dtype: torch.dtype) -> None:
        self._dtype, self._subcarriers = dtype, grid.subcarriers
        x, y, k = grid.positions
        run = k[:_RUN] - k[0]
        rates = torch.block_diag(torch.stack([x, y]), -torch.cat([k[::_RUN], run]))
        self._rates, self._lengths = 2 * math.pi * rates, [len(x), len(k[::_RUN]), len(run)]

        self.modes = [mode for mode in range(3) if grid.spreads[mode] > 0]
        deviations = [math.sqrt(spread) for spread in grid.spreads]
        strides = x.new_tensor([1 / (2 * math.pi * d) if d else 0 for d in deviations])
        self.strides = strides.diag()[self.modes]
        arrays, tones = [x * 0 + 1 + 0j], [k * 0 + 1 + 0j]
        for mode in self.modes:
            arrays += [arrays[0] if mode == 2 else 1j * (x, y)[mode] / deviations[mode]]
            tones += [-1j * k / deviations[mode]] if mode == 2 else []
        self.arrays = (torch.stack(arrays)[:, None] * grid.antennas**-0.5).to(dtype)
        self.tones = (torch.stack(tones)[:, None] * grid.count**-0.5).to(dtype)

    def phasors(self, places: Tensor) -> tuple[Tensor, Tensor]:
        """`exp(2j pi (u x + v y))` `[..., M]` and `exp(-2j pi delay k)` `[..., K]`.

        `places[..., 3]` holds u, v and the delay, in float64.
        """
        angles = places @ self._rates
        turns = torch.complex(angles.cos(), angles.sin()).to(self._dtype)
        array, starts, run = turns.split(self._lengths, -1)
        return array, kron(starts, run)[..., : self._subcarriers]

    def moved(self, places: Tensor, steps: Tensor) -> Tensor:
        """`places[B, R, 3]` after `steps[B, R, modes]`."""
        return torch.baddbmm(places, steps.double(), self.strides.expand(len(places), -1, -1))


waves = lru_cache(maxsize=32)(Waves)
