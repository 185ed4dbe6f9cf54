"""Rank-1 ALS with deflation for one slice, compiled.

The residual's spectrum is deflated along with it, so only the first start needs an FFT. With a
free frequency factor, the sweeps run on the residual's Gram matrix, which gives the same iterates.
"""

from __future__ import annotations

import math
from typing import Any

from mtcpd_torch.kernels.interface import NEGLIGIBLE
from mtcpd_torch.kernels.numba.lanes import add_product, conjugate, head, load, spread, store, width
from mtcpd_torch.kernels.numba.passes import (
    Array,
    at,
    compiled,
    contract_columns,
    contract_rows,
    inlined,
    largest,
    overlap,
    put,
    real,
    scale,
    square,
    subtract,
    to_planes,
    vectors,
    zeros,
)

_STALE_GRAM = 0.03
"""Updates leave rounding errors as large as the Gram matrix once was, so it is computed anew when
the residual has fallen to this share of its energy."""


@inlined
def _start(tails: Array, sizes: Array, slow: Array, p: int, fast: Array, q: int) -> None:
    """The tails of the steering vector of DFT bin (p, q), given two axes' roots of unity.

    Up to scale, each is the vector's first entries.
    """
    vector, length, slow_turn = tails[0], len(slow) * len(fast), 0
    for i in range(len(slow)):
        turn = 0
        for j in range(len(fast)):
            put(vector, i * len(fast) + j, slow[slow_turn] * fast[turn])
            turn += q - (len(fast) if turn + q >= len(fast) else 0)
        slow_turn = (slow_turn + p) % len(slow)
    for level in range(1, len(sizes)):
        tail, length = tails[level], length // sizes[level - 1]
        for i in range(0, length, width(tail)):
            store(tail, i, head(load(vector, i), length - i))


@inlined
def _project(target: Array, tails: Array, factors: Array, sizes: Array, lengths: Array) -> float:
    """Update each virtual factor of one side in turn, towards `target`, and return the weight.

    `tails[level]` is the Kronecker product of `factors[level:]`, of `lengths[level]`. Before it is
    rebuilt, it lends its place to the target with the earlier factors contracted.
    """
    last = len(sizes) - 1
    for level in range(last):
        factor = factors[level]
        rest = tails[level + 1]
        length = lengths[level + 1]
        total = 0.0
        source = target if level == 0 else tails[level]
        for j in range(sizes[level]):
            value = overlap(rest, source, j * length, length)
            put(factor, j, value)
            total += square(value)
        inverse = real(1 / math.sqrt(total), target)
        for j in range(sizes[level]):
            put(factor, j, inverse * at(factor, j))
        for i in range(0, length, width(rest)):
            sums = spread(real(0, rest))
            for j in range(sizes[level]):
                weight = conjugate(spread(at(factor, j)))
                sums = add_product(sums, load(source, j * length + i), weight)
            store(rest, i, head(sums, length - i))

    source = tails[last] if last else target
    norm = math.sqrt(overlap(source, source, 0, sizes[last]).real)
    scale(source, real(1 / norm, target), factors[last], 0, sizes[last])
    scale(source, real(1 / norm, target), tails[last], 0, sizes[last])
    for level in range(last - 1, -1, -1):
        whole = tails[level]
        rest = tails[level + 1]
        length = lengths[level + 1]
        for j in range(sizes[level]):
            scale(rest, at(factors[level], j), whole, j * length, length)
    return norm


@inlined
def _dft_bin(vector: Array, first: int, stride: int, size: int, roots: Array, step: int) -> Any:
    """The sum over j of `vector[first + j stride] * conj(roots[j step])`, around the circle."""
    value, turn = at(vector, first), 0
    for j in range(1, size):
        turn += step - (len(roots) if turn + step >= len(roots) else 0)
        value += at(vector, first + j * stride) * roots[turn].conjugate()
    return value


@inlined
def _kronecker_dft(factors: Array, sizes: Array, roots: Array, out: Array) -> None:
    """The unscaled DFT of a Kronecker product: the product of its factors' periodic spectra."""
    period = 1
    put(out, 0, real(1, out))
    for level in range(len(sizes)):
        size, factor = sizes[level], factors[level]
        stride = len(roots) // (period * size)
        for repeat in range(size - 1, -1, -1):
            for i in range(period):
                k = repeat * period + i
                put(out, k, _dft_bin(factor, 0, 1, size, roots, k * stride) * at(out, i))
        period *= size


@inlined
def _panel_dft(array: Array, roots_x: Array, roots_y: Array, out: Array) -> None:
    """The unscaled 2-D DFT of a vector that is a product of one factor along X and one along Y."""
    nx = len(roots_x)
    ny = len(roots_y)
    pivot = largest(array[0], array[1])
    row, column = divmod(pivot, ny)
    for q in range(ny):
        put(out, q, _dft_bin(array, row * ny, 1, ny, roots_y, q) / at(array, pivot))
    for p in range(nx - 1, -1, -1):
        value = _dft_bin(array, column, ny, nx, roots_x, p)
        for q in range(ny):
            put(out, p * ny + q, value * at(out, q))


@inlined
def _conjugate(vector: Array, out: Array) -> None:
    for i in range(0, vector.shape[1], width(vector)):
        store(out, i, conjugate(load(vector, i)))


@inlined
def _fill_gram(residual: Array, gram: Array, row: Array, column: Array) -> None:
    """`gram = residual residual^H`, with `row` and `column` as scratch space."""
    _, rows, columns = residual.shape
    for m in range(rows):
        for k in range(0, columns, width(row)):
            store(row, k, load(residual, m * columns + k))
        contract_columns(residual, row, column)
        for i in range(rows):
            gram[0, m, i], gram[1, m, i] = column[0, i], -column[1, i]


@inlined
def _deflate_gram(gram: Array, array: Array, image: Array, weight: float, scratch: Array) -> None:
    """Project the unit vector a out of G, given `image = G a / weight`.

    With `u = image - weight a / 2`, that leaves `G - weight (u a^H + a u^H)`.
    """
    for i in range(gram.shape[1]):
        put(image, i, at(image, i) - real(weight / 2, image) * at(array, i))
    for left, right in ((image, array), (array, image)):
        _conjugate(right, scratch)
        subtract(gram, weight, left, scratch)


@compiled
def extract_slice(
    x: Array,
    x_spectrum: Array,
    array_levels: Array,
    frequency_levels: Array,
    roots_x: Array,
    roots_y: Array,
    roots_k: Array,
    on_gram: bool,
    max_iter: int,
    tol: float,
    weights: Array,
    arrays: Array,
    frequencies: Array,
    sweeps: Array,
) -> None:
    """Fill the last four arguments from the slice `x[X * Y, K]` and its unscaled 3-D DFT.

    A side's `levels[2, n]` are its virtual sizes, and the lengths of its tails.
    """
    residual = to_planes(x, weights)
    spectrum = to_planes(x_spectrum, weights)
    (antennas, subcarriers), rows = x.shape, residual.shape[1]
    array_sizes, array_lengths = array_levels[0], array_levels[1]
    sizes, lengths = frequency_levels[0], frequency_levels[1]
    array_tails = vectors(len(array_sizes), rows, weights)
    array_factors = vectors(len(array_sizes), rows, weights)
    tails = vectors(len(sizes), subcarriers, weights)
    factors = vectors(len(sizes), subcarriers, weights)
    array = array_tails[0]
    frequency = tails[0]
    scratch = vectors(1, rows, weights)[0]
    left = vectors(1, rows, weights)[0]
    right = vectors(1, subcarriers, weights)[0]
    gram, gram_energy = zeros(2, rows * on_gram, rows, weights), 0.0

    weight = 0.0
    for r in range(len(weights)):
        # The last term leaves the slice and its spectrum.
        energy = subtract(residual, weight, array, frequency)[0]
        if energy <= NEGLIGIBLE:
            break
        beam = subtract(spectrum, weight, left, right)[1]
        p, q = divmod(beam, len(roots_y))
        _start(array_tails, array_sizes, roots_x, p, roots_y, q)
        _start(tails, sizes, roots_k[:1], 0, roots_k, largest(spectrum[0, beam], spectrum[1, beam]))
        if on_gram and (r == 0 or energy < _STALE_GRAM * gram_energy):
            _fill_gram(residual, gram, right, left)
            gram_energy = energy

        error = 1e300
        for sweep in range(max_iter):
            if sweep == 0 or not on_gram:
                contract_columns(residual, frequency, left)
            _project(left, array_tails, array_factors, array_sizes, array_lengths)
            if on_gram:  # the next target is G a, and the squared weight is a^H G a
                contract_rows(gram, array, left)
                _conjugate(left, left)
                weight = math.sqrt(max(overlap(array, left, 0, rows).real, NEGLIGIBLE**2))
                scale(left, real(1 / weight, left), left, 0, rows)
            else:
                contract_rows(residual, array, right)
                weight = _project(right, tails, factors, sizes, lengths)
            previous = error
            error = math.sqrt(max(1 - weight * weight / energy, 0.0))
            sweeps[r] = sweep + 1
            if previous - error < tol:
                break
        if on_gram:
            _deflate_gram(gram, array, left, weight, scratch)
            contract_rows(residual, array, right)
            weight = math.sqrt(overlap(right, right, 0, subcarriers).real)
            scale(right, real(1 / weight, right), frequency, 0, subcarriers)

        weights[r] = weight
        for m in range(antennas):
            arrays[r, m] = at(array, m)
        for k in range(subcarriers):
            frequencies[r, k] = at(frequency, k)
        _panel_dft(array, roots_x, roots_y, left)
        if len(sizes) == 1:  # a free factor is the residual's projection, and so is its DFT
            contract_rows(spectrum, left, right)
            scale(right, real(1 / (weight * antennas), right), right, 0, subcarriers)
        else:
            _kronecker_dft(factors, sizes, roots_k, right)
