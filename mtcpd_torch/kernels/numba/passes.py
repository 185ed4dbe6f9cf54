"""The loops over a whole slice, written so that LLVM vectorises them.

Complex data is held as planes: a matrix is `[2, rows, K]` and a vector `[2, n]`, real parts
first. Rows are padded with zeros to a multiple of four, because each pass takes four at a time
to reuse what it has loaded.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import njit, types
from numba.extending import intrinsic
from numpy.typing import NDArray

Array = NDArray[Any]

_LINE = 64

_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": True, "error_model": "numpy"}
compiled = njit(cache=True, **_OPTIONS)
inlined = njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)
"""For all but the entry points; it cannot be called from Python. A helper that stayed a function
would be optimised twice in the cached copy alone, and round differently from the first run."""


@intrinsic
def use_widest_vectors(_: Any) -> Any:
    """Let LLVM use 512-bit registers in the calling function, where the CPU has them."""

    def emit(context: Any, builder: Any, *_: Any) -> Any:
        # llvmlite's own `add` knows no attribute that takes a value.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return types.none(), emit


@inlined
def padded(rows: int) -> int:
    return (rows + 3) // 4 * 4


@inlined
def at(vector: Array, i: int) -> Any:
    return complex(vector[0, i], vector[1, i])


@inlined
def cell(matrix: Array, row: int, k: int) -> Any:
    return complex(matrix[0, row, k], matrix[1, row, k])


@inlined
def put(vector: Array, i: int, value: Any) -> None:
    vector[0, i], vector[1, i] = value.real, value.imag


@inlined
def zero(like: Array) -> Any:
    """A complex zero in the precision of the planes `like`."""
    return complex(like.dtype.type(0), like.dtype.type(0))


@inlined
def square(value: Any) -> Any:
    return value.real * value.real + value.imag * value.imag


@inlined
def add_product(total: Any, a: Any, b: Any) -> Any:
    """`total + a * b`, in the order that makes four fused multiply-adds."""
    return complex(
        total.real + a.real * b.real - a.imag * b.imag,
        total.imag + a.real * b.imag + a.imag * b.real,
    )


@inlined
def overlap(a: Array, b: Array) -> Any:
    """The inner product of two vectors, conjugating the first."""
    total = zero(a)
    for i in range(a.shape[1]):
        total = add_product(total, at(a, i).conjugate(), at(b, i))
    return total


@inlined
def rescale(vector: Array, factor: float) -> None:
    narrow = vector.dtype.type(factor)
    for i in range(vector.shape[1]):
        vector[0, i] *= narrow
        vector[1, i] *= narrow


@inlined
def aligned(shape: tuple[int, ...], like: Array) -> Array:
    """An empty array that starts on a cache line, so that no vector load straddles two."""
    size = 1
    for length in shape:
        size *= length
    memory = np.empty(size + _LINE, like.dtype)
    skip = (_LINE - np.int64(memory.ctypes.data) % _LINE) // memory.itemsize
    return memory[skip : skip + size].reshape(shape)


@inlined
def zeros(shape: tuple[int, ...], like: Array) -> Array:
    array = aligned(shape, like)
    array.fill(0)
    return array


@inlined
def to_planes(x: Array) -> Array:
    """The planes of a complex matrix."""
    use_widest_vectors()
    planes = aligned((2, padded(x.shape[0]), x.shape[1]), x.real)
    for row in range(x.shape[0]):
        for k in range(x.shape[1]):
            planes[0, row, k], planes[1, row, k] = x[row, k].real, x[row, k].imag
    planes[:, x.shape[0] :] = 0
    return planes


@inlined
def contract_columns(matrix: Array, vector: Array, out: Array) -> None:
    """`out[row] = sum over k of matrix[row, k] * conj(vector[k])`."""
    use_widest_vectors()
    for block in range(matrix.shape[1] // 4):
        row = 4 * block
        a = b = c = d = zero(matrix)
        for k in range(matrix.shape[2]):
            v = at(vector, k).conjugate()
            a = add_product(a, cell(matrix, row, k), v)
            b = add_product(b, cell(matrix, row + 1, k), v)
            c = add_product(c, cell(matrix, row + 2, k), v)
            d = add_product(d, cell(matrix, row + 3, k), v)
        put(out, row, a)
        put(out, row + 1, b)
        put(out, row + 2, c)
        put(out, row + 3, d)


@inlined
def contract_rows(matrix: Array, vector: Array, out: Array) -> None:
    """`out[k] = sum over rows of conj(vector[row]) * matrix[row, k]`."""
    use_widest_vectors()
    for k in range(matrix.shape[2]):
        put(out, k, zero(out))
    # Backwards, to begin with the rows that the other pass left in the cache.
    for block in range(matrix.shape[1] // 4):
        row = matrix.shape[1] - 4 - 4 * block
        a, b = at(vector, row).conjugate(), at(vector, row + 1).conjugate()
        c, d = at(vector, row + 2).conjugate(), at(vector, row + 3).conjugate()
        for k in range(matrix.shape[2]):
            total = add_product(at(out, k), cell(matrix, row, k), a)
            total = add_product(total, cell(matrix, row + 1, k), b)
            total = add_product(total, cell(matrix, row + 2, k), c)
            put(out, k, add_product(total, cell(matrix, row + 3, k), d))


@inlined
def subtract(matrix: Array, left: Array, right: Array) -> float:
    """Subtract the outer product of two vectors, and return the energy that remains."""
    use_widest_vectors()
    total = 0.0
    for row in range(matrix.shape[1]):
        factor, remains = -at(left, row), matrix.dtype.type(0)
        for k in range(matrix.shape[2]):
            value = add_product(cell(matrix, row, k), factor, at(right, k))
            matrix[0, row, k], matrix[1, row, k] = value.real, value.imag
            remains += square(value)
        total += remains
    return total


@inlined
def subtract_and_locate(matrix: Array, left: Array, right: Array, peaks: Array) -> tuple[int, int]:
    """Subtract an outer product, and return the row and column of the largest entry left."""
    use_widest_vectors()
    peaks[:] = nothing = peaks.dtype.type(0)
    for row in range(matrix.shape[1]):
        factor = -at(left, row)
        for k in range(matrix.shape[2]):
            value = add_product(cell(matrix, row, k), factor, at(right, k))
            matrix[0, row, k], matrix[1, row, k] = value.real, value.imag
            # A plain `max` would compile to a masked store, which is five times slower on AMD.
            peaks[k] += max(square(value) - peaks[k], nothing)
    column, best = int(peaks.argmax()), 0
    for row in range(matrix.shape[1]):
        if square(cell(matrix, row, column)) > square(cell(matrix, best, column)):
            best = row
    return best, column


@inlined
def exchange(matrix: Array, old_left: Array, old_right: Array, left: Array, right: Array) -> None:
    """Add one outer product back and subtract another, in one pass."""
    use_widest_vectors()
    for row in range(matrix.shape[1]):
        old, new = at(old_left, row), -at(left, row)
        for k in range(matrix.shape[2]):
            value = add_product(cell(matrix, row, k), old, at(old_right, k))
            value = add_product(value, new, at(right, k))
            matrix[0, row, k], matrix[1, row, k] = value.real, value.imag
