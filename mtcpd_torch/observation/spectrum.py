"""Power over beams and delays, for any pilots and any noise."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from mtcpd_torch.numerics.algebra import summed_power
from mtcpd_torch.numerics.batching import in_pieces
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.observation.grid import Grid
from mtcpd_torch.observation.model import Observation

Shift = tuple[int, int, int]
"""How far a DFT grid is moved along X, Y and the delay, in half bins."""


def beam_places(grid: Grid, shift: Shift = (0, 0, 0)) -> tuple[Tensor, Tensor, Tensor]:
    """The float64 frequencies `[X]` and `[Y]`, and the delays `[D]`, of a DFT grid."""
    sizes, device = (*grid.panel, grid.bins), grid.pilots.device
    x, y, delays = (
        (torch.arange(size, dtype=torch.float64, device=device) + half / 2 * (spread > 0)) / size
        for size, half, spread in zip(sizes, shift, grid.spreads, strict=True)
    )
    return x, y, delays


def beams(grid: Grid, dtype: torch.dtype, shift: Shift = (0, 0, 0)) -> Tensor:
    """The unit array responses `[X * Y, M]` of a DFT grid."""
    x, y, _ = beam_places(grid, shift)
    return grid.array_response(torch.cartesian_prod(x, y), dtype)


def spectrum(weighed: Tensor, observation: Observation, shift: Shift = (0, 0, 0)) -> Tensor:
    """The energy `[B, X * Y, D]` that one plane wave would take from the data at each DFT bin.

    `weighed[B, T, N, M, observed]` is the data after `Observation.weigh`.
    """
    grid, dtype = observation.grid, weighed.dtype
    arrays = beams(grid, dtype, shift)
    probes = arrays.conj_physical() / math.sqrt(grid.count)
    turn = grid.tones(-beam_places(grid, shift)[2][0], dtype) * math.sqrt(grid.count)

    def transform(x: Tensor, scales: Tensor | None = None) -> Tensor:
        x = matmul(probes, x)
        if scales is not None:
            x = x * scales[:, :, None, :, None]
        x = grid.spread_out(x)
        taps = torch.fft.ifft(x.mul_(turn) if shift[2] else x, grid.bins, norm="forward")
        return summed_power(taps.flatten(1, 2))

    if observation.weights is None:
        return in_pieces(transform, weighed)
    norms = observation.norms(arrays.expand(len(weighed), -1, -1))
    return in_pieces(transform, weighed, norms.clamp_min(1e-12).rsqrt())
