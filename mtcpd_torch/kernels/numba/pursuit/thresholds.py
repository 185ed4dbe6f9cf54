"""What the density of the paths found so far takes off the threshold; see `auto.search`."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mtcpd_torch.kernels import pursuit
from mtcpd_torch.kernels.numba.compiling import Array, helper
from mtcpd_torch.kernels.pursuit import Rules

_NODES = 24
"""They integrate a von Mises bump to rounding."""


threshold_offset = helper(pursuit.threshold_offset)


class Density(NamedTuple):
    """The density of one sample's paths."""

    places: Array  # [3, R]
    trust: Array  # [R]: how much each term counts
    widths: Array  # of the four bumps, in radians
    window: float  # the taps in the delay window, or 0 if delays are not resolved
    slope: float
    uniform: float
    richness: float


@helper
def prior_of(
    terms: Array,
    level: float,
    base: float,
    ports: int,
    widths: Array,
    start: float,
    window: float,
    rules: Rules,
) -> Density:
    """From the table of terms, in a delay window of `window` taps from `start`."""
    offset = threshold_offset(ports)
    trust = np.zeros(terms.shape[1] * rules.prior)
    count = 1e-30
    mean = square = 0.0
    for i in range(len(trust)):
        share = (terms[3, i] / level - offset) / (rules.trusted * (base - offset))
        trust[i], place = (
            min(max(share, 0.0), 1.0) ** 2,
            (terms[2, i] - start) / max(window, 1.0) % 1,
        )
        count = count + trust[i]
        mean = mean + trust[i] * place
        square = square + trust[i] * place**2
    widths = widths.copy()
    spread = math.sqrt(max(square / count - (mean / count) ** 2, 0.0))
    widths[3] += 2 * math.pi * rules.delay_spreads * spread
    return Density(
        terms, trust, widths, window, base / (base - offset), rules.uniform, rules.richness
    )


@helper
def _density(
    at: Array, centres: Array, rate: float, trust: Array, width: float, own: bool
) -> Array:
    """The sum of von Mises bumps of mean `trust[R]` at `centres[R]`, with `rate` radians a unit."""
    sharpness, extent, mean = width**-2, min(math.pi, 8 * width), 0.0
    for node in range(_NODES):
        mean += math.exp(sharpness * (math.cos((node + 0.5) * extent / _NODES) - 1))
    mean *= extent / (_NODES * math.pi)
    out = np.zeros(len(at))
    cosines = np.empty(len(at))
    sines = np.empty(len(at))
    for i in range(len(at)):
        cosines[i], sines[i] = math.cos(rate * at[i]), math.sin(rate * at[i])
    for j in range(len(trust)):
        cosine = math.cos(rate * centres[j])
        sine = math.sin(rate * centres[j])
        for i in range(len(at)):
            exponent = sharpness * (cosine * cosines[i] + sine * sines[i] - 1)
            if exponent > -30 and not (own and i == j):
                out[i] += trust[j] / mean * math.exp(exponent)
    return out


@helper
def relief(prior: Density, mode: int, at: Array, own: bool) -> Array:
    """At the places `at` along X, Y or the delay. At its `own`, a term does not count."""
    trust, centres, total = prior.trust, prior.places[mode], 0.0
    if len(trust) == 0 or (mode == 2 and not prior.window):
        return np.zeros(len(at))
    for j in range(len(trust)):
        total += trust[j]
    rate = 2 * math.pi / (prior.window if mode == 2 else 1.0)
    out = _density(at, centres, rate, trust, prior.widths[mode], own)
    wide = _density(at, centres, rate, trust, prior.widths[3], own) if mode == 2 else out
    for i in range(len(at)):
        count = max(total - trust[i], 0.0) if own else total
        share = ((out[i] + wide[i]) / 2 + prior.uniform) / (count + prior.uniform)
        out[i] = prior.slope * (math.log(share) + (mode == 2) * prior.richness * math.log1p(count))
    return out


@helper
def lowest_threshold(ports: int) -> float:
    return ports + math.sqrt(2 * max(ports, 2))
