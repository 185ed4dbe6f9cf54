"""The sequences of 3GPP TS 38.211, section 5.2."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from mtcpd_torch.srs.tables import PHASES

_SKIPPED = 1600
"""The Gold sequence starts after so many steps of its registers."""


@lru_cache(maxsize=256)
def gold(seed: int, length: int) -> tuple[int, ...]:
    """The pseudo-random bits c(0) to c(`length` - 1) of section 5.2.1."""
    first, second, bits = 1, seed, []
    for _ in range(_SKIPPED + length):  # bit i of a register is x(n + i)
        bits.append((first ^ second) & 1)
        first = first >> 1 | ((first ^ first >> 3) & 1) << 30
        second = second >> 1 | ((second ^ second >> 1 ^ second >> 2 ^ second >> 3) & 1) << 30
    return tuple(bits[_SKIPPED:])


def base_sequence(group: int, number: int, length: int) -> NDArray[np.complex128]:
    """The low-PAPR sequence `[length]` of section 5.2.2, with u = `group` and v = `number`."""
    if length in PHASES:
        return np.exp(0.25j * np.pi * (2 * np.array(list(PHASES[length][group]), int) - 3))
    prime = next(
        n for n in range(length - 1, 1, -1) if all(n % d for d in range(2, math.isqrt(n) + 1))
    )
    twice = 2 * prime * (group + 1) // 31
    root = (twice + 1) // 2 + number * (-1) ** twice
    i = np.arange(length) % prime
    return np.exp(-1j * np.pi * (root * i * (i + 1) % (2 * prime)) / prime)
