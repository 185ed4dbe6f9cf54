"""Inner products of tones with the data and with each other, read from two spectra.

With the tone t(p) at p taps and the weights w, `<t(p), x>` is the data's spectrum at p, and
`<t(p), w t(q)>` is the point-spread function at p - q. Both are oversampled twice, so a short
Taylor series about the nearest tap gives them, and their derivatives, to rounding.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mtcpd_torch.kernels.numba.columns import turn_columns
from mtcpd_torch.kernels.numba.compiling import Array, helper
from mtcpd_torch.kernels.numba.lanes import (
    fused,
)
from mtcpd_torch.kernels.numba.matrices import (
    add_matmul,
    block,
    rows_of,
    zeros,
)
from mtcpd_torch.kernels.pursuit import Geometry, Weights

RUN = 16
"""The taps that are transposed together: a cache line of each row of both spectra."""

SERIES_SLOTS = 32
"""With squint, the Taylor series of the data about so many taps are kept."""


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
    ratio: float  # this and the next two are those of the geometry
    squint: float
    turns: int  # on an aperture, the modes that are directions. Any further one is the curvature.


class Sample(NamedTuple):
    """One sample of `DelaySpectra`."""

    waves: Waves
    even: Array
    odd: Array
    centring: Array
    interpolator: Array
    by_tap: Array  # [2, D + J, rows]: the centred data, transposed as far as it was needed
    ready: Array  # for each run of its taps
    ports: int  # T N
    series: Array  # [2, slots * order, rows]: with squint, the data's Taylor series about some taps
    centres: Array  # [slots, M]: those taps, at the first antenna of each register


class Tones(NamedTuple):
    """Those of n waves."""

    delays: Array  # [n]
    lags: Array  # [1, n, M]: with squint, how many taps later each antenna has them


class ToneSum(NamedTuple):
    """A sum of plane waves, as `spatial^T tones`."""

    waves: Tones
    spatial: Array  # [2, C, tones * R, rows] flattened over C, or one for all classes
    tones: int


@helper
def _of_geometry(geometry: Geometry | None, b: int, modes: int) -> tuple[float, float, int]:
    if geometry is None:
        return 1.0, 0.0, modes
    return geometry.ratios[min(b, len(geometry.ratios) - 1)], geometry.squint, geometry.turns


@helper
def waves_of(weights: Weights, b: int, like: Array) -> Waves:
    spread = weights.spread[min(b, len(weights.spread) - 1)]
    precision = weights.precision[min(b, len(weights.precision) - 1)][:, :, :, 0:]
    wrap = weights.wrap[min(b, len(weights.wrap) - 1)]
    strides = weights.strides[min(b, len(weights.strides) - 1)]
    ramps = weights.ramps[:, :, 0:]
    ratio, squint, turns = _of_geometry(weights.geometry, b, ramps.shape[1] - 1)
    return Waves(
        spread, precision, ramps, like, wrap, strides[2], weights.sizes, weights.parts,
        strides, weights.geometry, ratio, squint, turns,
    )  # fmt: skip


@helper
def wrapped(tap: int, size: int, wrap: float) -> tuple[int, float]:
    """The tap within one period, and the sign that the spectrum has taken."""
    turns = math.floor((tap + 0.5) * (1 / size))
    return tap - turns * size, wrap if turns & 1 else 1.0


@helper
def centred_taps(sample: Sample, taps: Array) -> tuple[Array, Array, Array]:
    """For `taps` that are all even or all odd: the spectrum, their columns, and the factors."""
    columns = np.empty(len(taps), np.int64)
    factors = np.empty(len(taps), sample.even.dtype)
    for i in range(len(taps)):
        index, sign = wrapped(int(taps[i]), len(sample.centring), sample.waves.wrap)
        columns[i], factors[i] = index // 2, sign * sample.centring[index]
    return sample.odd if taps[0] % 2 else sample.even, columns, factors


@helper
def around(sample: Sample, tap: int) -> tuple[Array, float]:
    """The rows of `Sample.by_tap` that an interpolation near `tap` needs, and their sign."""
    count, taps = sample.interpolator.shape[1], np.empty(RUN // 2)
    start, sign = wrapped(tap - count // 2, len(sample.centring), sample.waves.wrap)
    for run in range(start // RUN, (start + count - 1) // RUN + 1):
        if sample.ready[run]:
            continue
        sample.ready[run] = True
        for first in range(run * RUN, run * RUN + 2):
            for i in range(len(taps)):
                taps[i] = first + 2 * i
            spectrum, columns, factors = centred_taps(sample, taps)
            turn_columns(rows_of(sample.by_tap, first, len(taps), 2), spectrum, columns, factors)
    return rows_of(sample.by_tap, start, count, 1), sign


@helper
def tone_products(out: Array, waves: Waves, c: int, g: int, left: Array, right: Array) -> None:
    """Fill `out` with the weighted inner products of the tones at `left` and `right` taps.

    If it has twice the rows or columns, those are for the derivatives.
    """
    table = waves.spread[c, g]
    stride = waves.stride
    n = len(left)
    r = len(right)
    for i in range(n):
        for j in range(r):
            tap = math.floor(left[i] - right[j] + 0.5)
            x = left[i] - right[j] - tap
            index, sign = wrapped(tap, table.shape[1], waves.wrap)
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
    out = zeros(by_tap, 2, tones * n, len(sample.even))
    weights = zeros(by_tap, 1, 2, taps)
    values, slopes = np.empty(taps), np.empty(taps)
    for i in range(n):
        tap = math.floor(delays[i] + 0.5)
        x, (rows, sign) = delays[i] - tap, around(sample, tap)
        values[:], slopes[:] = 0, 0
        for m in range(len(table)):  # Horner's rule, highest power first
            for j in range(taps):
                values[j], slopes[j] = (
                    fused(values[j], x, table[m, j]),
                    fused(slopes[j], x, values[j]),
                )
        for j in range(taps):
            weights[0, 0, j], weights[0, 1, j] = values[j], sample.waves.stride * slopes[j]
        add_matmul(rows_of(out, i, tones, n), weights, rows, sign, False)
    return out


@helper
def subtract(products: Array, waves: Waves, model: ToneSum, delays: Array) -> None:
    """Take the model's part out of `products`, as `read` gives them."""
    classes, groups, parts = waves.spread.shape[:3]
    n = products.shape[1]
    rows = products.shape[2] // groups
    count = model.tones * len(model.waves.delays)
    band = zeros(products, parts, n, count)
    for c in range(classes):
        first = c * count if model.spatial.shape[1] > count else 0
        for g in range(groups):
            tone_products(band, waves, c, g, delays, model.waves.delays)
            spatial = block(model.spatial, first, count, g * rows, rows)
            add_matmul(block(products, 0, n, g * rows, rows), band, spatial, -1.0, False)
