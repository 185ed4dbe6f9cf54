"""What pure noise does by chance: its quantiles, its floor and its highest peaks."""

from __future__ import annotations

import math
from functools import cache, lru_cache
from statistics import NormalDist
from typing import Any, TypeVar

import torch
from torch import Tensor

from mtcpd_torch.numerics.small import Numbers, bookkeeping, ordered

Count = TypeVar("Count", float, Tensor)

FALSE_ALARMS = 1e-3
"""The chance, per sample, that a test takes noise for something."""

_START = 0.2
"""The quantile of the bins from which the search for the floor starts."""

_CUT = 0.98
"""Bins above this quantile of pure noise count as signal."""

_MANY = 16
"""Means of so many powers scatter little, and their floor is found in fewer steps."""


_normal_quantile = lru_cache(maxsize=256)(NormalDist().inv_cdf)


def noise_quantile(terms: Count, probability: float) -> Count:
    """A quantile of the mean power of `terms` unit complex Gaussians (Wilson and Hilferty)."""
    deviation = _normal_quantile(probability) / (3 * terms**0.5)
    return (1 - 1 / (9 * terms) + deviation) ** 3


def median(x: Numbers, axis: int) -> Numbers:
    """The lower median, with its axis kept. `Tensor.median` is not deterministic on CUDA."""
    middle = (x.shape[axis] - 1) // 2
    return ordered(x, axis)[(slice(None),) * axis + (slice(middle, middle + 1),)]


@cache
def _censored_mean(terms: int) -> float:
    """The mean of such a power, given that it lies under the `_CUT` quantile."""
    shapes = torch.tensor([terms + 1, terms], dtype=torch.float64, device="cpu")
    limit = torch.full_like(shapes, terms * noise_quantile(terms, _CUT))
    above, below = torch.special.gammainc(shapes, limit).tolist()
    return float(above / below)


def quiet_bins(_: Any, bins: Numbers, terms: int) -> tuple[Numbers, Numbers]:
    """The level `[B]` of the quiet ones among `bins[B, n]`, and their share.

    Each bin is a mean power of `terms` entries. From a cautious start, the bins under the cut give
    a level, and that gives a new cut.
    """
    bins, size = ordered(bins), bins.shape[1]
    cut, mean = noise_quantile(terms, _CUT), _censored_mean(terms)
    limit = bins[:, math.ceil(_START * size) - 1] * (cut / noise_quantile(terms, _START))
    scaled = bins * (cut / mean)
    for _ in range(5 if terms < _MANY else 3):
        quiet = bins <= limit[:, None]
        count = quiet.sum(1)
        limit = (scaled * quiet).sum(1) / count
    return limit / cut, count / size


quiet_level = bookkeeping(quiet_bins)


def masked_level(bins: Tensor, mask: Tensor, terms: float, share: float = 0.5) -> Tensor:
    """The level `[...]` of `bins[..., n]` where `mask` holds, from their quantile `share`.

    Each bin is a mean power of `terms` entries. With no such bin, the level is infinite.
    """
    mask = mask.expand_as(bins)
    place = (mask.sum(-1, keepdim=True) * share).long().clamp_max(bins.shape[-1] - 1)
    quantile = ordered(bins.masked_fill(~mask, math.inf)).gather(-1, place)[..., 0]
    return quantile / noise_quantile(terms, share)


def _tail(terms: int, level: float, derivatives: int) -> float:
    """The Euler characteristic density of a chi-square field at `level`, per unit of volume.

    The field is the energy of `terms` unit complex Gaussians, and varies along `derivatives`
    axes (Worsley, 1994). With none, this is the leading term of the tail probability.
    """
    n, t = 2 * terms, 2 * level
    polynomial = (
        2 / t**0.5 * (1 + (terms - 1) / level),
        1.0,
        (t - (n - 1)) / t**0.5,
        (t * t - (2 * n - 1) * t + (n - 1) * (n - 2)) / t,
    )[derivatives]
    log = (n - 1) / 2 * math.log(t) - level - (terms - 1) * math.log(2) - math.lgamma(terms)
    return float(polynomial * math.exp(log) / (2 * math.pi) ** (derivatives / 2))


@lru_cache(maxsize=4096)
def detection_threshold(terms: int, spreads: tuple[float, ...], false_alarms: float) -> float:
    """The energy, in noise variances, that noise exceeds at `false_alarms` peaks per sample.

    A component has `terms` free complex gains and one frequency, searched over its whole period,
    for each mode whose positions have a variance in `spreads`.
    """
    lengths = [2 * math.pi * math.sqrt(spread) for spread in spreads if spread > 0]
    low = terms + math.sqrt(terms) * len(lengths) / 2 + 1.0
    high = low + 50 + 20 * math.sqrt(terms)
    for _ in range(40):
        middle = (low + high) / 2
        exceeds = math.prod(lengths) * _tail(terms, middle, len(lengths)) > false_alarms
        low, high = (middle, high) if exceeds else (low, middle)
    return high
