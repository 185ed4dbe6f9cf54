"""Dense algebra on one thread, for the small matrices of one sample.

A matrix is a real array `[parts, rows, columns]`: one part if it is real, and otherwise its real
and imaginary parts. A result with one part keeps only the real part. Columns are contiguous,
except in the left factor of a product. BLAS is not used, as its threads cannot be held to one for
a single caller.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from mtcpd_torch.kernels.numba.columns import turn_columns
from mtcpd_torch.kernels.numba.compiling import Array, entry, helper
from mtcpd_torch.kernels.numba.lanes import (
    filled,
    load_row,
    multiply_add,
    multiply_subtract,
    store_row,
    summed,
    width,
)

_TILE = 4
"""The rows that share each load of the right factor."""

_BLOCK = 48
"""The rows of a right factor that stay in the first cache."""


@helper
def zeros(like: Array, parts: int, rows: int, columns: int) -> Array:
    """In the precision of the matrix `like`. Odd multiples of 16 keep rows apart in the cache."""
    return np.zeros((parts, rows, (columns + 15) // 32 * 32 + 16), like.dtype)[:, :, :columns]


@helper
def block(a: Array, row: int, rows: int, column: int, columns: int) -> Array:
    return a[:, row : row + rows, column : column + columns]


@helper
def rows_of(a: Array, first: int, count: int, step: int) -> Array:
    return a[:, first : first + count * step : step]


@helper
def transposed(a: Array) -> Array:
    shape, strides = a.shape, a.strides
    return np.lib.stride_tricks.as_strided(
        a, (shape[0], shape[2], shape[1]), (strides[0], strides[2], strides[1])
    )


@helper
def repeated(a: Array, row: int, count: int) -> Array:
    """One row as a matrix of `count` equal rows."""
    strides = a.strides[0], 0, a.strides[2]
    return np.lib.stride_tricks.as_strided(a[:, row:], (len(a), count, a.shape[2]), strides)


@helper
def at(a: Array, row: int, column: int) -> Any:
    """An entry of a complex matrix."""
    return complex(a[0, row, column], a[1, row, column])


@helper
def put(a: Array, row: int, column: int, value: Any) -> None:
    a[0, row, column] = value.real
    if len(a) > 1:
        a[1, row, column] = value.imag


@helper
def copy(target: Array, source: Array) -> None:
    """Either may be transposed."""
    for p in range(len(target)):
        for i in range(target.shape[1]):
            for j in range(target.shape[2]):
                target[p, i, j] = source[p, i, j]


@helper
def columns(table: Array, chosen: Array) -> Array:
    """A copy of the `chosen` columns of a plain float64 `table`."""
    out = np.empty((len(table), len(chosen)))
    for row in range(len(table)):
        for i in range(len(chosen)):
            out[row, i] = table[row, chosen[i]]
    return out


@helper
def _sign(p: int, q: int, factor: float, conjugate: bool) -> float:
    """Of the product of part p of the left factor and part q of the right."""
    return -factor if p == 1 and (q == 1) != conjugate else factor


@helper
def add_matmul(c: Array, a: Array, b: Array, factor: float, conjugate: bool) -> None:
    """`c += factor a b`, with `conj(a)` if `conjugate`."""
    last, zero = c.shape[1] - 1, filled(c, 0.0)
    for j in range(0, c.shape[2], 2 * width(c)):
        for p in range(len(a)):
            for q in range(len(b)):
                part, sign = p ^ q, filled(c, _sign(p, q, factor, conjugate))
                if part >= len(c):
                    continue
                for i in range(0, last + 1, _TILE):
                    i1, i2, i3 = min(i + 1, last), min(i + 2, last), min(i + 3, last)
                    s0 = s1 = s2 = s3 = zero
                    for k in range(b.shape[1]):
                        row = load_row(b, q, k, j)
                        s0 = multiply_add(s0, filled(c, a[p, i, k]), row)
                        s1 = multiply_add(s1, filled(c, a[p, i1, k]), row)
                        s2 = multiply_add(s2, filled(c, a[p, i2, k]), row)
                        s3 = multiply_add(s3, filled(c, a[p, i3, k]), row)
                    s0 = multiply_add(load_row(c, part, i, j), sign, s0)
                    s1 = multiply_add(load_row(c, part, i1, j), sign, s1)
                    s2 = multiply_add(load_row(c, part, i2, j), sign, s2)
                    s3 = multiply_add(load_row(c, part, i3, j), sign, s3)
                    store_row(c, part, i, j, s0)
                    store_row(c, part, i1, j, s1)
                    store_row(c, part, i2, j, s2)
                    store_row(c, part, i3, j, s3)


@helper
def add_entrywise(c: Array, a: Array, b: Array, conjugate: bool) -> None:
    """`c += a * b` entry by entry, with `conj(a)` if `conjugate`."""
    zero = filled(c, 0.0)
    for p in range(len(a)):
        for q in range(len(b)):
            part, sign = p ^ q, filled(c, _sign(p, q, 1.0, conjugate))
            if part >= len(c):
                continue
            for i in range(c.shape[1]):
                for j in range(0, c.shape[2], 2 * width(c)):
                    term = multiply_add(zero, load_row(a, p, i, j), load_row(b, q, i, j))
                    store_row(c, part, i, j, multiply_add(load_row(c, part, i, j), sign, term))


@helper
def add_rows(c: Array, a: Array, column: int, b: Array) -> None:
    """Add each row of the complex `b` to that of `c`, times that row's entry in a column of `a`."""
    for i in range(c.shape[1]):
        re, im = filled(c, a[0, i, column]), filled(c, a[1, i, column])
        for j in range(0, c.shape[2], 2 * width(c)):
            x, y = load_row(b, 0, i, j), load_row(b, 1, i, j)
            store_row(
                c, 0, i, j, multiply_subtract(multiply_add(load_row(c, 0, i, j), re, x), im, y)
            )
            store_row(c, 1, i, j, multiply_add(multiply_add(load_row(c, 1, i, j), re, y), im, x))


@helper
def row_product(a: Array, i: int, b: Array, k: int) -> complex:
    """The inner product of row i of the complex `a`, conjugated, with row k of `b`."""
    real = ahead = behind = filled(a, 0.0)
    for j in range(0, a.shape[2], 2 * width(a)):
        u = load_row(a, 0, i, j)
        v = load_row(a, 1, i, j)
        x = load_row(b, 0, k, j)
        y = load_row(b, 1, k, j)
        real = multiply_add(multiply_add(real, u, x), v, y)
        ahead, behind = multiply_add(ahead, u, y), multiply_add(behind, v, x)
    re = summed(real)
    im = summed(multiply_add(ahead, filled(a, -1.0), behind))
    return complex(re.real + re.imag, im.real + im.imag)


@helper
def row_sum(a: Array, i: int, k: int) -> float:
    """The inner product of two rows of the real `a`."""
    total = filled(a, 0.0)
    for j in range(0, a.shape[2], 2 * width(a)):
        total = multiply_add(total, load_row(a, 0, i, j), load_row(a, 0, k, j))
    both = summed(total)
    return float(both.real + both.imag)


@helper
def _scale_row(a: Array, row: int, first: int, end: int, factor: float) -> None:
    own, zero, scale = a[:, :, :end], filled(a, 0.0), filled(a, factor)
    for p in range(len(a)):
        for j in range(first, end, 2 * width(a)):
            store_row(own, p, row, j, multiply_add(zero, scale, load_row(own, p, row, j)))


@helper
def row_energy(a: Array, row: int) -> float:
    total = 0.0
    for p in range(len(a)):
        for j in range(a.shape[2]):
            total += np.float64(a[p, row, j]) ** 2
    return total


@helper
def eliminate(a: Array, ridge: Array, identity: int) -> None:
    """Turn the first n rows `[G, X]` of `a` into `[U, U^-H X]`, where `G + diag(ridge[n]) = U^H U`.

    Only the upper triangle of G is read and written. If X ends in an `identity` of that size, its
    zeros are skipped. The ridge is first raised, in place, to one that rounding cannot undo.
    """
    n, floor = len(ridge), np.finfo(a.dtype).eps ** 0.6
    diagonal = np.empty(n)
    for i in range(n):
        ridge[i] = max(ridge[i], floor * a[0, i, i])
        diagonal[i] = a[0, i, i] + ridge[i]
    for first in range(0, n, _TILE):
        rows = min(_TILE, n - first)
        end = a.shape[2] - max(identity - first - rows, 0)
        above = block(a, 0, first, first, end - first)
        weights = transposed(block(a, 0, first, first, rows))
        add_matmul(block(a, first, rows, first, end - first), weights, above, -1.0, True)
        for i in range(first, first + rows):
            above = block(a, first, i - first, i, end - i)
            add_matmul(block(a, i, 1, i, end - i), transposed(above), above, -1.0, True)
            pivot = a[0, i, i] + ridge[i]
            if not pivot > ridge[i] / 2:  # spoilt by rounding, so the row is given no weight
                pivot = diagonal[i]
            put(a, i, i, complex(pivot))
            _scale_row(a, i, i, end, 1 / math.sqrt(pivot))


@helper
def back_substitute(upper: Array, x: Array) -> None:
    """`x = U^-1 x`, for the U that `eliminate` left in `upper`."""
    n, columns = x.shape[1], x.shape[2]
    for i in range(n - 1, -1, -1):
        later = block(upper, i, 1, i + 1, n - i - 1)
        solved = block(x, i + 1, n - i - 1, 0, columns)
        add_matmul(block(x, i, 1, 0, columns), later, solved, -1.0, False)
        _scale_row(x, i, 0, columns, 1 / np.float64(upper[0, i, i]))


@helper
def solved(gram: Array, ridge: Array, right: Array) -> tuple[Array, Array, Array]:
    """As `numerics.linear.posterior`, for the upper triangle of one `gram` and a complex `right`.

    `[G, b, I]` becomes `[U, U^-H b, U^-H]`. A real G takes both parts of b as columns.
    """
    parts, n, columns = len(gram), len(ridge), right.shape[2]
    extra = columns * (3 - parts)
    a = zeros(gram, parts, n, 2 * n + extra)
    for i in range(n):
        a[0, i, n + extra + i] = 1
        for p in range(parts):
            for j in range(np.uint64(i), np.uint64(n)):
                a[p, i, j] = gram[p, i, j]
        for j in range(2 * columns):
            a[j % 2 * (parts - 1), i, n + j // parts] = right[j % 2, i, j // 2]
    eliminate(a, ridge.copy(), n)
    root = block(a, 0, n, n + extra, n)
    sums = zeros(a, 1, 1, n)
    x = zeros(a, parts, extra, n)
    add_matmul(x, transposed(block(a, 0, n, n, extra)), root, 1.0, True)  # conj(mean)^T
    for i in range(n):
        row = block(root, i, 1, 0, i + 1)
        add_entrywise(block(sums, 0, 1, 0, i + 1), row, row, True)
    diagonal, mean = np.empty(n), zeros(a, 2, n, columns)
    for i in range(n):
        diagonal[i] = sums[0, 0, i]
        for j in range(2 * columns):
            p = j % 2 * (parts - 1)
            mean[j % 2, i, j // 2] = x[p, j // parts, i] * (1 - 2 * p)
    return root, diagonal, mean


@entry
def posteriors(
    gram: Array, ridge: Array, right: Array, root: Array, diagonal: Array, mean: Array
) -> None:
    """See `numerics.linear.posterior`, whose results fill the last three arguments, from zeros.

    `gram` and `root` are `[B, n, n, parts]`, and `right` and `mean` are `[B, n, columns, 2]`.
    Rows with a zero diagonal are padding, and cost nothing. A `root` without columns is left out.
    """
    used = np.empty(gram.shape[2], np.uint64)
    own = np.empty(gram.shape[2])
    for b in range(len(gram)):
        n, parts, columns = 0, gram.shape[3], right.shape[2]
        for i in range(len(used)):
            diagonal[b, i] = 1 / ridge[b, i]
            if root.shape[2]:
                root[b, i, i, 0] = math.sqrt(diagonal[b, i])
            if gram[b, i, i, 0] > 0:
                used[n], own[n] = i, ridge[b, i]
                n += 1
        a = zeros(gram[b][:, :, :1], parts, n, n)
        x = zeros(a, 2, n, columns)
        for i in range(n):
            for p in range(parts):
                for j in range(np.uint64(i), np.uint64(n)):
                    a[p, i, j] = gram[b, used[i], used[j], p]
            for j in range(columns):
                x[0, i, j], x[1, i, j] = right[b, used[i], j, 0], right[b, used[i], j, 1]
        inverse, variances, x = solved(a, own[:n], x)
        for i in range(n):
            diagonal[b, used[i]] = variances[i]
            for p in range(parts * (root.shape[2] > 0)):
                for j in range(np.uint64(i + 1)):
                    root[b, used[i], used[j], p] = inverse[p, i, j]
            for j in range(columns):
                mean[b, used[i], j, 0], mean[b, used[i], j, 1] = x[0, i, j], x[1, i, j]


@entry
def scatters(x: Array, kept: Array, out: Array) -> None:
    """`out[b]` is the sum of `z z^H` over the `kept[B, n]` columns z of `x[B, rows, A, n]`."""
    like, size = np.empty((1, 1, 1), x.real.dtype)[:, :, 0:], x.shape[2]
    columns = np.empty(x.shape[3], np.int64)
    ones = np.ones(_BLOCK, x.dtype)
    for b in range(len(x)):
        count, total = 0, zeros(like, 2, size, size)
        for j in range(x.shape[3]):
            columns[count], count = j, count + kept[b, j]
        z = zeros(like, 2, min(count, _BLOCK), size)
        for row in range(x.shape[1]):
            for first in range(0, count, _BLOCK):
                n = min(_BLOCK, count - first)
                turn_columns(z, x[b, row], columns[first : first + n], ones)
                for i in range(0, size, 16):  # the upper triangle of the conjugate
                    left = transposed(block(z, 0, n, i, 16))
                    right = block(z, 0, n, i, size)
                    add_matmul(block(total, i, 16, i, size), left, right, 1.0, True)
        for i in range(size):
            for j in range(i, size):
                out[b, i, j], out[b, j, i] = at(total, i, j).conjugate(), at(total, i, j)
