"""The waves on an array of any shape; `auto.model.aperture` defines them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mtcpd_torch.kernels.numba.compiling import Array, helper
from mtcpd_torch.kernels.numba.lanes import fused
from mtcpd_torch.kernels.numba.matrices import row_sum, zeros
from mtcpd_torch.kernels.pursuit import CURVATURE, DIRECTION, FLAT, GROUP, SPHERE_STEPS, Geometry

_ORDER = 14
"""The terms of the series for a quarter of an angle."""


class _Front(NamedTuple):
    """As `Wavefronts`, for one wave. The matrices have one part."""

    lengths: Array
    slopes: Array
    tangents: Array
    lower: Array


@helper
def _blank(geometry: Geometry) -> _Front:
    modes, elements = len(geometry.floors), geometry.positions.shape[1]
    slopes = np.zeros((1, modes + 1, elements))[:, :, 0:]
    slopes[0, modes] = 1
    return _Front(np.empty(elements), slopes, np.zeros((3, 3)), np.zeros((modes, modes)))


@helper
def _fill_tangents(out: Array, x: float, y: float, z: float, on_sphere: bool) -> None:
    if not on_sphere:
        out[0, 0] = out[1, 1] = out[2, 2] = 1
        return
    a, b, c = (0.0, z, -y) if abs(z) > 0.99 else (y, -x, 0.0)
    size = math.sqrt(a * a + b * b + c * c)
    a, b, c = a / size, b / size, c / size
    out[0, 0], out[0, 1], out[0, 2] = a, b, c
    out[1, 0], out[1, 1], out[1, 2] = y * c - z * b, z * a - x * c, x * b - y * a


@helper
def _whiten(front: _Front, floors: Array) -> None:
    """Centre the slopes, and make them orthonormal by the Cholesky factor of their covariance."""
    slopes = front.slopes
    lower = front.lower
    modes, elements = (len(floors), len(front.lengths))
    for j in range(modes):
        mean = row_sum(slopes, j, modes) / elements
        for m in range(elements):
            slopes[0, j, m] = math.pi * (slopes[0, j, m] - mean)
        for k in range(j + 1):
            entry = row_sum(slopes, j, k) / elements + (floors[j] ** 2 if k == j else 0.0)
            for before in range(k):
                entry -= lower[j, before] * lower[k, before]
            lower[j, k] = math.sqrt(entry) if k == j else entry / lower[k, k]
    for j in range(modes):
        for k in range(j + 1):
            own, other = (1 / lower[j, j], 0.0) if k == j else (1.0, lower[j, k])
            for m in range(elements):
                slopes[0, j, m] = own * slopes[0, j, m] - other * slopes[0, k, m]


@helper
def _fill(front: _Front, geometry: Geometry, places: Array, i: int, derivatives: bool) -> None:
    """`Aperture.wavefronts` for term i, or only its lengths."""
    x = 2 * places[DIRECTION[0], i]
    y = 2 * places[DIRECTION[1], i]
    z = 2 * places[DIRECTION[2], i]
    curvature, points, turns = places[CURVATURE, i], geometry.positions, geometry.turns
    lengths, slopes, tangents = front.lengths, front.slopes, front.tangents
    inverse = np.empty(len(lengths))
    for m in range(len(lengths)):
        twice = curvature * points[3, m] - 2 * (
            x * points[0, m] + y * points[1, m] + z * points[2, m]
        )
        rho = math.sqrt(max(1 + curvature * twice, 1e-6))
        lengths[m], inverse[m] = twice / (1 + rho), 1 / rho
    if not derivatives:
        return
    _fill_tangents(tangents, x, y, z, geometry.on_sphere)
    for j in range(turns):
        a, b, c = tangents[j, 0], tangents[j, 1], tangents[j, 2]
        for m in range(len(lengths)):
            slopes[0, j, m] = (a * points[0, m] + b * points[1, m] + c * points[2, m]) * inverse[m]
    for m in range(len(lengths) * (len(geometry.floors) > turns)):
        along = x * points[0, m] + y * points[1, m] + z * points[2, m]
        bend = (along * along - points[3, m]) * inverse[m] ** 2
        slopes[0, turns, m] = bend / (1 + (1 - curvature * along) * inverse[m])
    _whiten(front, geometry.floors)


@helper
def fill_phasors(out: Array, lengths: Array, ratio: float) -> None:
    """`out[2, M] = exp(-j pi ratio lengths)`, in a form that the compiler can vectorise."""
    for m in range(len(lengths)):
        cycles = -0.5 * ratio * lengths[m]
        angle = (cycles - np.floor(cycles + 0.5)) * (math.pi / 2)
        cosine = sine = 1.0
        for n in range(_ORDER, 0, -2):
            cosine = fused(cosine, -angle * angle * (1 / (n * (n - 1))), 1.0)
            sine = fused(sine, -angle * angle * (1 / (n * (n + 1))), 1.0)
        sine *= angle
        cosine, sine = cosine * cosine - sine * sine, 2 * cosine * sine
        out[0, m], out[1, m] = cosine * cosine - sine * sine, 2 * cosine * sine


@helper
def aperture_responses(
    geometry: Geometry, ratio: float, like: Array, places: Array, kinds: int
) -> Array:
    """As `products.responses`, at the frequency `ratio` times the carrier."""
    front, n = _blank(geometry), places.shape[1]
    elements = len(front.lengths)
    out = zeros(like, 2, kinds * n, geometry.groups * elements)
    wave = np.empty((2, elements))
    for i in range(n):
        _fill(front, geometry, places, i, kinds > 1)
        fill_phasors(wave, front.lengths, ratio)
        first = np.uint64(int(places[GROUP, i]) * elements)
        size = elements**-0.5
        for m in range(np.uint64(elements)):
            out[0, i, first + m], out[1, i, first + m] = size * wave[0, m], size * wave[1, m]
        for j in range(kinds - 1):
            row = (j + 1) * n + i
            for m in range(np.uint64(elements)):
                out[0, row, first + m] = -size * front.slopes[0, j, m] * wave[1, m]
                out[1, row, first + m] = size * front.slopes[0, j, m] * wave[0, m]
    return out


@helper
def aperture_lags(geometry: Geometry, like: Array, places: Array) -> Array:
    """`Tones.lags`, which is empty without squint."""
    front, n = _blank(geometry), places.shape[1] * (geometry.squint != 0)
    elements = len(front.lengths)
    out = zeros(like, 1, n, geometry.groups * elements)
    for i in range(n):
        _fill(front, geometry, places, i, False)
        for first in range(0, out.shape[2], elements):
            for m in range(elements):
                out[0, i, first + m] = geometry.squint * front.lengths[m]
    return out


@helper
def aperture_bends(geometry: Geometry, places: Array) -> Array:
    """The curvature of each wave, in radians at one standard deviation."""
    front, out = _blank(geometry), np.zeros(places.shape[1])
    for i in range(len(out)):
        if places[CURVATURE, i]:
            _fill(front, geometry, places, i, True)
            out[i] = places[CURVATURE, i] * front.lower[-1, -1]
    return out


@helper
def _onto_sphere(variances: Array, places: Array, i: int) -> None:
    """`Aperture._onto_sphere` for term i, in place."""
    x = 0.0
    for step in range(SPHERE_STEPS + 1):
        total = slope = 0.0
        for axis in range(3):
            square = (2 * places[DIRECTION[axis], i] * variances[axis] / (variances[axis] + x)) ** 2
            total += square
            slope += square / (variances[axis] + x)
        if step < SPHERE_STEPS:
            x += max(total * (math.sqrt(total) - 1) / slope, 0.0)
    for axis in range(3):
        places[DIRECTION[axis], i] *= variances[axis] / ((variances[axis] + x) * math.sqrt(total))


@helper
def move_on_aperture(geometry: Geometry, places: Array, steps: Array) -> None:
    """`Aperture.moved` in place, by the first of the `steps[modes, n]`."""
    front, modes = _blank(geometry), len(geometry.floors)
    change, lower = np.empty(modes), front.lower
    for i in range(places.shape[1]):
        _fill(front, geometry, places, i, True)
        for j in range(modes - 1, -1, -1):
            change[j] = steps[j, i]
            for later in range(j + 1, modes):
                change[j] -= lower[later, j] * change[later]
            change[j] /= lower[j, j]
        for axis in range(3):
            for j in range(geometry.turns):
                places[DIRECTION[axis], i] += change[j] * front.tangents[j, axis] / 2
        if geometry.on_sphere:
            _onto_sphere(geometry.variances, places, i)
        if modes > geometry.turns:
            curvature = min(places[CURVATURE, i] + change[-1], geometry.most_curvature)
            places[CURVATURE, i] = curvature * (curvature * lower[-1, -1] > FLAT)
