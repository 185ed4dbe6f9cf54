"""The joint fit of some plane waves, and one Gauss-Newton step of their places."""

from __future__ import annotations

import math

import numpy as np

from mtcpd_torch.kernels.numba.matrices import (
    Array,
    add_entrywise,
    add_matmul,
    back_substitute,
    block,
    copy,
    eliminate,
    helper,
    row_energy,
    rows_of,
    transposed,
    zeros,
)
from mtcpd_torch.kernels.numba.pursuit.products import Sample, add_gram, beamform, read, responses


@helper
def _normal_equations(sample: Sample, places: Array, arrays: Array, tones: int) -> Array:
    """`[G, b]` for each group of snapshots with the same weights, one under the other.

    Where the Gram matrix G is real, the two parts of the correlations b are columns of their own.
    """
    groups, parts, r = sample.waves.spread.shape[1], sample.waves.parts, places.shape[1]
    products, ports = beamform(read(sample, places[2], tones), arrays, r), sample.ports // groups
    n = products.shape[1]
    out = zeros(arrays, parts, groups * n, n + ports * (3 - parts))
    add_gram(out, sample.waves, places[2], arrays, tones, r)
    for g in range(groups):
        for p in range(2):
            part, first = (p, n) if parts == 2 else (0, n + p * ports)
            for i in range(n):
                for port in range(ports):
                    out[part, g * n + i, first + port] = products[p, i, g * ports + port]
    return out


@helper
def _eliminate_waves(system: Array, shares: Array) -> tuple[Array, Array]:
    """Eliminate the waves, with `shares` of their norms as the ridge. Returns norms and ridge."""
    norms, ridge = np.empty(len(shares)), np.empty(len(shares))
    for i in range(len(shares)):
        norms[i] = system[0, i, i]
        ridge[i] = norms[i] * shares[i] if norms[i] > 0 else 1.0
    eliminate(system, ridge, 0)
    return norms, ridge


@helper
def earnings(sample: Sample, places: Array, shares: Array) -> Array:
    """The energy that each wave adds to those before it: the rows of `L^-1 b`."""
    r = places.shape[1]
    systems = _normal_equations(sample, places, responses(sample.waves, places, 1), 1)
    earned = np.zeros(r)
    for first in range(0, systems.shape[1], r):
        _eliminate_waves(rows_of(systems, first, r, 1), shares)
        white = block(systems, first, r, r, systems.shape[2] - r)
        for i in range(r):
            earned[i] += row_energy(white, i)
    return earned


@helper
def _add_step_equations(equations: Array, system: Array, gains: Array) -> None:
    """Add `[Re(curvature * conj(g) g^T), Re(conj(g) errors)]` of one group of snapshots.

    `[curvature, errors] = [G_dd, b_d] - G_d0 G_00^-1 [G_0d, b_0]`, with 0 for the waves and d for
    their derivatives.
    """
    parts, r, columns = gains.shape
    free = system.shape[1] - r
    turned, pairs = zeros(gains, parts, columns, r), zeros(gains, parts, r, r)
    copy(turned, transposed(gains))
    add_matmul(pairs, gains, turned, 1.0, True)
    for i in range(0, free, r):
        white = block(system, 0, r, r + i, free - i + columns)
        rest = block(system, r + i, r, r + i, free - i + columns)
        add_matmul(rest, transposed(white), white, -1.0, True)
        for j in range(i, free, r):
            add_entrywise(block(equations, i, r, j, r), block(rest, 0, r, j - i, r), pairs, False)
        for term in range(r):
            slope = 0.0
            for p in range(parts):
                for k in range(columns):
                    slope += gains[p, term, k] * rest[p, term, free - i + k]
            equations[0, i + term, free] += slope


@helper
def _step(equations: Array, damping: Array, longest: float) -> tuple[Array, float, float]:
    """The step, the energy that it would gain at its full length, and what it does gain."""
    n = len(damping)
    eliminate(equations, damping, 0)
    white, step = block(equations, 0, n, n, 1), zeros(equations, 1, n, 1)
    copy(step, white)
    back_substitute(equations, step)
    for i in range(n):
        step[0, i, 0] = min(max(step[0, i, 0], -longest), longest)
    progress = shortfall = 0.0
    for i in range(n):
        miss = np.float64(white[0, i, 0])
        progress += miss**2
        for j in range(i, n):
            miss -= equations[0, i, j] * step[0, j, 0]
        shortfall += miss**2 - damping[i] * step[0, i, 0] ** 2
    return step, progress, progress - shortfall


@helper
def joint_fit(
    sample: Sample,
    places: Array,
    arrays: Array,
    tones: int,
    shares: Array,
    level: float,
    longest: float,
) -> tuple[Array, Array, Array, float, float]:
    """Fit the waves at `places[3, R]`, whose derivatives stand in for their step.

    Returns the gains `[2, kinds * R, ports]`, the step `[1, (kinds - 1) R, 1]`, the waves'
    energies, the energy that the step promises, and the energy that the fit takes from the data.
    """
    systems, r = _normal_equations(sample, places, arrays, tones), places.shape[1]
    groups, parts = sample.waves.spread.shape[1], len(systems)
    n, ports = systems.shape[1] // groups, sample.ports // groups
    columns, free = systems.shape[2] - n, n - r
    equations, gains = zeros(arrays, 1, free, free + 1), zeros(arrays, parts, groups * n, columns)
    energy, ridges, taken = np.zeros(r), np.empty((groups, r)), 0.0
    for g in range(groups):
        system, waves = rows_of(systems, g * n, n, 1), rows_of(gains, g * n, r, 1)
        norms, ridge = _eliminate_waves(system, shares)
        white = block(system, 0, r, n, columns)
        copy(waves, white)
        back_substitute(system, waves)
        for i in range(r):
            energy[i] += norms[i] * row_energy(waves, i)
            ridges[g, i], taken = ridge[i], taken + row_energy(white, i)
        _add_step_equations(equations, system, waves)

    damping = np.empty(free)
    for i in range(free):
        damping[i] = level + math.sqrt(energy[i % r] * level)
    step, progress, gained = _step(equations, damping, longest)

    out = zeros(arrays, 2, n, sample.ports)
    for g in range(groups):
        system, own = rows_of(systems, g * n, r, 1), rows_of(gains, g * n, n, 1)
        for i in range(free):
            for p in range(parts):
                for k in range(columns):
                    own[p, r + i, k] = step[0, i, 0] * own[p, i % r, k]
        waves = rows_of(own, 0, r, 1)
        copy(waves, block(system, 0, r, n, columns))
        add_matmul(waves, block(system, 0, r, r, free), rows_of(own, r, free, 1), -1.0, False)
        back_substitute(system, waves)
        for i in range(r):
            taken += ridges[g, i] * row_energy(waves, i)
        for p in range(2):
            part, first = (p, 0) if parts == 2 else (0, p * ports)
            for i in range(n):
                for port in range(ports):
                    out[p, i, g * ports + port] = own[part, i, first + port]
    return out, step, energy, progress, taken + gained
