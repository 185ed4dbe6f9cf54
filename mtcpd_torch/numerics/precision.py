"""Guards against lost precision: reduced-precision matrix products, and extreme scales."""

from __future__ import annotations

import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mtcpd_torch.numerics.algebra import from_planes, planes
from mtcpd_torch.numerics.batching import is_tracked
from mtcpd_torch.numerics.small import Numbers, bookkeeping

_BITS = {"tf32": 11, "bf16": 8}


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """A context that suspends autocast for the calling thread."""
    active = torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if active else nullcontext()


def _kept_bits(x: Tensor) -> int:
    """The significant bits that the program's settings leave a product's factors, or 0 for all."""
    if x.dtype not in (torch.complex64, torch.float32):
        return 0
    if x.is_cuda:
        return _BITS.get(torch.backends.cuda.matmul.fp32_precision, 0)
    settings: Any = torch.backends.mkldnn
    return 0 if x.is_complex() else _BITS.get(settings.matmul.fp32_precision, 0)


def _pieces(x: Tensor, bits: int) -> list[Tensor]:
    """Terms of `bits` significant bits, largest first, whose sum is `x` (Veltkamp's splitting)."""
    rest, pieces = x.detach(), []
    for _ in range(math.ceil(22 / bits) - 1):
        large = rest * (2.0 ** (24 - bits) + 1)
        pieces.append(large - (large - rest))
        rest = rest - pieces[-1]
    return [pieces[0] + (x - x.detach()), *pieces[1:], rest]


def matmul(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b` at full precision, whatever the program's settings, which it leaves alone.

    TF32 keeps three digits and bfloat16 two, where the estimators need six. The factors are then
    split into pieces that lose nothing. `a` may be real where `b` is complex.
    """
    if b.is_complex() and not a.is_complex():
        return from_planes(matmul(a, planes(b)))
    bits = _kept_bits(a)
    if not bits:
        return torch.bmm(a, b) if a.ndim == b.ndim == 3 and len(a) == len(b) else a @ b
    if a.shape[-2] == 1:
        return (a.mT * b).sum(-2, keepdim=True)
    left, right = _pieces(a, bits), _pieces(b, bits)
    products = [x @ y for i, x in enumerate(left) for y in right[: len(right) - i]]
    return sum(products[:0:-1], products[0].new_zeros(())) + products[0]


def minus_product(c: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """`c - a @ b` for three batches of matrices, at the precision of `matmul`."""
    return c - matmul(a, b) if _kept_bits(a) else torch.baddbmm(c, a, b, alpha=-1)


def scaled(x: Tensor, factor: Tensor, out: Tensor | None = None) -> Tensor:
    """The complex `x[B, ...]` times the real `factor[B]`, contiguous or written to `out`."""
    shape = (-1,) + (1,) * (x.ndim - 1)
    if is_tracked(x):
        product = torch.view_as_complex(torch.view_as_real(x) * factor.view(*shape, 1))
        return product.contiguous() if out is None else out.copy_(product)
    if x.is_cpu:  # NumPy starts sooner, and leaves the result in this core's cache
        array = x.numpy()
        result = np.empty(array.shape, array.dtype) if out is None else out.numpy()
        if array.strides[-1] == result.strides[-1] == array.itemsize:
            pairs = [z.view(z.real.dtype) for z in (array, result)]
            with np.errstate(all="ignore"):
                np.multiply(pairs[0], factor.numpy().reshape(shape), pairs[1])
            return torch.from_numpy(result) if out is None else out
    out = x.new_empty(x.shape) if out is None else out
    torch.mul(torch.view_as_real(x), factor.view(*shape, 1), out=torch.view_as_real(out))
    return out


@bookkeeping
def _power_of_two(xp: Any, pairs: Numbers) -> tuple[Numbers, Numbers]:
    axes, limits = tuple(range(1, pairs.ndim)), xp.finfo(pairs.dtype)
    if xp is np:  # its norm would make a copy
        peak = np.maximum(pairs.max(axes), -pairs.min(axes))
    else:
        peak = torch.linalg.vector_norm(pairs, math.inf, axes)
    peak = peak.clip(limits.tiny, limits.max / 4) + 0 * peak
    scale = peak / xp.frexp(peak)[0]
    return scale, scale**-1


def normalise(x: Tensor) -> tuple[Tensor, Tensor]:
    """Split `x[B, ...]` into a contiguous copy with entries under 1 and its scale `[B]`.

    The scale is a power of two, so no digit is lost. It is NaN if any entry is not finite.
    """
    x = x.resolve_neg().resolve_conj()
    scale, factor = _power_of_two(torch.view_as_real(x.detach()))
    return scaled(x, factor), scale
