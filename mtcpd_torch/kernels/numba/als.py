"""Rank-1 ALS with deflation for one slice, compiled.

The residual's spectrum is deflated along with it, so only the first start needs an FFT. With a
free frequency factor, the sweeps run on the residual's Gram matrix, which gives the same iterates.
"""

from __future__ import annotations

import math

import numpy as np

from mtcpd_torch.kernels.interface import NEGLIGIBLE
from mtcpd_torch.kernels.numba.passes import (
    Array,
    add_product,
    aligned,
    at,
    cell,
    compiled,
    contract_columns,
    contract_rows,
    exchange,
    inlined,
    overlap,
    put,
    rescale,
    square,
    subtract,
    subtract_and_locate,
    to_planes,
    zero,
    zeros,
)

_STALE_GRAM = 0.03
"""Updates leave rounding errors as large as the Gram matrix once was, so it is computed anew when
the residual has fallen to this share of its energy."""


@inlined
def _seed(tails: Array, sizes: Array) -> None:
    """Fill in the tails of the steering vector `tails[0]`: up to scale, its first entries."""
    length = sizes.prod()
    for level in range(1, len(sizes)):
        length //= sizes[level - 1]
        for i in range(length):
            put(tails[level], i, at(tails[0], i))


@inlined
def _project(target: Array, tails: Array, factors: Array, sizes: Array) -> float:
    """Update each virtual factor of one side in turn, towards `target`, and return the weight.

    `tails[level]` is the Kronecker product of `factors[level:]`. Before it is rebuilt, it lends
    its place to the target with the earlier factors contracted.
    """
    last, length, norm = len(sizes) - 1, sizes.prod(), 0.0
    for level in range(last + 1):
        size, factor = sizes[level], factors[level]
        source, rest = target if level == 0 else tails[level], tails[min(level + 1, last)]
        length //= size
        total = 0.0
        if level == last:
            for j in range(size):
                put(factor, j, at(source, j))
                total += square(at(source, j))
        else:
            for j in range(size):
                value, offset = zero(target), np.uint64(j * length)
                for i in range(np.uint64(length)):
                    value = add_product(value, at(source, offset + i), at(rest, i).conjugate())
                put(factor, j, value)
                total += square(value)
        norm = math.sqrt(total)
        rescale(factor[:, :size], 1 / norm)
        if level < last:
            for i in range(length):
                put(rest, i, at(factor, 0).conjugate() * at(source, i))
            for j in range(1, size):
                weight, offset = at(factor, j).conjugate(), np.uint64(j * length)
                for i in range(np.uint64(length)):
                    put(rest, i, add_product(at(rest, i), weight, at(source, offset + i)))

    length = sizes[last]
    for i in range(length):
        put(tails[last], i, at(factors[last], i))
    for level in range(last - 1, -1, -1):
        whole, rest = tails[level], tails[level + 1]
        for j in range(sizes[level]):
            weight, offset = at(factors[level], j), np.uint64(j * length)
            for i in range(np.uint64(length)):
                put(whole, offset + i, weight * at(rest, i))
        length *= sizes[level]
    return norm


@inlined
def _kronecker_dft(factors: Array, sizes: Array, roots: Array, out: Array) -> None:
    """The unscaled DFT of a Kronecker product: the product of its factors' periodic spectra."""
    period = 1
    put(out, 0, complex(1, 0))
    for level in range(len(sizes)):
        size, factor = sizes[level], factors[level]
        stride = len(roots) // (period * size)
        for repeat in range(size - 1, -1, -1):
            for i in range(period):
                k = repeat * period + i
                value, turn = at(factor, 0), 0
                for j in range(1, size):
                    turn += k * stride
                    turn -= len(roots) if turn >= len(roots) else 0
                    value = add_product(value, at(factor, j), roots[turn].conjugate())
                put(out, k, value * at(out, i))
        period *= size


@inlined
def _panel_dft(array: Array, roots_x: Array, roots_y: Array, out: Array) -> None:
    """The unscaled 2-D DFT of a vector that is a product of one factor along X and one along Y."""
    nx, ny = len(roots_x), len(roots_y)
    pivot = 0
    for m in range(nx * ny):
        if square(at(array, m)) > square(at(array, pivot)):
            pivot = m
    row, column = divmod(pivot, ny)
    for q in range(ny):
        value = zero(array)
        for y in range(ny):
            value = add_product(value, at(array, row * ny + y), roots_y[q * y % ny].conjugate())
        put(out, q, value / at(array, pivot))
    for p in range(nx - 1, -1, -1):
        value = zero(array)
        for x in range(nx):
            value = add_product(value, at(array, x * ny + column), roots_x[p * x % nx].conjugate())
        for q in range(ny):
            put(out, p * ny + q, value * at(out, q))


@inlined
def _fill_gram(residual: Array, gram: Array, row: Array, column: Array) -> None:
    """`gram = residual residual^H`, with `row` and `column` as scratch space."""
    for m in range(residual.shape[1]):
        for k in range(residual.shape[2]):
            put(row, k, cell(residual, m, k))
        contract_columns(residual, row, column)
        for i in range(residual.shape[1]):
            gram[0, m, i], gram[1, m, i] = column[0, i], -column[1, i]


@inlined
def _conjugate(vector: Array) -> None:
    for i in range(vector.shape[1]):
        vector[1, i] = -vector[1, i]


@inlined
def _deflate_gram(gram: Array, array: Array, image: Array, weight: float) -> None:
    """Project the unit vector `array` out of the Gram matrix; `image` is `G array / weight`."""
    for i in range(image.shape[1]):
        put(image, i, weight * (at(image, i) - weight / 2 * at(array, i)))
    minus_image, conjugate_array = -image, array.copy()
    _conjugate(conjugate_array)
    _conjugate(image)
    exchange(gram, minus_image, conjugate_array, array, image)


@compiled
def extract_slice(
    x: Array,
    x_spectrum: Array,
    array_sizes: Array,
    frequency_sizes: Array,
    roots_x: Array,
    roots_y: Array,
    roots_k: Array,
    max_iter: int,
    tol: float,
    weights: Array,
    arrays: Array,
    frequencies: Array,
    sweeps: Array,
) -> None:
    """Fill the last four arguments from the slice `x[X * Y, K]` and its unitary 3-D DFT."""
    residual, spectrum = to_planes(x), to_planes(x_spectrum)
    antennas, subcarriers = x.shape
    rows, ny = residual.shape[1], len(roots_y)
    array_tails = zeros((len(array_sizes), 2, rows), residual)
    frequency_tails = zeros((len(frequency_sizes), 2, subcarriers), residual)
    array_factors = zeros(array_tails.shape, residual)
    frequency_factors = zeros(frequency_tails.shape, residual)
    array, frequency = array_tails[0], frequency_tails[0]
    left, right = zeros((2, rows), residual), zeros((2, subcarriers), residual)
    peaks = zeros((subcarriers,), residual)

    free = len(frequency_sizes) == 1
    use_gram = free and antennas < 2 * subcarriers
    gram = aligned((2, rows, rows) if use_gram else (2, 0, 0), residual)
    gram_energy = 0.0

    energy = subtract(residual, left, right)
    for r in range(len(weights)):
        if energy <= NEGLIGIBLE:
            break
        beam, tap = subtract_and_locate(spectrum, left, right, peaks)
        for m in range(antennas):
            along_x = roots_x[beam // ny * (m // ny) % len(roots_x)]
            put(array, m, along_x * roots_y[beam % ny * (m % ny) % ny])
        turn = 0
        for k in range(subcarriers):
            put(frequency, k, roots_k[turn])
            turn += tap - (subcarriers if turn + tap >= subcarriers else 0)
        _seed(array_tails, array_sizes)
        _seed(frequency_tails, frequency_sizes)
        if use_gram and (r == 0 or energy < _STALE_GRAM * gram_energy):
            _fill_gram(residual, gram, right, left)
            gram_energy = energy

        error, weight = 1e300, 0.0
        for sweep in range(max_iter):
            if sweep == 0 or not use_gram:
                contract_columns(residual, frequency, left)
            _project(left, array_tails, array_factors, array_sizes)
            if use_gram:
                contract_rows(gram, array, left)
                _conjugate(left)
                weight = math.sqrt(max(overlap(array, left).real, NEGLIGIBLE**2))
                rescale(left, 1 / weight)
            else:
                contract_rows(residual, array, right)
                weight = _project(right, frequency_tails, frequency_factors, frequency_sizes)
            previous, error = error, math.sqrt(max(1 - weight * weight / energy, 0.0))
            sweeps[r] = sweep + 1
            if previous - error < tol:
                break
        if use_gram:
            _deflate_gram(gram, array, left, weight)
            contract_rows(residual, array, right)
            weight = _project(right, frequency_tails, frequency_factors, frequency_sizes)

        weights[r] = weight
        for m in range(antennas):
            arrays[r, m] = at(array, m)
            put(left, m, weight * at(array, m))
        for k in range(subcarriers):
            frequencies[r, k] = at(frequency, k)
        energy = subtract(residual, left, frequency)

        _panel_dft(array, roots_x, roots_y, left)
        rescale(left, antennas**-0.5)
        if free:
            contract_rows(spectrum, left, right)
        else:
            _kronecker_dft(frequency_factors, frequency_sizes, roots_k, right)
            rescale(right, weight * subcarriers**-0.5)
