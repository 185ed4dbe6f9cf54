"""The fused GPU back end: one Triton program per slice. The FFTs stay in PyTorch."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import torch
import triton
from torch import Tensor

from mtcpd_torch.kernels.interface import NEGLIGIBLE, Components, sweeps_on_gram
from mtcpd_torch.kernels.triton.als import fit_component, locate_peak
from mtcpd_torch.numerics.algebra import energy
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.paper.tensorization import Modes

__all__ = ["extract"]

DEVICES = ("cuda", "cpu") if triton.knobs.runtime.interpret else ("cuda",)

_MOST_ENTRIES = 2**29
"""Indices within a slice have 32 bits."""


def compile_options(dtype: torch.dtype) -> dict[str, int]:
    """Left to itself, the assembler would spill a few values to save registers."""
    return {"num_warps": 4, "maxnreg": 96 if dtype == torch.complex64 else 168}


class _Plan:
    """The layout of both sides' tails for one tensorization, and the start that a DFT bin gives."""

    def __init__(self, modes: Modes, device: torch.device) -> None:
        nx, ny, size = map(math.prod, modes)
        sides = [[n for n in side if n > 1] or [1] for side in (modes[0] + modes[1], modes[2])]
        # Up to scale, a steering vector's tails are its first entries.
        m, k = (
            torch.cat([torch.arange(math.prod(side[i:]), device=device) for i in range(len(side))])
            for side in sides
        )
        self.levels = [len(side) for side in sides]
        self.widths = [len(m), len(m) + len(k)]
        self.sizes = m.new_tensor(sides[0] + sides[1], dtype=torch.int32)
        self._shape, self._strides = m.new_tensor([[nx, ny, size], [ny * size, size, 1]])
        positions = torch.block_diag(torch.stack([m // ny, m % ny]), k).double()
        self._rates = 2 * math.pi * positions / self._shape[:, None]
        self._norms = self._rates.new_full((len(m) + len(k),), size**-0.5)
        self._norms[: len(m)] = (nx * ny) ** -0.5

    def start(self, peaks: Tensor, dtype: torch.dtype) -> Tensor:
        """The tails `[B, width]` of the bins with the flat indices `peaks[B]`."""
        bins = peaks[:, None] // self._strides % self._shape
        return torch.polar(self._norms, bins.double() @ self._rates).to(dtype)


_plan = lru_cache(maxsize=16)(_Plan)


def _launch(kernel: Any, *arguments: Any, **constants: Any) -> None:
    """One program per row of the first argument, on its device."""
    first = arguments[0]
    real = (
        torch.view_as_real(a) if torch.is_tensor(a) and a.is_complex() else a for a in arguments
    )
    with torch.cuda.device(first.device.index if first.is_cuda else -1):
        kernel[(len(first),)](*real, **constants, **compile_options(first.dtype))


def extract(x: Tensor, modes: Modes, count: int, max_iter: int, tol: float) -> Components:
    """See `Kernel.extract`. The host never waits for the device."""
    if x[0].numel() > _MOST_ENTRIES:
        raise ValueError("backend 'triton' cannot index a slice this large; use backend='torch'")
    residual = x.flatten(1, 2).clone(memory_format=torch.contiguous_format)
    batch, antennas, subcarriers = residual.shape
    plan = _plan(modes, x.device)
    spectrum = torch.fft.fftn(x, dim=(1, 2, 3)).contiguous()
    energies = energy(residual).sum(1, dtype=torch.float64)
    limits = torch.stack([energies.new_full((), limit) for limit in (tol, NEGLIGIBLE)])
    scratch = x.new_empty(batch, 2, antennas + subcarriers)
    on_gram = sweeps_on_gram(modes)
    sizes = (antennas, subcarriers, *plan.levels, *plan.widths, min(max_iter, 2**31 - 1))

    found = Components.blank(x, count)
    weight, array, frequency, sweeps = (part[:, 0] for part in Components.blank(x, 1))
    peaks = torch.empty_like(sweeps)
    for r in range(count):
        beams = torch.fft.fft2(array.unflatten(1, x.shape[1:3])).contiguous()
        taps = torch.fft.fft(frequency).contiguous()
        _launch(locate_peak, spectrum, weight, beams, taps, peaks, antennas, subcarriers)
        tails, gram = plan.start(peaks, x.dtype), residual
        if on_gram:
            gram = matmul(residual, residual.mH)
        state = (residual, gram, tails, scratch, energies, weight, sweeps, limits, plan.sizes)
        _launch(fit_component, *state, *sizes, GRAM=on_gram)
        array = tails[:, :antennas]
        frequency = tails.narrow(1, plan.widths[0], subcarriers)
        for store, part in zip(found, (weight, array, frequency, sweeps), strict=True):
            store[:, r] = part
    return found
