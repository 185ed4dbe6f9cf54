"""The loops over a whole slice or vector.

A matrix is `[2, rows, K]` and a vector `[2, n]`, as planes. Both are padded with zeros, so that a
pass can take four rows, or four registers of a row, at a time and reuse what it has loaded.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray

from mtcpd_torch.kernels.numba.compiling import entry
from mtcpd_torch.kernels.numba.lanes import (
    BYTES,
    add_power,
    add_product,
    conjugate,
    highest,
    load,
    spread,
    store,
    summed,
    width,
)

Array = NDArray[Any]

_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": True, "error_model": "numpy"}
compiled = partial(entry, fastmath=True)
inlined = njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)
"""For all but the entry points; it cannot be called from Python. A helper that stayed a function
would be optimised twice in the cached copy alone, and round differently from the first run."""


@inlined
def at(vector: Array, i: int) -> Any:
    return complex(vector[0, i], vector[1, i])


@inlined
def put(vector: Array, i: int, value: Any) -> None:
    vector[0, i], vector[1, i] = value.real, value.imag


@inlined
def real(value: float, like: Array) -> Any:
    """A real number as a complex one in the precision of the planes `like`."""
    return complex(like.dtype.type(value), like.dtype.type(0))


@inlined
def square(value: Any) -> Any:
    return value.real * value.real + value.imag * value.imag


@inlined
def zeros(count: int, rows: int, columns: int, like: Array) -> Array:
    """`[count, rows, padded columns]`, aligned so that no load straddles two cache lines."""
    step = 4 * width(like)
    columns = (columns + step - 1) // step * step
    memory = np.zeros(count * rows * columns + BYTES, like.dtype)
    skip = (BYTES - np.int64(memory.ctypes.data) % BYTES) // memory.itemsize
    return memory[skip : skip + count * rows * columns].reshape((count, rows, columns))


@inlined
def vectors(count: int, length: int, like: Array) -> Array:
    """`count` vectors, each with a register of zeros to spare at its end."""
    return zeros(count, 2, length + width(like), like)


@inlined
def to_planes(x: Array, like: Array) -> Array:
    """The planes of a complex matrix."""
    planes = zeros(2, (len(x) + 3) // 4 * 4, x.shape[1], like)
    for row in range(x.shape[0]):
        for k in range(x.shape[1]):
            planes[0, row, k], planes[1, row, k] = x[row, k].real, x[row, k].imag
    return planes


@inlined
def overlap(a: Array, b: Array, start: int, length: int) -> Any:
    """The inner product of `a`, conjugated and zero after `length`, with `b` from `start` on."""
    total = spread(real(0, a))
    for i in range(0, length, width(a)):
        total = add_product(total, load(b, start + i), conjugate(load(a, i)))
    return summed(total)


@inlined
def scale(vector: Array, factor: Any, out: Array, start: int, length: int) -> None:
    """Write `factor * vector` to `out` from `start` on, up to a whole register."""
    nothing, factors = spread(real(0, out)), spread(factor)
    for i in range(0, length, width(out)):
        store(out, start + i, add_product(nothing, load(vector, i), factors))


@inlined
def contract_columns(matrix: Array, vector: Array, out: Array) -> None:
    """`out[row] = sum over k of matrix[row, k] * conj(vector[k])`."""
    _, rows, columns = matrix.shape
    for row in range(0, rows, 4):
        a = b = c = d = spread(real(0, matrix))
        for k in range(0, columns, width(matrix)):
            v, i = conjugate(load(vector, k)), row * columns + k
            a = add_product(a, load(matrix, i), v)
            b = add_product(b, load(matrix, i + columns), v)
            c = add_product(c, load(matrix, i + 2 * columns), v)
            d = add_product(d, load(matrix, i + 3 * columns), v)
        put(out, row, summed(a))
        put(out, row + 1, summed(b))
        put(out, row + 2, summed(c))
        put(out, row + 3, summed(d))


@inlined
def contract_rows(matrix: Array, vector: Array, out: Array) -> None:
    """`out[k] = sum over rows of conj(vector[row]) * matrix[row, k]`."""
    (_, rows, columns), step = matrix.shape, width(matrix)
    for k in range(0, columns, 4 * step):
        a = b = c = d = spread(real(0, matrix))
        for row in range(rows):
            v, i = conjugate(spread(at(vector, row))), row * columns + k
            a = add_product(a, load(matrix, i), v)
            b = add_product(b, load(matrix, i + step), v)
            c = add_product(c, load(matrix, i + 2 * step), v)
            d = add_product(d, load(matrix, i + 3 * step), v)
        store(out, k, a)
        store(out, k + step, b)
        store(out, k + 2 * step, c)
        store(out, k + 3 * step, d)


@inlined
def subtract(matrix: Array, weight: float, left: Array, right: Array) -> tuple[float, int]:
    """Subtract a weighted outer product. Returns the energy left, and its largest entry's row."""
    _, rows, columns = matrix.shape
    energy, peak, peak_row = 0.0, -1.0, 0
    for row in range(rows):
        factor = spread(real(-weight, left) * at(left, row))
        powers = spread(real(0, left))
        for k in range(0, columns, width(matrix)):
            value = add_product(load(matrix, row * columns + k), load(right, k), factor)
            store(matrix, row * columns + k, value)
            powers = add_power(powers, value)
        energy += summed(powers).real
        if highest(powers) > peak:
            peak, peak_row = highest(powers), row
    return energy, peak_row


@inlined
def largest(re: Array, im: Array) -> int:
    """The index of the largest entry, given its two parts."""
    peak, index = re.dtype.type(0), 0
    for i in range(len(re)):
        if re[i] * re[i] + im[i] * im[i] > peak:
            peak, index = re[i] * re[i] + im[i] * im[i], i
    return index
