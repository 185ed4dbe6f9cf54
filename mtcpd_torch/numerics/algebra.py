"""Complex algebra: powers, Kronecker products and steering vectors."""

from __future__ import annotations

import itertools
import math
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor


def power(x: Tensor) -> Tensor:
    """The squared magnitude of each entry, without the square root that `abs` takes."""
    return torch.addcmul(x.real.square(), x.imag, x.imag)


def energy(x: Tensor, axes: int = 1) -> Tensor:
    """The squared norm over the last `axes` axes."""
    return torch.linalg.vector_norm(planes(x).flatten(-axes), dim=-1).square()


def inner(a: Tensor, b: Tensor, dim: int = -1) -> Tensor:
    """`a^H b` along `dim`. `linalg.vecdot` loses its conjugate under a profiler's dispatch mode."""
    return (a.conj() * b).sum(dim)


def planes(x: Tensor) -> Tensor:
    """Complex `[..., n]` as real `[..., 2 n]`, with each real part before its imaginary one."""
    return torch.view_as_real(x.resolve_conj()).flatten(-2) if x.is_complex() else x


def from_planes(x: Tensor) -> Tensor:
    """Undo `planes`."""
    return torch.view_as_complex(x.contiguous().unflatten(-1, (-1, 2)))


def summed_power(x: Tensor, first: int = 1, last: int | None = None) -> Tensor:
    """The power of `x`, summed over the axes from `first` to `last`. It has no gradient."""
    end, shape = (last or first) + 1, x.shape
    if not x.is_cpu:
        return torch.linalg.vector_norm(x.detach(), dim=tuple(range(first, end))).square_()
    # NumPy needs no temporary for this, and takes half of PyTorch's time.
    array = np.ascontiguousarray(x.numpy(force=True))
    parts = array.reshape(*shape[:first], math.prod(shape[first:end]), math.prod(shape[end:]))
    parts = parts.view(array.real.dtype)
    total = np.einsum("...nk,...nk->...k", parts, parts)
    total = total[..., ::2] + total[..., 1::2] if array.dtype.kind == "c" else total
    return torch.from_numpy(total.reshape(*shape[:first], *shape[end:]))


def kron(slow: Tensor, fast: Tensor) -> Tensor:
    """The Kronecker product of `[..., a]` and `[..., b]`, as `[..., a * b]`."""
    return (slow.unsqueeze(-1) * fast.unsqueeze(-2)).flatten(-2)


@lru_cache(maxsize=256)
def constant(values: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    """A number, or nested tuples of them, as a tensor that is sent to `device` once."""
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=dtype, device=device)


@lru_cache(maxsize=256)
def full(shape: tuple[int, ...], value: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    """A `constant` of some shape. It is shared, so nothing may write to it."""
    with torch.inference_mode(False):
        return constant(value, dtype, device).expand(shape)


@lru_cache(maxsize=64)
def _around(size: int, reach: int, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.arange(-reach, size + reach, device=device).remainder_(size)


def circular_maximum(x: Tensor, reach: int) -> Tensor:
    """The maximum of `x[B, n]` within `reach` places around the circle."""
    wrapped = x.index_select(1, _around(x.shape[1], reach, x.device))
    return wrapped.unfold(1, 2 * reach + 1, 1).amax(2)


def phasors(angles: Tensor, dtype: torch.dtype, sizes: Tensor | None = None) -> Tensor:
    """`sizes * exp(1j angles)`. On a CPU, a cosine and a sine take half the time of one call."""
    if not angles.is_cpu:
        sizes = constant(1.0, angles.dtype, angles.device) if sizes is None else sizes
        return torch.polar(sizes, angles).to(dtype)
    units = torch.complex(angles.cos(), angles.sin())
    return (units if sizes is None else units * sizes).to(dtype)


def steering(frequency: Tensor, positions: Tensor, dtype: torch.dtype) -> Tensor:
    """Unit vectors `[..., size]` of `exp(2j pi frequency[...] positions[size])`."""
    turns = (frequency.unsqueeze(-1) * positions).frac_()
    angle = turns.to(dtype.to_real()).mul_(2 * math.pi)
    return torch.complex(angle.cos(), angle.sin()).mul_(len(positions) ** -0.5)


@lru_cache(maxsize=256)
def fast_length(least: int) -> int:
    """The first length from `least` on with no prime factor above 7, where an FFT is quick."""
    return next(n for n in itertools.count(least) if 210 ** n.bit_length() % n == 0)


def per_sample(x: Tensor, axes: int) -> Tensor:
    """`x[B]` or `x[B, n]` as a tensor of `axes` axes, with the new ones after the first."""
    return x.view(x.shape[0], *[1] * (axes - x.ndim), *x.shape[1:])


def coherence(x: Tensor) -> Tensor:
    """That `[B]` of neighbouring pilots in `x[B, ..., P]`. It is 0 if all delays are alike."""
    products = (x[..., 1:] * x[..., :-1].conj()).flatten(1).sum(1)
    return products.abs() / energy(x.flatten(1)).clamp_min(1e-30)


def scattered(x: Tensor, index: Tensor, size: int) -> Tensor:
    """Zeros `[B, ..., size]` with the entries of `x[B, ..., n]` added at `index[B, n]`."""
    x = x.expand(max(len(x), len(index)), *x.shape[1:])
    zeros = x.new_zeros(*x.shape[:-1], size)
    return zeros.scatter_add_(-1, per_sample(index, x.ndim).expand_as(x), x)


def folded(x: Tensor, window: Tensor, size: int) -> Tensor:
    """The sum `[..., size]` of the segments of `x * window`, whose DFT has every n-th delay."""
    total = x[..., :size] * window[:size]
    for first in range(size, x.shape[-1], size):
        weights = window[first : first + size]
        total[..., : weights.shape[0]].addcmul_(x[..., first : first + size], weights)
    return total
