"""Splitting each physical mode into virtual ones."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from mtcpd_torch.calling.inputs import is_count
from mtcpd_torch.numerics.algebra import energy, power

Tensorization = str | Sequence[Sequence[int]]

Modes = tuple[tuple[int, ...], ...]
"""The virtual sizes of each physical mode (X, Y, K). A mode with one size is free."""


def prime_factors(size: int) -> tuple[int, ...]:
    """The primes of `size`, smallest first; `(1,)` for 1."""
    for prime in range(2, math.isqrt(size) + 1):
        if size % prime == 0:
            return (prime, *prime_factors(size // prime))
    return (size,)


def resolve_modes(tensorization: Tensorization, shape: Sequence[int]) -> Modes:
    """Check a tensorization against the physical sizes, and spell it out."""
    usage = "use 'prime', 'none' or the sizes of each mode, such as ((2, 4), (8,), (8, 8, 8))"
    if isinstance(tensorization, str):
        if tensorization not in ("prime", "none"):
            raise ValueError(f"unknown tensorization {tensorization!r}; {usage}")
        return tuple(prime_factors(n) if tensorization == "prime" else (n,) for n in shape)
    try:
        modes = tuple(tuple(sizes) for sizes in tensorization)
    except TypeError:
        raise TypeError(f"cannot read tensorization {tensorization!r}; {usage}") from None
    if len(modes) != len(shape):
        raise ValueError(f"tensorization has {len(modes)} modes, not {len(shape)}; {usage}")
    for name, sizes, size in zip("XYK", modes, shape, strict=True):
        if not sizes or not all(map(is_count, sizes)) or math.prod(sizes) != size:
            raise ValueError(
                f"tensorization {sizes} does not fit mode {name}; "
                f"give positive whole numbers whose product is {size}"
            )
    return tuple(tuple(map(int, sizes)) for sizes in modes)


def split(vector: Tensor, sizes: Sequence[int]) -> tuple[Tensor, ...]:
    """Undo `kron`: the unit factors `[..., size]` of a unit vector `[..., prod(sizes)]`."""
    if len(sizes) == 1:
        return (vector,)
    # Each factor is, up to scale, the line through the largest entry along its own mode.
    pivot = power(vector).argmax(-1, keepdim=True)
    factors: list[Tensor] = []
    stride, phase = vector.shape[-1], vector.gather(-1, pivot).sgn()
    for size in sizes:
        stride //= size
        steps = torch.arange(size, device=vector.device) - pivot // stride % size
        line = vector.gather(-1, pivot + steps * stride)
        line = line * energy(line).rsqrt().unsqueeze(-1)
        factors.append(line * phase.conj() if factors else line)
    return tuple(factors)
