"""A delay along the subcarriers, in units of 1 / their spacing. All of it is on the host."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy import fft
from numpy.typing import NDArray

from mtcpd_torch.numerics.algebra import fast_length
from mtcpd_torch.numerics.small import host_matmul

Array = NDArray[Any]

_OVERSAMPLING, _NEWTON_STEPS = 4, 3


def best_delay(cross: Array, period: int) -> tuple[Array, Array]:
    """The delay `[...]` that maximises `|c|`, and that `c = sum of cross[k] exp(2j pi delay k)`.

    Subcarriers k count from the middle of `cross[..., K]`. Delays are under half of 1 / `period`.
    """
    size = fast_length(_OVERSAMPLING * cross.shape[-1])
    delays = fft.fftfreq(size)
    rates = 2 * math.pi * centred(cross.shape[-1])
    delay = delays[(abs(fft.ifft(cross, size)) * (abs(delays) <= 0.5 / period)).argmax(-1)]
    for _ in range(_NEWTON_STEPS):
        turned = cross * np.exp(1j * delay[..., None] * rates)
        value, first, second = turned.sum(-1), *(host_matmul(turned, rates**n) for n in (1, 2))
        bend = (value.conj() * second).real - abs(first) ** 2
        step = -(value.conj() * first).imag / np.maximum(bend, 1e-300)
        delay = delay + step.clip(-1 / size, 1 / size)
    return delay, (cross * np.exp(1j * delay[..., None] * rates)).sum(-1)


def centred(size: int) -> Array:
    """The positions of evenly spaced subcarriers or antennas, counted from their middle."""
    return np.arange(size) - (size - 1) / 2


def ramps(delays: Array, subcarriers: int) -> Array:
    """`exp(-2j pi delay k)` as `[..., K]`, for `centred` subcarriers."""
    return np.exp(-2j * math.pi * delays[..., None] * centred(subcarriers))


def taylor(rates: Array, order: int) -> Array:
    """The coefficients `[..., order, n]` of `exp(1j rates[..., n] x)`, highest power first."""
    factors = 1j * rates[..., None, :] / np.arange(1, order)[:, None]
    series = np.concatenate([np.ones_like(factors[..., :1, :]), factors], -2)
    return series.cumprod(-2)[..., ::-1, :]
