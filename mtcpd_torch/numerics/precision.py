"""Guards against lost precision: reduced-precision matrix products, and extreme scales."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from mtcpd_torch.numerics.algebra import from_planes, planes
from mtcpd_torch.numerics.small import Numbers, bookkeeping

_BITS = {"tf32": 11, "bf16": 8}


def full_precision(device: torch.device) -> torch.autocast:
    """A context that suspends autocast for the calling thread."""
    return torch.autocast(device.type, enabled=False)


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


@bookkeeping
def _power_of_two(xp: Any, highest: Numbers, lowest: Numbers) -> tuple[Numbers, Numbers]:
    limits = xp.finfo(highest.dtype)
    peak = xp.maximum(highest, -lowest).clip(limits.tiny, limits.max / 4)
    scale = peak / xp.frexp(peak)[0]
    return scale, 1 / scale


def normalise(x: Tensor) -> tuple[Tensor, Tensor]:
    """Split `x[B, ...]` into a contiguous copy with entries under 1 and its scale `[B]`.

    The scale is a power of two, so no digit is lost.
    """
    pairs = torch.view_as_real(x.resolve_neg().resolve_conj())
    axes, values = tuple(range(1, pairs.ndim)), pairs.detach()
    scale, factor = _power_of_two(values.amax(axes), values.amin(axes))
    # A product is laid out like its first factor.
    factor = factor.view(-1, *[1] * x.ndim).expand(*x.shape[:-1], 1, 1).contiguous()
    return torch.view_as_complex((factor * pairs).contiguous()), scale
