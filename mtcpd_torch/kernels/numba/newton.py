"""The steering fit for one sample, compiled."""

from __future__ import annotations

import cmath
import math
from typing import Any

import numpy as np

from mtcpd_torch.kernels.interface import MAX_STEP, NEGLIGIBLE
from mtcpd_torch.kernels.numba.passes import (
    Array,
    add_product,
    at,
    cell,
    compiled,
    contract_columns,
    contract_rows,
    exchange,
    from_planes,
    inlined,
    overlap,
    put,
    rescale,
    to_planes,
    zero,
    zeros,
)

_RUN = 16
"""A steering vector is built in runs of this length, each a turned copy of the first."""


@inlined
def _steering(frequency: float, positions: Array, out: Array) -> None:
    """The unit steering vector at `positions`, which are whole steps apart, from three sines."""
    step = cmath.exp(2j * math.pi * frequency)
    run = np.empty(_RUN, np.complex128)
    leap = 1 + 0j
    for i in range(_RUN):
        run[i], leap = leap, leap * step
    start = cmath.exp(2j * math.pi * frequency * positions[0]) / math.sqrt(len(positions))
    base = 0
    for k in range(len(positions)):
        index = int(positions[k] - positions[0] + 0.5)
        while index >= base + _RUN:
            base, start = base + _RUN, start * leap
        put(out, k, start * run[np.uint64(index - base)])


@inlined
def _newton(target: Array, vector: Array, offsets: Array, deviation: float) -> float:
    """The Newton step up the log periodogram of `target[2, N, size]`, from steering `vector`."""
    if deviation == 0:
        return 0.0
    height = slope = bend = 0.0
    for n in range(target.shape[1]):
        c0 = c1 = c2 = zero(target)
        for k in range(target.shape[2]):
            turned, offset = cell(target, n, k) * at(vector, k).conjugate(), offsets[k]
            c0 += turned
            c1 += complex(turned.real * offset, turned.imag * offset)
            c2 += complex(turned.real * offset * offset, turned.imag * offset * offset)
        wide = np.complex128(c0).conjugate()
        height += (wide * c0).real
        slope += 2 * (wide * c1).imag
        bend += 2 * (wide * c2 - np.complex128(c1).conjugate() * c1).real
    height = max(height, NEGLIGIBLE**2)
    slope /= height
    step = slope / max(bend / height + slope * slope, 1.0)
    return min(max(step, -MAX_STEP), MAX_STEP) / (2 * math.pi * deviation)


@inlined
def _mode(positions: Array, like: Array) -> tuple[Array, Array, float, Array]:
    """A mode's positions, the same in standard deviations, that deviation, and a spare vector."""
    deviation = math.sqrt((positions * positions).mean())
    offsets = (positions / max(deviation, NEGLIGIBLE)).astype(like.dtype)
    return positions, offsets, deviation, zeros((2, len(positions)), like)


@inlined
def _steer(spatial: Array, frequencies: Array, mode_x: Any, mode_y: Any, ports: int) -> None:
    """Replace `spatial` by its fit with one direction, `frequencies[:2]`, and a gain per port."""
    x, offsets_x, deviation_x, along_x = mode_x
    y, offsets_y, deviation_y, along_y = mode_y
    nx, ny = len(x), len(y)
    rows = np.empty((2, ports, nx), spatial.dtype)
    columns = np.empty((2, ports, ny), spatial.dtype)

    _steering(frequencies[0], x, along_x)
    _steering(frequencies[1], y, along_y)
    for n in range(ports):
        for i in range(nx):
            total = zero(spatial)
            for j in range(ny):
                total += at(spatial, (n * nx + i) * ny + j) * at(along_y, j).conjugate()
            rows[0, n, i], rows[1, n, i] = total.real, total.imag
    frequencies[0] += _newton(rows, along_x, offsets_x, deviation_x)
    _steering(frequencies[0], x, along_x)

    for n in range(ports):
        for j in range(ny):
            total = zero(spatial)
            for i in range(nx):
                total += at(spatial, (n * nx + i) * ny + j) * at(along_x, i).conjugate()
            columns[0, n, j], columns[1, n, j] = total.real, total.imag
    frequencies[1] += _newton(columns, along_y, offsets_y, deviation_y)
    _steering(frequencies[1], y, along_y)

    for n in range(ports):
        gain = zero(spatial)
        for j in range(ny):
            gain += cell(columns, n, j) * at(along_y, j).conjugate()
        for i in range(nx):
            for j in range(ny):
                put(spatial, (n * nx + i) * ny + j, gain * at(along_x, i) * at(along_y, j))


@inlined
def _add_scaled(vector: Array, scale: Any, other: Array) -> None:
    for i in range(vector.shape[1]):
        put(vector, i, add_product(at(vector, i), scale, at(other, i)))


@compiled
def refit_sample(
    residual: Array,
    frequencies: Array,
    spatials: Array,
    free: Array,
    sweeps: Array,
    floor: Array,
    x: Array,
    y: Array,
    positions: Array,
) -> None:
    """`Kernel.refit` for one sample: no argument has the batch axis."""
    if not sweeps.any():
        return
    planes = to_planes(residual)
    rows, subcarriers = residual.shape
    mode_x, mode_y = _mode(x, planes), _mode(y, planes)
    _, offsets, deviation, tone = _mode(positions, planes)
    spatial, old_spatial = zeros((2, planes.shape[1]), planes), zeros((2, planes.shape[1]), planes)
    old_tone, target = zeros(tone.shape, planes), zeros(tone.shape, planes)

    for r in range(len(sweeps)):
        if sweeps[r] == 0:
            continue
        _steering(frequencies[r, 2], positions, tone)
        for k in range(subcarriers):
            put(old_tone, k, at(tone, k))
        for m in range(rows):
            put(old_spatial, m, spatials[r, m])

        for _ in range(sweeps[r]):
            contract_columns(planes, tone, spatial)
            _add_scaled(spatial, overlap(tone, old_tone), old_spatial)
            if not free[r]:
                _steer(spatial, frequencies[r], mode_x, mode_y, rows // (len(x) * len(y)))
            rescale(spatial, max(overlap(spatial, spatial).real, NEGLIGIBLE) ** -0.5)

            contract_rows(planes, spatial, target)
            _add_scaled(target, overlap(spatial, old_spatial), old_tone)
            frequencies[r, 2] += _newton(target.reshape(2, 1, -1), tone, offsets, deviation)
            _steering(frequencies[r, 2], positions, tone)

        gain = overlap(tone, target)
        if abs(gain) ** 2 * overlap(spatial, spatial).real <= floor[r]:
            gain = zero(planes)
        for m in range(rows):
            spatials[r, m] = gain * at(spatial, m)
            put(spatial, m, spatials[r, m])
        if gain != 0 or overlap(old_spatial, old_spatial) != 0:
            exchange(planes, old_spatial, old_tone, spatial, tone)

    from_planes(planes, residual)
