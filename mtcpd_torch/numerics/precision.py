"""Guards against lost precision: reduced-precision matrix products, and extreme scales."""

from __future__ import annotations

import torch
from torch import Tensor

from mtcpd_torch.numerics.algebra import from_planes, planes


def full_precision(device: torch.device) -> torch.autocast:
    """A context that suspends autocast for the calling thread."""
    return torch.autocast(device.type, enabled=False)


def _rounds_to_tf32(x: Tensor) -> bool:
    if not x.is_cuda or x.dtype not in (torch.complex64, torch.float32):
        return False
    return bool(torch.backends.cuda.matmul.fp32_precision == "tf32")


def matmul(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b` at full precision, whatever the program's TF32 settings, which it leaves alone.

    TF32 keeps three digits, and the stopping rule compares residuals to six. `a` may be real
    where `b` is complex.
    """
    if b.is_complex() and not a.is_complex():
        return from_planes(matmul(a, planes(b)))
    if not _rounds_to_tf32(a):
        return torch.bmm(a, b) if a.ndim == b.ndim == 3 else a @ b
    if a.shape[-2] == 1:
        return (a.mT * b).sum(-2, keepdim=True)
    wide = torch.promote_types(a.dtype, torch.float64)
    return (a.to(wide) @ b.to(wide)).to(a.dtype)


def normalise(x: Tensor) -> tuple[Tensor, Tensor]:
    """Split `x[B, ...]` into a contiguous copy with entries under 1 and its scale `[B]`.

    The scale is a power of two, so no digit is lost.
    """
    pairs = torch.view_as_real(
        x.resolve_neg().resolve_conj().clone(memory_format=torch.contiguous_format)
    )
    flat = pairs.detach().flatten(1)
    peak = torch.maximum(flat.amax(1), -flat.amin(1))
    limits = torch.finfo(peak.dtype)
    scale = peak.clamp(limits.tiny, limits.max / 4).log2().floor().add(1).exp2()
    scaled = pairs.div_(scale.view(-1, *[1] * x.ndim))
    return torch.view_as_complex(scaled), scale
