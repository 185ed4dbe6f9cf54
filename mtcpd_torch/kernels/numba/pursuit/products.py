"""Inner products of plane waves with the data and with each other, read from two spectra.

With the tone t(p) at p taps and the weights w, `<t(p), x>` is the data's spectrum at p, and
`<t(p), w t(q)>` is the point-spread function at p - q. Both are oversampled twice, so a short
Taylor series about the nearest tap gives them, and their derivatives, to rounding.

R terms have `kinds * R` atoms: the waves, their derivatives over the array, and last those in
delay. They have `tones * R` tones: the plain ones, and then their derivatives.

On a panel an argument `geometry` is None, and Numba then leaves out the branch for apertures.
"""

from __future__ import annotations

import cmath
import math
from typing import NamedTuple

import numpy as np

from mtcpd_torch.kernels.numba.columns import turn_columns
from mtcpd_torch.kernels.numba.compiling import Array, entry, helper
from mtcpd_torch.kernels.numba.lanes import fused
from mtcpd_torch.kernels.numba.matrices import (
    add_entrywise,
    add_matmul,
    add_rows,
    at,
    block,
    copy,
    put,
    repeated,
    row_product,
    rows_of,
    transposed,
    zeros,
)
from mtcpd_torch.kernels.numba.pursuit.aperture import (
    aperture_bends,
    aperture_responses,
    move_on_aperture,
)
from mtcpd_torch.kernels.pursuit import DELAY, Geometry, Weights

RUN = 16
"""The taps that are transposed together: a cache line of each row of both spectra."""


class Waves(NamedTuple):
    """One sample of `Weights`."""

    spread: Array
    precision: Array
    ramps: Array
    like: Array  # a matrix in the precision of the work
    wrap: float
    stride: float  # the taps in a step of one radian, or 0
    sizes: tuple[int, int]
    parts: int
    strides: Array
    geometry: Geometry | None
    nodes: int  # F
    turns: int  # on an aperture, the modes that are directions. Any further one is the curvature.


class Sample(NamedTuple):
    """One sample of `Spectra`."""

    waves: Waves
    even: Array
    odd: Array
    centring: Array
    interpolator: Array
    by_tap: Array  # [2, D + J, rows]: the centred data, transposed as far as it was needed
    ready: Array  # for each run of its taps
    ports: int  # T N


class Model(NamedTuple):
    """A sum of plane waves, as `spatial^T tones`."""

    delays: Array  # [R]
    spatial: Array  # [2, C, tones * R, rows] flattened over C, or one for all classes
    tones: int


@helper
def _counts(geometry: Geometry | None, modes: int) -> tuple[int, int]:
    if geometry is None:
        return 1, modes
    return len(geometry.finer), geometry.turns


@helper
def waves_of(weights: Weights, b: int, like: Array) -> Waves:
    spread = weights.spread[min(b, len(weights.spread) - 1)]
    precision = weights.precision[min(b, len(weights.precision) - 1)][:, :, :, 0:]
    wrap = weights.wrap[min(b, len(weights.wrap) - 1)]
    strides, ramps = weights.strides[min(b, len(weights.strides) - 1)], weights.ramps[:, :, 0:]
    nodes, turns = _counts(weights.geometry, ramps.shape[1] - 1)
    return Waves(
        spread, precision, ramps, like, wrap, strides[2], weights.sizes, weights.parts,
        strides, weights.geometry, nodes, turns,
    )  # fmt: skip


@helper
def _wrapped(tap: int, size: int, wrap: float) -> tuple[int, float]:
    """The tap within one period, and the sign that the spectrum has taken."""
    turns = math.floor((tap + 0.5) * (1 / size))
    return tap - turns * size, wrap if turns & 1 else 1.0


@helper
def centred_taps(sample: Sample, taps: Array) -> tuple[Array, Array, Array]:
    """For `taps` that are all even or all odd: the spectrum, their columns, and the factors."""
    columns, factors = np.empty(len(taps), np.int64), np.empty(len(taps), sample.even.dtype)
    for i in range(len(taps)):
        index, sign = _wrapped(int(taps[i]), len(sample.centring), sample.waves.wrap)
        columns[i], factors[i] = index // 2, sign * sample.centring[index]
    return sample.odd if taps[0] % 2 else sample.even, columns, factors


@helper
def _transpose(sample: Sample, run: int) -> None:
    """Fill in one run of `Sample.by_tap`."""
    taps, sample.ready[run] = np.empty(RUN // 2), True
    for first in range(run * RUN, run * RUN + 2):
        for i in range(len(taps)):
            taps[i] = first + 2 * i
        spectrum, columns, factors = centred_taps(sample, taps)
        turn_columns(rows_of(sample.by_tap, first, len(taps), 2), spectrum, columns, factors)


@helper
def tone_products(out: Array, waves: Waves, c: int, g: int, left: Array, right: Array) -> None:
    """Fill `out` with the weighted inner products of the tones at `left` and `right` taps.

    If it has twice the rows or columns, those are for the derivatives.
    """
    table, stride, n, r = waves.spread[c, g], waves.stride, len(left), len(right)
    for i in range(n):
        for j in range(r):
            tap = math.floor(left[i] - right[j] + 0.5)
            x, (index, sign) = left[i] - right[j] - tap, _wrapped(tap, table.shape[1], waves.wrap)
            for p in range(len(table)):
                value = slope = bend = 0.0
                for m in range(table.shape[2]):  # Horner's rule, highest power first
                    bend, slope = fused(bend, x, slope), fused(slope, x, value)
                    value = fused(value, x, table[p, index, m])
                out[p, i, j] = sign * value
                if out.shape[1] > n:
                    out[p, n + i, j] = sign * stride * slope
                if out.shape[2] > r:
                    out[p, i, r + j] = -sign * stride * slope
                if out.shape[1] > n and out.shape[2] > r:
                    out[p, n + i, r + j] = -2 * sign * stride * stride * bend


@helper
def read(sample: Sample, delays: Array, tones: int) -> Array:
    """The inner products `[2, tones * n, rows]` of the tones at `delays[n]` with the data."""
    by_tap, table = sample.by_tap, sample.interpolator
    n, taps = len(delays), table.shape[1]
    out, weights = zeros(by_tap, 2, tones * n, len(sample.even)), zeros(by_tap, 1, 2, taps)
    values, slopes = np.empty(taps), np.empty(taps)
    for i in range(n):
        tap = math.floor(delays[i] + 0.5)
        x, (first, sign) = (
            delays[i] - tap,
            _wrapped(tap - taps // 2, len(sample.centring), sample.waves.wrap),
        )
        for run in range(first // RUN, (first + taps - 1) // RUN + 1):
            if not sample.ready[run]:
                _transpose(sample, run)
        values[:], slopes[:] = 0, 0
        for m in range(len(table)):  # Horner's rule, highest power first
            for j in range(taps):
                values[j], slopes[j] = (
                    fused(values[j], x, table[m, j]),
                    fused(slopes[j], x, values[j]),
                )
        for j in range(taps):
            weights[0, 0, j], weights[0, 1, j] = values[j], sample.waves.stride * slopes[j]
        add_matmul(rows_of(out, i, tones, n), weights, rows_of(by_tap, first, taps, 1), sign, False)
    return out


@helper
def subtract(products: Array, waves: Waves, model: Model, delays: Array) -> None:
    """Take the model's part out of `products`, as `read` gives them."""
    classes, groups, parts = waves.spread.shape[:3]
    n, rows, count = products.shape[1], products.shape[2] // groups, model.tones * len(model.delays)
    band = zeros(products, parts, n, count)
    for c in range(classes):
        first = c * count if model.spatial.shape[1] > count else 0
        for g in range(groups):
            tone_products(band, waves, c, g, delays, model.delays)
            spatial = block(model.spatial, first, count, g * rows, rows)
            add_matmul(block(products, 0, n, g * rows, rows), band, spatial, -1.0, False)


@helper
def _panel_responses(waves: Waves, places: Array, kinds: int) -> Array:
    (size_x, size_y), n, ramps = waves.sizes, places.shape[1], waves.ramps
    out, phasors = (
        zeros(waves.like, 2, kinds * n, size_x * size_y),
        np.empty((2, n, size_x * size_y), ramps.dtype),
    )
    along_y = np.empty(size_y, np.complex128)
    for i in range(n):
        u, v = 2 * math.pi * places[0, i], 2 * math.pi * places[1, i]
        step_x, step_y = cmath.rect(1.0, u), cmath.rect(1.0, v)
        along_x, along_y[0] = 1 + 0j, cmath.rect(1.0, -(u * (size_x - 1) + v * (size_y - 1)) / 2)
        for y in range(1, size_y):
            along_y[y] = along_y[y - 1] * step_y
        for x in range(size_x):
            for y in range(size_y):
                phasor, m = along_x * along_y[y], np.uint64(x * size_y + y)
                phasors[0, i, m], phasors[1, i, m] = phasor.real, phasor.imag
            along_x *= step_x
    for kind in range(kinds):
        add_entrywise(
            rows_of(out, kind * n, n, 1), repeated(ramps, kind, n), phasors[:, :, 0:], False
        )
    return out


@helper
def responses(waves: Waves, geometry: Geometry | None, places: Array, kinds: int) -> Array:
    """The unit responses for a table of n terms and their derivatives, `[2, kinds * n, F M]`."""
    if geometry is None:
        return _panel_responses(waves, places, kinds)
    return aperture_responses(geometry, waves.like, places, kinds)


@helper
def bends(geometry: Geometry | None, places: Array) -> Array:
    """The curvature of each wave, in radians at one standard deviation."""
    if geometry is None:
        return np.zeros(places.shape[1])
    return aperture_bends(geometry, places)


@helper
def _move_over_array(waves: Waves, geometry: Geometry | None, places: Array, steps: Array) -> None:
    if geometry is None:
        mode = 0
        for axis in range(2):
            for i in range(places.shape[1] * (waves.strides[axis] > 0)):
                places[axis, i] += steps[mode, i] * waves.strides[axis]
            mode += waves.strides[axis] > 0
    else:
        move_on_aperture(geometry, places, steps)


@helper
def move(waves: Waves, places: Array, steps: Array) -> None:
    """Move a table of n terms by `steps[modes, n]`, in radians at one standard deviation."""
    if len(steps):
        _move_over_array(waves, waves.geometry, places, steps)
        for i in range(places.shape[1]):
            places[DELAY, i] += steps[-1, i] * waves.stride


@helper
def weighed(waves: Waves, arrays: Array) -> Array:
    """`arrays[2, n, F M]` times each class's precision, as `[2, C n, F M]`."""
    classes, n, antennas = len(waves.precision), arrays.shape[1], arrays.shape[2] // waves.nodes
    if classes == 0:
        return arrays
    out = zeros(arrays, 2, classes * n, arrays.shape[2])
    for c in range(classes):
        for first in range(0, arrays.shape[2], antennas):
            target, own = (
                block(out, c * n, n, first, antennas),
                block(arrays, 0, n, first, antennas),
            )
            add_matmul(target, own, waves.precision[c], 1.0, False)
    return out


@helper
def beamform(products: Array, arrays: Array, n: int, nodes: int) -> Array:
    """From the inner products of n terms' tones to their atoms', `[2, kinds * n, ports]`."""
    antennas, plain, ports = (
        arrays.shape[2] // nodes,
        arrays.shape[1],
        products.shape[2] // arrays.shape[2],
    )
    if arrays.shape[2] == 1:
        return products
    out = zeros(arrays, 2, plain + products.shape[1] - n, ports)
    for node in range(nodes):
        beams = block(arrays, 0, plain, node * antennas, antennas)
        for port in range(ports):
            own = block(products, 0, products.shape[1], (node * ports + port) * antennas, antennas)
            for atom in range(out.shape[1]):
                array, tone = (atom, atom % n) if atom < plain else (atom - plain, n + atom - plain)
                put(out, atom, port, at(out, atom, port) + row_product(beams, array, own, tone))
    return out


@helper
def synthesise(gains: Array, arrays: Array, n: int, tones: int, nodes: int) -> Array:
    """`Model.spatial` for the `gains[2, kinds * n, ports]` of n terms and their `arrays`."""
    antennas, ports = arrays.shape[2] // nodes, gains.shape[2]
    plain = gains.shape[1] - (tones - 1) * n
    classes = arrays.shape[1] // max(plain, 1)
    out = zeros(arrays, 2, classes * tones * n, ports * arrays.shape[2])
    for c in range(classes):
        for first in range(0, gains.shape[1], n):
            array, tone = c * plain + first % plain, (c * tones + first // plain) * n
            own = rows_of(gains, first, n, 1)
            if arrays.shape[2] == 1:
                add_rows(rows_of(out, tone, n, 1), rows_of(arrays, array, n, 1), 0, own)
                continue
            for node in range(nodes):
                responses = block(arrays, array, n, node * antennas, antennas)
                for port in range(ports):
                    target = block(out, tone, n, (node * ports + port) * antennas, antennas)
                    add_rows(target, own, port, responses)
    return out


@helper
def add_gram(
    out: Array, waves: Waves, delays: Array, arrays: Array, tones: int, pitch: int
) -> None:
    """Add the Gram matrix of each group of snapshots to `out`, one under the other.

    Each kind of atom takes `pitch` rows and columns, of which it fills as many as there are terms.
    """
    classes, groups, parts = (
        len(waves.spread),
        waves.spread.shape[1] // waves.nodes,
        waves.spread.shape[2],
    )
    r, plain, antennas = len(delays), arrays.shape[1], arrays.shape[2] // waves.nodes
    right, columns = weighed(waves, arrays), zeros(arrays, 2, antennas, plain)
    band, kinds = zeros(arrays, parts, tones * r, tones * r), plain // r + tones - 1
    for part in range(classes * waves.nodes):
        c, node = divmod(part, waves.nodes)
        copy(columns, transposed(block(right, c * plain, plain, node * antennas, antennas)))
        spatial = zeros(arrays, waves.parts, plain, plain)
        add_matmul(spatial, block(arrays, 0, plain, node * antennas, antennas), columns, 1.0, True)
        for g in range(groups):
            tone_products(band, waves, c, node * groups + g, delays, delays)
            for i in range(kinds):
                for j in range(kinds):
                    array_part = block(spatial, i * r % plain, r, j * r % plain, r)
                    tone_part = block(band, i * r // plain * r, r, j * r // plain * r, r)
                    target = block(out, (g * kinds + i) * pitch, r, j * pitch, r)
                    add_entrywise(target, array_part, tone_part, False)


@entry
def grams(first: int, end: int, weights: Weights, places: Array, counts: Array, out: Array) -> None:
    """`add_gram` to `out[b]` for the first `counts[b]` of `places[b, 3, R]`, for each b."""
    for b in range(first, end):
        own, terms = out[b][:, :, 0:], np.empty((3, counts[b]))
        for mode in range(3):
            for i in range(counts[b]):
                terms[mode, i] = places[b, mode, i]
        waves, pitch = waves_of(weights, b, own), places.shape[2]
        kinds, tones = (
            (waves.ramps.shape[1], 1 + (waves.stride > 0)) if own.shape[2] > pitch else (1, 1)
        )
        if counts[b]:
            add_gram(own, waves, terms[2], responses(waves, None, terms, kinds), tones, pitch)
