"""Outliers, the pilots whose noise stands above that of the others: spikes or a jammed band."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor

from mtcpd_torch.auto.model.grid import Grid
from mtcpd_torch.auto.model.observation import pilot_powers
from mtcpd_torch.numerics.chance import FALSE_ALARMS, masked_level, noise_quantile
from mtcpd_torch.numerics.interpolation import moving_mean
from mtcpd_torch.numerics.small import Numbers, bookkeeping

_MARGIN = 1.3
"""A smaller rise than this is not worth a weight of its own."""

_NEIGHBOURS = 9
"""So many neighbouring pilots are also tested together."""

_SPIKE = 10.0
"""A pilot with this multiple of the limit of chance is left out of that test."""

_GROSS, _ALIKE = 4.0, 0.65
"""Before any fit, a pilot is set aside if its power is the first times what chance and fading
allow, unless the pilots around it correlate by the second."""

_smoothed = partial(moving_mean, size=_NEIGHBOURS)


def chance_limit(terms: float, tests: int) -> float:
    """The mean power of `terms` entries of unit noise that none of `tests` is likely to reach."""
    return _MARGIN * noise_quantile(terms, 1 - FALSE_ALARMS / tests)


def _pools(powers: Numbers, terms: int, slots: int) -> Iterator[tuple[Numbers, float]]:
    """`powers` alone, then with their neighbours in the band and with the other snapshots.

    Each comes with the limit that chance sets it.
    """
    snapshots = powers.shape[1]
    tests = snapshots * slots
    limit = chance_limit(terms, tests)
    yield powers, limit
    # A spike must not drag its neighbours along.
    excess = (powers.clip(None, limit) - 1) * (powers < _SPIKE * limit)
    along_band = _smoothed(excess)
    yield along_band + 1, chance_limit(terms * _NEIGHBOURS, tests)
    if snapshots > 1:
        for pooled, size in ((excess, snapshots), (along_band, snapshots * _NEIGHBOURS)):
            yield pooled.mean(1)[:, None] + 1, chance_limit(terms * size, tests)


def raised(powers: Tensor, grid: Grid, terms: int) -> Tensor:
    """The noise `[B, T, P]` where it clearly exceeds 1, and exactly 1 elsewhere.

    Each of `powers` is the mean of `terms` entries.
    """
    pools = _pools(torch.where(grid.pilots, powers, 1), terms, grid.kind.slots)
    result = reduce(torch.maximum, (torch.where(x > limit, x, 1) for x, limit in pools))
    return torch.where(grid.pilots, result, 1)


def exceeds_chance(xp: Any, powers: Numbers, terms: int) -> tuple[Numbers]:
    """Whether `[B]` any of `powers` is `raised`, on a regular grid."""
    pools = _pools(powers, terms, powers.shape[2])
    return (reduce(xp.logical_or, [xp.amax(x, (1, 2)) > limit for x, limit in pools]),)


any_raised = bookkeeping(exceeds_chance)


def levelled(scales: Tensor) -> Tensor:
    """`scales[B, T, P]`, raised to the geometric mean nearby wherever most are outliers.

    Inside a jammed band, a subcarrier that looks quiet has only been lucky.
    """
    share = _smoothed((scales > 1).to(scales))
    usual = (_smoothed(scales.log()) / share.clamp_min(0.5)).exp()
    return torch.where(share > 0.5, scales.maximum(usual), scales)


def gross_outliers(y: Tensor, grid: Grid) -> Tensor:
    """The power `[B, T, P]` of `y[B, T, N, A, P]` over its median where that is grossly high.

    It is 1 elsewhere, and where neighbours correlate as in a strong sub-band of the channel.
    """
    powers, rows = pilot_powers(y), y.shape[2] * y.shape[3]
    ratio = powers / masked_level(powers, grid.pilots, rows)[..., None].clamp_min(1e-30)
    high = ratio > _GROSS * chance_limit(rows, grid.kind.slots)
    if high.any():
        products = (y * y.roll(1, 4).conj()).sum((2, 3))
        real, imaginary, total = map(_smoothed, (products.real, products.imag, powers))
        high &= real.hypot(imaginary) < _ALIKE * total
    return torch.where(high, ratio, 1)
