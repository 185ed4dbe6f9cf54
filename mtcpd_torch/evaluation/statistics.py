"""Summaries of per-realization values, with 95% bootstrap confidence intervals."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaincinv

_TAILS = (0.025, 0.975)
_BLOCKS, _AT_ONCE = 25, 40
"""1000 resamples, in blocks that bound the memory."""


class Interval(NamedTuple):
    value: float
    low: float
    high: float

    def in_db(self) -> Interval:
        with np.errstate(divide="ignore"):
            return Interval(*(float(10 * np.log10(part)) for part in self))


def _resampled_means(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Values of the same length get the same resamples."""
    random = np.random.default_rng(0)
    draws = (random.integers(len(values), size=(_AT_ONCE, len(values))) for _ in range(_BLOCKS))
    return np.concatenate([values[draw].mean(1) for draw in draws])


def mean(values: NDArray[np.float64]) -> Interval:
    low, high = np.quantile(_resampled_means(values), _TAILS)
    return Interval(float(values.mean()), float(low), float(high))


class Paired(NamedTuple):
    difference_db: Interval
    ahead: float
    """The share of the links with the smaller error."""


def paired(errors: NDArray[np.float64], reference: NDArray[np.float64]) -> Paired:
    """The ratio of two estimators' mean squared errors, resampled on the same links."""
    with np.errstate(divide="ignore", invalid="ignore"):
        low, high = np.quantile(_resampled_means(errors) / _resampled_means(reference), _TAILS)
        ratio = Interval(float(errors.mean() / reference.mean()), float(low), float(high))
    return Paired(ratio.in_db(), float(np.mean(errors < reference)))


def median(values: NDArray[np.float64]) -> Interval:
    """A resample's median falls at a Beta-distributed rank, so no resampling is needed."""
    middle = (len(values) + 1) / 2
    ranks = (len(values) * betaincinv(middle, middle, _TAILS)).astype(int)
    return Interval(float(np.median(values)), *map(float, np.sort(values)[ranks]))
