"""Complex algebra: powers, Kronecker products and steering vectors."""

from __future__ import annotations

import math

import torch
from torch import Tensor


def power(x: Tensor) -> Tensor:
    """The squared magnitude of each entry, without the square root that `abs` takes."""
    return torch.addcmul(x.real.square(), x.imag, x.imag)


def energy(x: Tensor, axes: int = 1) -> Tensor:
    """The squared norm over the last `axes` axes."""
    return torch.linalg.vector_norm(planes(x).flatten(-axes), dim=-1).square()


def planes(x: Tensor) -> Tensor:
    """Complex `[..., n]` as real `[..., 2 n]`, with each real part before its imaginary one."""
    return torch.view_as_real(x.resolve_conj()).flatten(-2) if x.is_complex() else x


def from_planes(x: Tensor) -> Tensor:
    """Undo `planes`."""
    return torch.view_as_complex(x.contiguous().unflatten(-1, (-1, 2)))


def summed_power(x: Tensor) -> Tensor:
    """The power of `x[B, n, ...]`, summed over `n`."""
    pairs = torch.view_as_real(x)
    if x.shape[1] > 4:
        total = pairs.square().sum(1)
    else:  # a reduction over a short axis is slow
        total = pairs[:, 0].square()
        for part in pairs.unbind(1)[1:]:
            total.addcmul_(part, part)
    return total[..., 0] + total[..., 1]


def kron(slow: Tensor, fast: Tensor) -> Tensor:
    """The Kronecker product of `[..., a]` and `[..., b]`, as `[..., a * b]`."""
    return (slow.unsqueeze(-1) * fast.unsqueeze(-2)).flatten(-2)


def centred(size: int, device: torch.device) -> Tensor:
    """The float64 positions `[size]` of a uniform line, counted from its middle."""
    return torch.arange(size, dtype=torch.float64, device=device) - (size - 1) / 2


def steering(frequency: Tensor, positions: Tensor, dtype: torch.dtype) -> Tensor:
    """Unit vectors `[..., size]` of `exp(2j pi frequency[...] positions[size])`."""
    turns = (frequency.unsqueeze(-1) * positions).frac_()
    angle = turns.to(dtype.to_real()).mul_(2 * math.pi)
    return torch.complex(angle.cos(), angle.sin()).mul_(len(positions) ** -0.5)
