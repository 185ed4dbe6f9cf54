"""The inner products of `spectrum` with beam squint, where each antenna has a delay of its own.

Neighbouring antennas have similar delays, so one Taylor series serves a register of them. Any that
are more than `RADIUS` taps from its centre get the next one. The noise's precision is diagonal.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from mtcpd_torch.kernels.numba.compiling import Array, helper
from mtcpd_torch.kernels.numba.lanes import (
    filled,
    load_row,
    multiply_add,
    multiply_subtract,
    store_row,
    where_less,
    width,
)
from mtcpd_torch.kernels.numba.matrices import (
    add_matmul,
    at,
    block,
    copy,
    put,
    row_product,
    rows_of,
    transposed,
    zeros,
)
from mtcpd_torch.kernels.numba.pursuit.spectrum import (
    Sample,
    Tones,
    ToneSum,
    Waves,
    around,
    wrapped,
)
from mtcpd_torch.kernels.pursuit import RADIUS

_DISTANT_POWERS = 0.6
"""At the centre of a series, this share of its highest powers adds nothing. The share that can be
left out falls in a straight line, to zero at `RADIUS`."""


@helper
def _bounds(tones: Tones) -> Array:
    """The lowest and the highest delay `[n, registers, 2]` among the antennas of a register."""
    lags, lanes = tones.lags, 2 * width(tones.lags)
    out = np.empty((len(tones.delays), -(-lags.shape[2] // lanes), 2))
    for i in range(len(out)):
        for register in range(out.shape[1]):
            low = high = lags[0, i, register * lanes]
            for m in range(register * lanes, min((register + 1) * lanes, lags.shape[2])):
                low, high = min(low, lags[0, i, m]), max(high, lags[0, i, m])
            out[i, register, 0], out[i, register, 1] = tones.delays[i] + low, tones.delays[i] + high
    return out


@helper
def _store(
    out: Array, place: tuple[int, int, int], value: Any, factor: float, x: Any, first: bool
) -> None:
    """Write `factor * value` to a register of `out`, in the lanes that the series at `x` serves."""
    part, row, column = place
    value = multiply_add(filled(out, 0.0), filled(out, factor), value)
    if not first:
        value = where_less(x, filled(out, -RADIUS), load_row(out, part, row, column), value)
    store_row(out, part, row, column, value)


@helper
def _series(sample: Sample, tap: int, m: int) -> Array:
    """The data's series `[2, order, rows]` about `tap`, for the register of antennas from m on.

    It is kept, as the terms of a cluster share their taps, and return to them in each round.
    """
    (order, count), lanes = sample.interpolator.shape, 2 * width(sample.series)
    slot, antennas = tap // (2 * RADIUS) % len(sample.centres), sample.centres.shape[1]
    out = rows_of(sample.series, slot * order, order, 1)
    if sample.centres[slot, m] == tap:
        return out
    sample.centres[slot, m] = tap
    table = zeros(out, 1, order, count)
    copy(table, sample.interpolator[None])
    (rows, sign), size = around(sample, tap), min(lanes, antennas - m)
    for row in range(m, out.shape[2], antennas):
        own = block(out, 0, order, row, size)
        for p in range(2):
            for power in range(order):
                store_row(own, p, power, 0, filled(out, 0.0))
        add_matmul(own, table, block(rows, 0, count, row, size), sign, False)
    return out


@helper
def read(sample: Sample, waves: Tones, tones: int) -> Array:
    """As `spectrum.read`."""
    n = len(waves.delays)
    antennas = waves.lags.shape[2]
    out = zeros(waves.lags, 2, tones * n, len(sample.even))
    lanes = 2 * width(waves.lags)
    bounds = _bounds(waves)
    zero = filled(out, 0.0)
    one = filled(out, 1.0)
    stride = sample.waves.stride
    for i in range(n):
        for m in range(0, antennas, lanes):
            low = math.floor(bounds[i, m // lanes, 0] / (2 * RADIUS)) * 2 * RADIUS
            high = math.floor(bounds[i, m // lanes, 1])
            for tap in range(low + RADIUS, high + RADIUS + 1, 2 * RADIUS):
                x = multiply_add(
                    filled(out, waves.delays[i] - tap), one, load_row(waves.lags, 0, i, m)
                )
                series, first = _series(sample, tap, m), tap == low + RADIUS
                for row in range(0, out.shape[2], antennas):
                    own = block(out, 0, tones * n, row, antennas)
                    data = block(series, 0, series.shape[1], row, antennas)
                    re = im = re_slope = im_slope = zero
                    for power in range(data.shape[1]):  # Horner's rule, highest power first
                        re_slope = multiply_add(re, re_slope, x)
                        im_slope = multiply_add(im, im_slope, x)
                        re = multiply_add(load_row(data, 0, power, m), re, x)
                        im = multiply_add(load_row(data, 1, power, m), im, x)
                    _store(own, (0, i, m), re, 1.0, x, first)
                    _store(own, (1, i, m), im, 1.0, x, first)
                    if tones > 1:
                        _store(own, (0, n + i, m), re_slope, stride, x, first)
                        _store(own, (1, n + i, m), im_slope, stride, x, first)
    return out


@helper
def _tone_products(
    out: Array,
    table: Array,
    waves: Waves,
    left: Tones,
    i: int,
    right: Tones,
    bounds: tuple[Array, Array],
    start: int,
) -> None:
    """Fill `out[parts, 4 r, M]` with the products of tone i on the `left` and r on the `right`.

    They are read from the point-spread function's `table`. The four blocks are for the tones, for
    the derivatives on the right, for that on the left, and for both. `out` may have only the first.
    The tones on the right before `start` are left out.
    """
    r, lanes, stride = len(right.delays), 2 * width(out), waves.stride
    zero, one, minus = filled(out, 0.0), filled(out, 1.0), filled(out, -1.0)
    order = table.shape[2]
    for j in range(start, r):
        for register in range(bounds[0].shape[1]):
            m = register * lanes
            low = bounds[0][i, register, 0] - bounds[1][j, register, 1]
            high = bounds[0][i, register, 1] - bounds[1][j, register, 0]
            middle = math.floor((low + high + 1) / 2)
            radius = max(high - middle, middle - low)
            beside = math.floor(radius / RADIUS) * RADIUS
            unused = max(int(_DISTANT_POWERS * order * (1 - radius / RADIUS)), 0)
            lags = multiply_add(load_row(left.lags, 0, i, m), minus, load_row(right.lags, 0, j, m))
            for tap in range(middle - beside, middle + beside + 1, 2 * RADIUS):
                x = multiply_add(filled(out, left.delays[i] - right.delays[j] - tap), one, lags)
                index, sign = wrapped(tap, table.shape[1], waves.wrap)
                first = tap == middle - beside
                for p in range(len(out)):
                    value = slope = bend = zero
                    if out.shape[1] == r:
                        for power in range(np.uint64(unused), np.uint64(order)):
                            value = multiply_add(filled(out, table[p, index, power]), value, x)
                        _store(out, (p, j, m), value, sign, x, first)
                        continue
                    for power in range(np.uint64(unused), np.uint64(order)):
                        bend = multiply_add(slope, bend, x)
                        slope = multiply_add(value, slope, x)
                        value = multiply_add(filled(out, table[p, index, power]), value, x)
                    _store(out, (p, j, m), value, sign, x, first)
                    _store(out, (p, r + j, m), slope, -sign * stride, x, first)
                    _store(out, (p, 2 * r + j, m), slope, sign * stride, x, first)
                    _store(out, (p, 3 * r + j, m), bend, -2 * sign * stride * stride, x, first)


@helper
def _subtract_sum(out: Array, a: Array, b: Array) -> None:
    """Take the sum of the rows of `a * b` from the one row of `out`. Only `a` may be real."""
    for m in range(0, out.shape[2], 2 * width(out)):
        re, im = load_row(out, 0, 0, m), load_row(out, 1, 0, m)
        for j in range(a.shape[1]):
            x = load_row(b, 0, j, m)
            y = load_row(b, 1, j, m)
            own = load_row(a, 0, j, m)
            re, im = multiply_subtract(re, own, x), multiply_subtract(im, own, y)
            if len(a) > 1:
                own = load_row(a, 1, j, m)
                re, im = multiply_add(re, own, y), multiply_subtract(im, own, x)
        store_row(out, 0, 0, m, re)
        store_row(out, 1, 0, m, im)


@helper
def subtract(products: Array, waves: Waves, model: ToneSum, left: Tones) -> None:
    """As `spectrum.subtract`."""
    (classes, groups, parts), antennas = waves.spread.shape[:3], left.lags.shape[2]
    n = len(left.delays)
    r = len(model.waves.delays)
    rows = products.shape[2] // groups
    band = zeros(products, parts, 4 * r, antennas)
    count = model.tones * r
    bounds = _bounds(left), _bounds(model.waves)
    for c in range(classes * (r > 0)):
        first = c * count if model.spatial.shape[1] > count else 0
        for g in range(groups):
            for i in range(n):
                _tone_products(band, waves.spread[c, g], waves, left, i, model.waves, bounds, 0)
                for tone in range(products.shape[1] // n):
                    for column in range(g * rows, (g + 1) * rows, antennas):
                        spatial = block(model.spatial, first, count, column, antennas)
                        target = block(products, tone * n + i, 1, column, antennas)
                        _subtract_sum(target, rows_of(band, 2 * tone * r, count, 1), spatial)


@helper
def _add_powers(
    out: Array, model: ToneSum, j: int, first: int, row: int, tap: int, stride: float
) -> None:
    """Add to `out[2, order + 1, n]` what multiplies each coefficient of the series about `tap`.

    That is for term j of the model, whose class starts at `first`, and for one register of rows
    from `row` on. Antennas further than `RADIUS` from `tap` add nothing. The last row is scratch.
    """
    lags, r, order = model.waves.lags, len(model.waves.delays), out.shape[1] - 1
    zero, column = filled(out, 0.0), row % lags.shape[2]
    for i in range(out.shape[2]):
        delay = model.waves.delays[j] + lags[0, j, column + i]
        out[0, order, i], out[1, order, i] = tap - delay, tap - RADIUS <= delay < tap + RADIUS
    x, near = load_row(out, 0, order, 0), load_row(out, 1, order, 0)
    for p in range(2):
        gain = load_row(model.spatial, p, first + j, row)
        moving = load_row(model.spatial, p, first + (model.tones - 1) * r + j, row)
        moving = multiply_add(zero, filled(out, stride * (model.tones - 1)), moving)
        value, slope = near, zero
        for power in range(order - 1, -1, -1):
            own = multiply_add(load_row(out, p, power, 0), gain, value)
            store_row(out, p, power, 0, multiply_subtract(own, moving, slope))
            value, slope = multiply_add(zero, value, x), multiply_add(value, slope, x)


@helper
def _next_centre(bounds: Array, start: float) -> float:
    """The centre of the first series that serves a delay from `start` on, or infinity."""
    lowest = math.inf
    for j in range(len(bounds)):
        for register in range(bounds.shape[1]):
            if bounds[j, register, 1] >= start:
                lowest = min(lowest, max(bounds[j, register, 0], start))
    return np.floor(lowest) + RADIUS


@helper
def subtract_at(out: Array, waves: Waves, model: ToneSum, taps: Array) -> None:
    """Take the model's part out of the spectrum `out[2, rows, :]` at the whole `taps`.

    An antenna is equally far from the nearest tap at all of them, so this is a matrix product.
    All terms that one series serves are summed first.
    """
    classes, groups, parts, size, order = waves.spread.shape
    antennas, lanes = model.waves.lags.shape[2], 2 * width(out)
    r, rows = len(model.waves.delays), out.shape[1] // groups
    series = zeros(out, parts, order, out.shape[2])
    powers = zeros(out, 2, order + 1, lanes)
    bounds = _bounds(model.waves)
    centre = _next_centre(bounds, -math.inf)
    while centre < math.inf:
        tap = int(centre)
        for part in range(classes * groups):
            c, g = divmod(part, groups)
            first = c * model.tones * r if model.spatial.shape[1] > model.tones * r else 0
            for i in range(len(taps)):
                index, sign = wrapped(int(taps[i]) - tap, size, waves.wrap)
                for p in range(parts):
                    for power in range(order):
                        series[p, power, i] = sign * waves.spread[c, g, p, index, power]
            for m in range(0, antennas, lanes):
                own = block(powers, 0, order + 1, 0, min(lanes, antennas - m))
                for row in range(g * rows + m, (g + 1) * rows, antennas):
                    served = False
                    for j in range(r):
                        low, high = bounds[j, m // lanes, 0], bounds[j, m // lanes, 1]
                        if low < tap + RADIUS and high >= tap - RADIUS:
                            _add_powers(own, model, j, first, row, tap, waves.stride)
                            served = True
                    if served:
                        factors = transposed(rows_of(own, 0, order, 1))
                        add_matmul(rows_of(out, row, own.shape[2], 1), factors, series, -1.0, False)
                        own[:] = 0
        centre = _next_centre(bounds, centre + RADIUS)


@helper
def _fill_product(out: Array, a: Array, i: int, b: Array, k: int) -> None:
    """Fill the one row of `out` with row i of `a` times row k of `b`. Only `a` may be real.

    A helper that shared this product with `_subtract_sum` would slow the search by a tenth.
    """
    zero = filled(out, 0.0)
    for m in range(0, out.shape[2], 2 * width(out)):
        x, y, own = load_row(b, 0, k, m), load_row(b, 1, k, m), load_row(a, 0, i, m)
        re, im = multiply_add(zero, own, x), multiply_add(zero, own, y)
        if len(a) > 1:
            own = load_row(a, 1, i, m)
            re, im = multiply_subtract(re, own, y), multiply_add(im, own, x)
        store_row(out, 0, 0, m, re)
        store_row(out, 1, 0, m, im)


@helper
def add_gram(
    out: Array, waves: Waves, own: Tones, arrays: Array, weighed: Array, tones: int, pitch: int
) -> None:
    """As `products.add_gram`. The `arrays` are also given `weighed`.

    Each pair of terms is worked out once, as the matrix is Hermitian.
    """
    (classes, groups, parts), (_, plain, antennas) = waves.spread.shape[:3], arrays.shape
    r, bounds = len(own.delays), _bounds(own)
    band, right = zeros(arrays, parts, tones * tones * r, antennas), zeros(arrays, 2, 1, antennas)
    on_array = plain // r
    kinds = on_array + tones - 1
    for part in range(classes * groups * r):
        (c, g), i = divmod(part // r, groups), part % r
        _tone_products(band, waves.spread[c, g], waves, own, i, own, (bounds, bounds), i)
        target = rows_of(out, g * kinds * pitch, kinds * pitch, 1)
        for tone in range(tones):
            for other in range(kinds):
                along = (2 * tone + other // on_array) * r
                across = c * plain + other % on_array * r
                for j in range(i, r):
                    _fill_product(right, band, along + j, weighed, across + j)
                    for kind in range(tone * on_array, min((tone + 1) * on_array, kinds)):
                        entry = row_product(arrays, (kind - tone * on_array) * r + i, right, 0)
                        row, column = kind * pitch + i, other * pitch + j
                        put(target, row, column, at(target, row, column) + entry)
                        if j > i:
                            put(target, column, row, at(target, row, column).conjugate())
