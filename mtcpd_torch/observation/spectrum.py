"""Power over beams and delays, for any pilots and any noise."""

from __future__ import annotations

import math
from functools import lru_cache, reduce

import torch
from torch import Tensor

from mtcpd_torch.numerics.algebra import steering, summed_power
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.observation.grid import Grid
from mtcpd_torch.observation.model import Observation

Shift = tuple[int, int, int]
"""How far a DFT grid is moved along X, Y and the delay, in half bins."""

_DENSE = 32
"""Up to this many antennas, one product forms the beams sooner than one per axis."""


class Lattice:
    """A DFT grid over the panel and the delays.

    Attributes:
        directions: float64 `[X * Y, 2]`, the beams' frequencies along X and Y.
        delays: float64 `[D]`.
        beams: `[X * Y, M]`, their unit array responses.
    """

    def __init__(self, grid: Grid, dtype: torch.dtype, shift: Shift = (0, 0, 0)) -> None:
        self._grid, device = grid, grid.pilots.device
        indices = [torch.arange(size, device=device) for size in (*grid.panel, grid.bins)]
        x, y, self.delays = (
            (index.double() + half / 2 * (spread > 0)) / len(index)
            for index, half, spread in zip(indices, shift, grid.spreads, strict=True)
        )
        self.directions = torch.cartesian_prod(x, y)
        axes = [steering(x, indices[0], dtype), steering(y, indices[1], dtype)]
        self.beams = reduce(torch.kron, axes)
        whole = grid.antennas <= _DENSE or 1 in grid.panel
        self._probes = [beams.conj_physical() for beams in ([self.beams] if whole else axes)]
        self._probes[0] = self._probes[0] * grid.count**-0.5
        turn = steering(self.delays[0], grid.columns, dtype) * math.sqrt(len(grid.columns))
        self._turn = turn if shift[2] else None

    def transform(self, weighed: Tensor) -> Tensor:
        """The inner products `[B, T, N, X * Y, D]` of its waves with `[B, T, N, M, observed]`."""
        x, faster = weighed, weighed.shape[3] * weighed.shape[4]
        for probes in self._probes:
            faster //= len(probes)
            x = x.reshape(-1, len(probes), faster)
            x = matmul(probes.expand(len(x), -1, -1), x)
        x = x.view(weighed.shape)
        x = self._grid.spread_out(x if self._turn is None else x.mul_(self._turn))
        return torch.fft.ifft(x, self._grid.bins, norm="forward")

    def heights(self, bins: Tensor, observation: Observation) -> Tensor:
        """The energy `[B, X * Y, D]` that each wave would take from the data, given `transform`."""
        if observation.weights is None:
            return summed_power(bins.flatten(1, 2))
        norms = observation.norms(self.beams.expand(len(bins), -1, -1)).clamp_min(1e-12)
        groups = summed_power(bins.reshape(len(bins) * norms.shape[1], -1, *bins.shape[3:]))
        return groups.unflatten(0, norms.shape[:2]).div_(norms[..., None]).sum(1)


lattice = lru_cache(maxsize=64)(Lattice)


def spectrum(weighed: Tensor, observation: Observation) -> Tensor:
    """`Lattice.heights` of the data `weighed[B, T, N, M, observed]`, after `Observation.weigh`."""
    unshifted = lattice(observation.grid, weighed.dtype)
    return unshifted.heights(unshifted.transform(weighed), observation)
