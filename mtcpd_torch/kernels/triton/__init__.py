"""The fused GPU back end: one Triton program per slice. Starts and deflation stay in PyTorch."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
import triton
from torch import Tensor

from mtcpd_torch.kernels.interface import NEGLIGIBLE, Components
from mtcpd_torch.kernels.torch.als import deflate, dft_start, slice_energy
from mtcpd_torch.kernels.triton.als import fit_component
from mtcpd_torch.paper.tensorization import Modes

__all__ = ["extract"]

DEVICES = ("cuda", "cpu") if triton.knobs.runtime.interpret else ("cuda",)

_TILE_ENTRIES = 2048
_ENTRIES_PER_WARP = 256


def _tiling(rows: int, columns: int) -> dict[str, int]:
    """Enough warps that a tile of the residual stays in registers."""
    tile = min(max(_TILE_ENTRIES // columns, 1), rows)
    return {"TILE": tile, "num_warps": min(max(tile * columns // _ENTRIES_PER_WARP, 1), 16)}


def als_constants(modes: Modes) -> dict[str, Any]:
    """The compile-time arguments of `fit_component`."""

    def side(name: str, sizes: Sequence[int]) -> dict[str, tuple[int, ...]]:
        sizes = tuple(size for size in sizes if size > 1) or (1,)
        faster = tuple(math.prod(sizes[i + 1 :]) for i in range(len(sizes)))
        return {f"{name}_SIZES": sizes, f"{name}_FASTER": faster}

    rows, columns = math.prod(modes[0] + modes[1]), math.prod(modes[2])
    sides = side("ARRAY", modes[0] + modes[1]) | side("FREQUENCY", modes[2])
    return {"M": rows, "K": columns, **sides, **_tiling(rows, columns)}


def _launch(kernel: Any, *arguments: Any, **constants: Any) -> None:
    """One program per row of the first argument, on its device."""
    first = arguments[0]
    real = (
        torch.view_as_real(a) if torch.is_tensor(a) and a.is_complex() else a for a in arguments
    )
    with torch.cuda.device(first.device.index if first.is_cuda else -1):
        kernel[(len(first),)](*real, **constants)


def extract(x: Tensor, modes: Modes, count: int, max_iter: int, tol: float) -> Components:
    """See `Kernel.extract`. The host never waits for the device."""
    found, constants = Components.blank(x, count), als_constants(modes)
    residual = x.clone(memory_format=torch.contiguous_format)
    limits = torch.tensor([tol, NEGLIGIBLE], dtype=torch.float64, device=x.device)
    weight, _, _, sweeps = (part[:, 0] for part in Components.blank(x, 1))
    for r in range(count):
        array, frequency = dft_start(residual)
        inputs, outputs = (
            (residual, slice_energy(residual), limits),
            (array, frequency, weight, sweeps),
        )
        _launch(fit_component, *inputs, *outputs, max_iter, **constants)
        for store, part in zip(found, (weight, array, frequency, sweeps), strict=True):
            store[:, r] = part
        deflate(residual, weight, array, frequency)
    return found
