"""The whole filter for clusters in its commonest case; `auto.filters.clusters` defines it."""

from __future__ import annotations

import math

import numpy as np

from mtcpd_torch.kernels.clusters import Clusters, FilteredClusters, Shrinkage
from mtcpd_torch.kernels.numba.compiling import Array, entry, helper
from mtcpd_torch.kernels.numba.matrices import at, columns, put, row_energy, solved, zeros
from mtcpd_torch.kernels.numba.pursuit.products import add_gram, responses, synthesise, tones_of
from mtcpd_torch.kernels.numba.pursuit.spectrum import waves_of
from mtcpd_torch.kernels.numba.pursuit.synthesis import fill_band
from mtcpd_torch.kernels.numba.pursuit.thresholds import threshold_offset
from mtcpd_torch.kernels.pursuit import Weights


@helper
def _prior(x: Clusters, b: int, n: int, kinds: int, rules: Shrinkage) -> tuple[Array, float]:
    """The ridge of each atom, which is one over its variance, and the energy of missed paths."""
    ports, eps = x.products.shape[3], np.finfo(x.y.dtype).eps
    ridge, offset = np.empty(kinds * n), threshold_offset(ports)
    missed, margin, found = 0.0, x.base - offset, 0.0
    for i in range(n):
        strength, threshold = x.energy[b, i] / x.level[b], x.thresholds[b, i]
        removed = ports / (ports + rules.unshrunk * strength)
        if rules.shrink:
            spurious = 1 / (
                1 + math.exp(rules.odds * (1 - offset / x.base) * (strength - threshold))
            )
            noise = (rules.fitted_noise + max(ports, 2)) / strength
            removed = spurious + (1 - spurious) * min(noise, 1.0)
        derivative = ports / (rules.spread_share * strength) + 1 / rules.spread_most
        for kind in range(kinds):
            inverse = derivative if kind else (removed + eps) / (1 - removed)
            ridge[kind * n + i] = min(inverse, 1 / rules.least)
        missed += rules.missed * (threshold - offset) ** 2 / (max(strength, threshold) - offset)
        found += strength
    return ridge, missed + margin / (1 + found / (rules.plain * margin))


@helper
def _update(ridge: Array, own: Array, gains: Array, n: int, level: float, rules: Shrinkage) -> None:
    """MacKay's update of the derivatives' variances, pooled over the terms."""
    evidence, freedom = np.empty(n), np.empty(n)
    for first in range(n, len(ridge), n):
        top, bottom = rules.pooled_prior, 1.0
        for i in range(n):
            evidence[i] = row_energy(gains, first + i) * ridge[first + i] / level
            freedom[i] = max(1 - own[first + i] * ridge[first + i], 0.0) * gains.shape[2]
            top, bottom = top + evidence[i], bottom + freedom[i]
        for i in range(n):
            pooled = rules.pooling * (top / bottom) ** 2
            ridge[first + i] *= (freedom[i] + rules.pooling) / (evidence[i] + pooled)


@helper
def _compare(y: Array, channel: Array, misfit: Array) -> float:
    """Fill in the `misfit[K]`, and return the energy of `channel[rows, 2 K]`."""
    sums, energy = np.zeros((2, y.shape[1]), y.dtype), 0.0
    for row in range(len(y)):
        for k in range(y.shape[1]):
            sums[0, k] += (y[row, k] - channel[row, k]) * (y[row, k] - channel[row, k])
            sums[1, k] += channel[row, k] * channel[row, k]
    for k in range(len(misfit)):
        misfit[k] = sums[0, 2 * k] + sums[0, 2 * k + 1]
        energy += sums[1, 2 * k] + sums[1, 2 * k + 1]
    return energy


@entry
def filter_clusters(
    first: int, end: int, weights: Weights, x: Clusters, rules: Shrinkage, out: FilteredClusters
) -> None:
    """Fill in the zeros `out` for the samples from `first` to `end`; `out.channel` may be empty."""
    like, kinds, ports = x.y[:, :, 0:], out.variances.shape[1], x.products.shape[3]
    for b in range(first, end):
        waves, n = waves_of(weights, b, like), 0
        while n < x.energy.shape[1] and x.energy[b, n] > 0:
            n += 1
        modes = waves.ramps.shape[1] - 1 + (waves.stride > 0)
        tones = 1 + (kinds > 1 and waves.stride > 0)
        places = columns(x.places[b], np.arange(n))
        right = zeros(like, 2, kinds * n, ports)
        for i in range(n):
            for kind in range(kinds):
                for port in range(ports):
                    put(right, kind * n + i, port, x.products[b, i, kind, port])
        ridge, missed = _prior(x, b, n, kinds, rules)
        spatial, freedom = right, n * modes / 2  # the frequencies take in noise too
        if n:
            arrays = responses(waves, None, places, kinds + 1 - tones)
            gram = zeros(like, 1, kinds * n, kinds * n)
            add_gram(gram, waves, None, tones_of(waves, None, places), arrays, tones, n)
            _, own, gains = solved(gram, ridge, right)
            if kinds > 1:
                _update(ridge, own, gains, n, x.level[b], rules)
                _, own, gains = solved(gram, ridge, right)
            for atom in range(kinds * n):
                out.variances[b, atom // n] += own[atom]
                out.figures[1, b] += max(1 - own[atom] * ridge[atom], 0.0) * ports
            for i in range(n):
                for port in range(ports):
                    out.gains[b, i, port] = at(gains, i, port)
            spatial = synthesise(gains, arrays, n, tones)
        fill_band(out.channel[b].view(x.products.dtype), spatial, places[2], x.band[0])
        known, entries = out.figures[1, b], x.y[b].size / 2
        out.figures[0, b] = (
            (known * (1 + freedom / max(known, 1.0)) + missed) * x.level[b] / entries
        )
        out.figures[1, b], out.figures[3, b] = known + freedom, n
        out.figures[2, b] = _compare(x.y[b], out.channel[b], out.misfit[b])
