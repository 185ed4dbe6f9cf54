"""What pure noise does by chance: its quantiles, its floor and its highest peaks."""

from __future__ import annotations

import math
from functools import cache
from statistics import NormalDist
from typing import TypeVar

import torch
from torch import Tensor

Count = TypeVar("Count", float, Tensor)

_START = 0.2
"""The quantile of the bins from which the search for the floor starts."""

_CUT = 0.98
"""Bins above this quantile of pure noise count as signal."""


def noise_quantile(terms: Count, probability: float) -> Count:
    """A quantile of the mean power of `terms` unit complex Gaussians (Wilson and Hilferty)."""
    deviation = NormalDist().inv_cdf(probability) / (3 * terms**0.5)
    return (1 - 1 / (9 * terms) + deviation) ** 3


@cache
def _censored_mean(terms: int) -> float:
    """The mean of such a power, given that it lies under the `_CUT` quantile."""
    shapes = torch.tensor([terms + 1, terms], dtype=torch.float64, device="cpu")
    limit = torch.full_like(shapes, terms * noise_quantile(terms, _CUT))
    above, below = torch.special.gammainc(shapes, limit).tolist()
    return float(above / below)


def quiet_level(bins: Tensor, terms: int) -> tuple[Tensor, Tensor]:
    """The level `[B]` of the quiet ones among `bins[B, n]`, and their share.

    Each bin is a mean power of `terms` entries.
    """
    ordered, size = bins.sort(1).values, bins.shape[1]
    cut, counts = noise_quantile(terms, _CUT), torch.arange(1, size + 1, device=bins.device)
    # If the lowest i + 1 bins are the quiet ones, the level is levels[i], and its cut leaves the
    # lowest following[i] + 1. That step is repeated from a cautious start.
    levels = ordered.cumsum(1) / (counts * bins.new_full((), _censored_mean(terms)))
    start = ordered[:, math.ceil(_START * size) - 1, None] / noise_quantile(terms, _START)
    limits = torch.cat([levels, start], 1).mul_(cut)
    following = torch.searchsorted(ordered.contiguous(), limits, right=True).sub_(1).clamp_min_(0)
    last = following[:, size:]
    for _ in range(4):
        last = following.gather(1, last)
    return levels.gather(1, last)[:, 0], (last[:, 0] + 1) / size


def masked_level(bins: Tensor, mask: Tensor, terms: float, share: float = 0.5) -> Tensor:
    """The level `[...]` of `bins[..., n]` where `mask` holds, from their quantile `share`.

    Each bin is a mean power of `terms` entries. With no such bin, the level is infinite.
    """
    mask = mask.expand_as(bins)
    place = (mask.sum(-1, keepdim=True) * share).long().clamp_max(bins.shape[-1] - 1)
    ordered = bins.masked_fill(~mask, math.inf).sort(-1).values
    return ordered.gather(-1, place)[..., 0] / noise_quantile(terms, share)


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


@cache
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
