"""The joint fit of some plane waves, and one Gauss-Newton step of their places."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mtcpd_torch.kernels.numba.compiling import Array, helper
from mtcpd_torch.kernels.numba.matrices import (
    add_entrywise,
    add_matmul,
    back_substitute,
    block,
    copy,
    eliminate,
    row_energy,
    rows_of,
    transposed,
    zeros,
)
from mtcpd_torch.kernels.numba.pursuit.products import (
    add_gram,
    beamform,
    bends,
    read,
    responses,
    tones_of,
)
from mtcpd_torch.kernels.numba.pursuit.spectrum import Sample
from mtcpd_torch.kernels.pursuit import PINNED, Rules


class WaveFit(NamedTuple):
    """R waves, whose derivatives stand in for their step."""

    gains: Array  # [2, kinds * R, ports]
    steps: Array  # [kinds - 1, R]
    energy: Array  # [R]
    progress: float  # the energy that the step promises
    taken: float  # the energy that the fit takes from the data
    unexplained: Array  # [turns, R]: what each direction's derivative would take from the residual


@helper
def _normal_equations(sample: Sample, places: Array, arrays: Array, tones: int) -> Array:
    """`[G, b]` for each group of snapshots with the same weights, one under the other.

    Where the Gram matrix G is real, the two parts of the correlations b are columns of their own.
    """
    waves, r = sample.waves, places.shape[1]
    groups, parts = waves.spread.shape[1], waves.parts
    own = tones_of(waves, waves.geometry, places)
    products = beamform(read(sample, waves.geometry, own, tones), arrays, r)
    ports = sample.ports // groups
    n = products.shape[1]
    out = zeros(arrays, parts, groups * n, n + ports * (3 - parts))
    add_gram(out, waves, waves.geometry, own, arrays, tones, r)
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
    systems = _normal_equations(
        sample, places, responses(sample.waves, sample.waves.geometry, places, 1), 1
    )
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
    turned = zeros(gains, parts, columns, r)
    pairs = zeros(gains, parts, r, r)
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
def _hold_plane(equations: Array, damping: Array, first: int, present: Array, least: float) -> None:
    """Make each wave plane unless a distance gains `least`. Their curvatures start at `first`."""
    for i in range(len(present)):
        row, last = first + i, len(damping)
        stiffness = equations[0, row, row] + damping[row]
        if stiffness * max(present[i] + equations[0, row, last] / stiffness, 0) ** 2 < least:
            damping[row] = PINNED * stiffness
            equations[0, row, last] = -present[i] * damping[row]


@helper
def _step(
    equations: Array, held: Array, damping: Array, longest: float
) -> tuple[Array, float, float]:
    """The step, the energy that it would gain at its full length, and what it does gain.

    It solves `held`, which is a copy of the `equations` with some unknowns pinned.
    """
    n = len(damping)
    eliminate(held, damping, 0)
    step, progress, gained = zeros(held, 1, n, 1), 0.0, 0.0
    copy(step, block(held, 0, n, n, 1))
    back_substitute(held, step)
    x = np.empty(n)
    for i in range(n):
        progress += step[0, i, 0] * equations[0, i, n]
        x[i] = min(max(step[0, i, 0], -longest), longest)
    for i in range(n):  # 2 x^T slope - x^T matrix x, from the upper triangle
        rest = equations[0, i, n] - equations[0, i, i] * x[i] / 2
        for j in range(i + 1, n):
            rest -= equations[0, i, j] * x[j]
        gained += 2 * x[i] * rest
    return x, progress, gained


@helper
def _add_unexplained(out: Array, system: Array, slopes: Array, ridge: float) -> None:
    """Add to `WaveFit.unexplained`, from a group's `[curvature, errors]` and derivative gains."""
    (turns, r), free, columns, largest = out.shape, slopes.shape[1], slopes.shape[2], 0.0
    for i in range(free):
        largest = max(largest, system[0, r + i, r + i])
    for i in range(0, turns * r, r):
        errors = block(system, r + i, r, r + free, columns)
        for j in range(0, free, r):  # only the upper blocks are there
            part = block(system, r + min(i, j), r, r + max(i, j), r)
            add_matmul(
                errors, part if j >= i else transposed(part), rows_of(slopes, j, r, 1), -1.0, j < i
            )
        for term in range(r):
            size = system[0, r + i + term, r + i + term] + ridge * largest + 1e-20
            out[i // r, term] += row_energy(errors, term) / size


@helper
def joint_fit(
    sample: Sample,
    places: Array,
    arrays: Array,
    tones: int,
    shares: Array,
    level: float,
    rules: Rules,
    turns: int,
) -> WaveFit:
    """Fit a table of terms. So many `turns` of their derivatives are tested on the residual."""
    systems = _normal_equations(sample, places, arrays, tones)
    r = places.shape[1]
    groups, parts = sample.waves.spread.shape[1], len(systems)
    n, ports = systems.shape[1] // groups, sample.ports // groups
    columns, free = systems.shape[2] - n, n - r
    equations = zeros(arrays, 1, free, free + 1)
    gains = zeros(arrays, parts, groups * n, columns)
    energy, ridges, taken = np.zeros(r), np.empty((groups, r)), 0.0
    for g in range(groups):
        system = rows_of(systems, g * n, n, 1)
        waves = rows_of(gains, g * n, r, 1)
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
    held = zeros(arrays, 1, free, free + 1)
    curved = sample.waves.turns * r
    copy(held, equations)
    if curved + r < arrays.shape[1]:
        least = rules.lobes.curved * level
        _hold_plane(held, damping, curved, bends(sample.waves.geometry, places), least)
    step, progress, gained = _step(equations, held, damping, rules.max_step)

    out = zeros(arrays, 2, n, sample.ports)
    unexplained = np.zeros((turns, r))
    for g in range(groups):
        system = rows_of(systems, g * n, r, 1)
        own = rows_of(gains, g * n, n, 1)
        for i in range(free):
            for p in range(parts):
                for k in range(columns):
                    own[p, r + i, k] = step[i] * own[p, i % r, k]
        if turns:
            whole, slopes = rows_of(systems, g * n, n, 1), rows_of(own, r, free, 1)
            _add_unexplained(unexplained, whole, slopes, rules.lobes.ridge)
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
    return WaveFit(out, step.reshape(free // r, r), energy, progress, taken + gained, unexplained)
