"""Inner products of waves with the data and with each other, on a panel or an aperture.

R terms have `kinds * R` atoms: the waves, their derivatives over the array, and last those in
delay. They have `tones * R` tones: the plain ones, and then their derivatives.

On a panel an argument `geometry` is None, and Numba then leaves out the branch for apertures.
"""

from __future__ import annotations

import cmath
import math

import numpy as np

from mtcpd_torch.kernels.numba.compiling import Array, entry, helper
from mtcpd_torch.kernels.numba.matrices import (
    add_entrywise,
    add_matmul,
    add_rows,
    block,
    columns,
    copy,
    put,
    repeated,
    row_product,
    rows_of,
    transposed,
    zeros,
)
from mtcpd_torch.kernels.numba.pursuit import spectrum, squint
from mtcpd_torch.kernels.numba.pursuit.aperture import (
    aperture_bends,
    aperture_lags,
    aperture_responses,
    move_on_aperture,
)
from mtcpd_torch.kernels.numba.pursuit.spectrum import (
    Sample,
    Tones,
    ToneSum,
    Waves,
    tone_products,
    waves_of,
)
from mtcpd_torch.kernels.pursuit import DELAY, Geometry, Weights


@helper
def tones_of(waves: Waves, geometry: Geometry | None, places: Array) -> Tones:
    """Those of a table of terms."""
    if geometry is None:
        return Tones(places[DELAY].copy(), waves.like)
    return Tones(places[DELAY].copy(), aperture_lags(geometry, waves.like, places))


@helper
def read(sample: Sample, geometry: Geometry | None, waves: Tones, tones: int) -> Array:
    """See `spectrum.read`."""
    if geometry is not None and geometry.squint:
        return squint.read(sample, waves, tones)
    return spectrum.read(sample, waves.delays, tones)


@helper
def subtract(
    products: Array, waves: Waves, geometry: Geometry | None, model: ToneSum, left: Tones
) -> None:
    """See `spectrum.subtract`."""
    if geometry is not None and geometry.squint:
        squint.subtract(products, waves, model, left)
    else:
        spectrum.subtract(products, waves, model, left.delays)


@helper
def _panel_responses(waves: Waves, places: Array, kinds: int) -> Array:
    (size_x, size_y), n, ramps = waves.sizes, places.shape[1], waves.ramps
    out = zeros(waves.like, 2, kinds * n, size_x * size_y)
    phasors = np.empty((2, n, size_x * size_y), ramps.dtype)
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
    """The unit responses for a table of n terms and their derivatives, `[2, kinds * n, M]`."""
    if geometry is None:
        return _panel_responses(waves, places, kinds)
    return aperture_responses(geometry, waves.ratio, waves.like, places, kinds)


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
    """`arrays[2, n, M]` times each class's precision, as `[2, C n, M]`."""
    classes, n = len(waves.precision), arrays.shape[1]
    if classes == 0:
        return arrays
    out = zeros(arrays, 2, classes * n, arrays.shape[2])
    for c in range(classes):
        add_matmul(rows_of(out, c * n, n, 1), arrays, waves.precision[c], 1.0, False)
    return out


@helper
def beamform(products: Array, arrays: Array, n: int) -> Array:
    """From the inner products of n terms' tones to their atoms', `[2, kinds * n, ports]`."""
    _, plain, antennas = arrays.shape
    if antennas == 1:
        return products
    out = zeros(arrays, 2, plain + products.shape[1] - n, products.shape[2] // antennas)
    for port in range(out.shape[2]):
        own = block(products, 0, products.shape[1], port * antennas, antennas)
        for atom in range(out.shape[1]):
            array, tone = (atom, atom % n) if atom < plain else (atom - plain, n + atom - plain)
            put(out, atom, port, row_product(arrays, array, own, tone))
    return out


@helper
def synthesise(gains: Array, arrays: Array, n: int, tones: int) -> Array:
    """`ToneSum.spatial` for the `gains[2, kinds * n, ports]` of n terms and their `arrays`."""
    antennas = arrays.shape[2]
    ports = gains.shape[2]
    plain = gains.shape[1] - (tones - 1) * n
    classes = arrays.shape[1] // max(plain, 1)
    out = zeros(arrays, 2, classes * tones * n, ports * antennas)
    for c in range(classes):
        for first in range(0, gains.shape[1], n):
            array = c * plain + first % plain
            tone = (c * tones + first // plain) * n
            own = rows_of(gains, first, n, 1)
            responses = rows_of(arrays, array, n, 1)
            if antennas == 1:
                add_rows(rows_of(out, tone, n, 1), responses, 0, own)
                continue
            for port in range(ports):
                add_rows(block(out, tone, n, port * antennas, antennas), own, port, responses)
    return out


@helper
def _add_separable_gram(
    out: Array, waves: Waves, delays: Array, arrays: Array, tones: int, pitch: int
) -> None:
    """Without squint, each entry is a product over the array times one along the band."""
    classes, groups, parts = waves.spread.shape[:3]
    _, plain, antennas = arrays.shape
    r = len(delays)
    right = weighed(waves, arrays)
    turned = zeros(arrays, 2, antennas, plain)
    band = zeros(arrays, parts, tones * r, tones * r)
    kinds = plain // r + tones - 1
    for c in range(classes):
        copy(turned, transposed(rows_of(right, c * plain, plain, 1)))
        spatial = zeros(arrays, waves.parts, plain, plain)
        add_matmul(spatial, arrays, turned, 1.0, True)
        for g in range(groups):
            tone_products(band, waves, c, g, delays, delays)
            for i in range(kinds):
                for j in range(kinds):
                    array_part = block(spatial, i * r % plain, r, j * r % plain, r)
                    tone_part = block(band, i * r // plain * r, r, j * r // plain * r, r)
                    target = block(out, (g * kinds + i) * pitch, r, j * pitch, r)
                    add_entrywise(target, array_part, tone_part, False)


@helper
def add_gram(
    out: Array,
    waves: Waves,
    geometry: Geometry | None,
    own: Tones,
    arrays: Array,
    tones: int,
    pitch: int,
) -> None:
    """Add the Gram matrix of each group of snapshots to `out`, one under the other.

    Each kind of atom takes `pitch` rows and columns, of which it fills as many as there are terms.
    """
    if geometry is not None and geometry.squint:
        squint.add_gram(out, waves, own, arrays, weighed(waves, arrays), tones, pitch)
    else:
        _add_separable_gram(out, waves, own.delays, arrays, tones, pitch)


@entry
def grams(first: int, end: int, weights: Weights, places: Array, counts: Array, out: Array) -> None:
    """`add_gram` to `out[b]` for the first `counts[b]` terms of the table `places[b]`."""
    geometry, pitch = weights.geometry, places.shape[2]
    for b in range(first, end):
        own = out[b][:, :, 0:]
        terms = columns(places[b], np.arange(counts[b]))
        waves, kinds, tones = waves_of(weights, b, own), 1, 1
        if own.shape[2] > pitch:
            kinds, tones = waves.ramps.shape[1], 1 + (waves.stride > 0)
        if counts[b]:
            arrays = responses(waves, geometry, terms, kinds)
            add_gram(own, waves, geometry, tones_of(waves, geometry, terms), arrays, tones, pitch)
