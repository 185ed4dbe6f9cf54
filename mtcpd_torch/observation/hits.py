"""Subcarriers whose noise stands above that of the others: spikes, garbage, a jammed sub-band."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import reduce

import torch
from torch import Tensor

from mtcpd_torch.numerics.algebra import power
from mtcpd_torch.numerics.chance import noise_quantile

_FALSE_ALARMS = 1e-3
"""Per sample and neighbourhood."""

_MARGIN = 1.3
"""A smaller rise than this is not worth a weight of its own."""

_NEIGHBOURS, _SPIKE = 9, 10.0
"""The pilots tested together, and how far beyond chance one is left out of that."""

_SMOOTH = 0.2
"""Noise leaves more than this share of its energy after it is continued from its neighbours."""


def chance_limit(terms: float, tests: int) -> float:
    """The mean power of `terms` entries of unit noise that none of `tests` is likely to reach."""
    return _MARGIN * noise_quantile(terms, 1 - _FALSE_ALARMS / tests)


def _smoothed(x: Tensor) -> Tensor:
    pad = _NEIGHBOURS // 2
    return torch.nn.functional.avg_pool1d(x, _NEIGHBOURS, 1, pad)


def _pools(powers: Tensor, terms: int) -> Iterator[tuple[Tensor, float]]:
    """`powers` alone, then with their neighbours in the band and with the other snapshots.

    Each comes with the limit that chance sets it.
    """
    tests, snapshots = powers[0].numel(), powers.shape[1]
    limit = chance_limit(terms, tests)
    yield powers, limit
    # A spike must not drag its neighbours along.
    excess = (powers.clamp_max(limit) - 1) * (powers < _SPIKE * limit)
    along_band = _smoothed(excess)
    yield along_band + 1, chance_limit(terms * _NEIGHBOURS, tests)
    if snapshots > 1:
        for pooled, size in ((excess, snapshots), (along_band, snapshots * _NEIGHBOURS)):
            yield pooled.mean(1, keepdim=True) + 1, chance_limit(terms * size, tests)


def raised(powers: Tensor, pilots: Tensor, terms: int) -> Tensor:
    """The noise `[B, T, observed]` where it clearly exceeds 1, and exactly 1 elsewhere.

    Each of `powers` is the mean of `terms` entries. `pilots` is `[G, observed]`.
    """
    pools = _pools(torch.where(pilots, powers, 1), terms)
    result = reduce(torch.maximum, (torch.where(x > limit, x, 1) for x, limit in pools))
    return torch.where(pilots, result, 1)


def any_raised(powers: Tensor, terms: int) -> Tensor:
    """Whether `[B]` any is `raised`, where all are pilots."""
    return reduce(torch.logical_or, (x.amax((1, 2)) > limit for x, limit in _pools(powers, terms)))


def levelled(scales: Tensor) -> Tensor:
    """`scales[B, T, observed]`, raised to the geometric mean nearby wherever most were hit.

    Inside a jammed band, a subcarrier that looks quiet has only been lucky.
    """
    share = _smoothed((scales > 1).to(scales))
    usual = (_smoothed(scales.log()) / share.clamp_min(0.5)).exp()
    return torch.where(share > 0.5, scales.maximum(usual), scales)


def roughness(y: Tensor, turned: bool = False) -> Tensor:
    """A bound `[B, T, observed]` on the noise of `y[B, T, rows, observed]`, summed over the rows.

    It is the error of continuing the data from the better side: `y[k] - c y[k - 1]`, with the c
    of the step before. If `turned`, c is that of this very step.
    """

    def onward(y: Tensor) -> Tensor:
        sizes = power(y[..., :-1]).sum(2).clamp_min(1e-30)
        ratios = (y[..., 1:] * y[..., :-1].conj()).sum(2) / sizes
        ratios = ratios[..., 1:] if turned else ratios[..., :-1]
        errors = power(y[..., 2:] - ratios[:, :, None] * y[..., 1:-1]).sum(2)
        return torch.nn.functional.pad(errors, (2, 0), value=math.inf)

    return onward(y).minimum(onward(y.flip(-1)).flip(-1))


def smooth_run(y: Tensor, energies: Tensor) -> Tensor:
    """Where `[B, T, observed]` three pilots in a row are too smooth for noise of `energies`."""
    smooth = (roughness(y) < _SMOOTH * energies).to(energies)
    runs = -torch.nn.functional.max_pool1d(-smooth, 3, 1, 1)
    return torch.nn.functional.max_pool1d(runs, 3, 1, 1) > 0
