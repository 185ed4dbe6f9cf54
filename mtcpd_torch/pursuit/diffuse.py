"""A Wiener filter in angle and delay, for what the terms leave of a rich or a strong channel."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from mtcpd_torch.numerics.algebra import power
from mtcpd_torch.numerics.chance import noise_quantile, quiet_level
from mtcpd_torch.observation.grid import Grid

_CONFIDENCE = 0.9995


def _refine(coarse: Tensor, fine: Tensor, terms: float) -> Tensor:
    """Take the finer estimate, a mean power of `terms` entries, where it clearly differs."""
    low, high = (noise_quantile(terms, p) for p in (1 - _CONFIDENCE, _CONFIDENCE))
    return torch.where((fine < low * coarse) | (fine > high * coarse), fine, coarse)


class DiffuseFilter:
    """A fixed linear map from `[B, N * X * Y, observed]` to `[B, N * X * Y, K]`.

    The power of a bin is taken from the widest neighbourhood that the data does not contradict:
    the noise alone, the whole sample, the bin's delay, or the adjacent bins.
    """

    def __init__(self, rest: Tensor, noise_var: Tensor, grid: Grid) -> None:
        self._grid = grid
        filled = len(grid.observed) / grid.subcarriers
        bins = power(self._spectrum(rest)).mean(1) / (filled * noise_var[:, None, None, None])
        taps = bins.mean((1, 2), keepdim=True)
        white = quiet_level(taps.flatten(1), grid.rows)[0][:, None, None, None]
        level = _refine(torch.ones_like(white), white, grid.entries / 2)
        level = _refine(level, taps, grid.rows)
        wide = [axis for axis in (1, 2, 3) if bins.shape[axis] >= 3]
        for axis in wide:
            bins = (bins + bins.roll(1, axis) + bins.roll(-1, axis)) / 3
        level = _refine(level, bins, grid.ports * math.pow(3, len(wide)))
        self._gains = (1 - 1 / level.clamp_min(1))[:, None]
        self.cost = self._gains.flatten(1).mean(1) * grid.entries

    def _spectrum(self, y: Tensor) -> Tensor:
        cubes = self._grid.spread_out(y).unflatten(1, (self._grid.ports, *self._grid.panel))
        return torch.fft.fftn(cubes, dim=(2, 3, 4), norm="ortho")

    def __call__(self, y: Tensor) -> Tensor:
        grid = self._grid
        spectrum = self._spectrum(y) * self._gains
        filtered: Tensor = torch.fft.ifftn(spectrum, dim=(2, 3, 4), norm="ortho")
        if grid.comb > 1:  # between the teeth, only the physical alias belongs
            bins = torch.arange(grid.subcarriers, device=y.device).double() / grid.subcarriers
            window = grid.is_physical(bins) * grid.comb
            between = torch.fft.ifftn(spectrum * window, dim=(2, 3, 4), norm="ortho")
            filtered = between.index_copy(-1, grid.observed, grid.pick(filtered))
        return filtered.flatten(1, 3)
