"""Loops over a complex matrix or vector in memory, one masked tile at a time.

Sizes are run-time values, so one compiled kernel serves every shape, in the same registers. Triton
has no complex numbers: values are pairs of real and imaginary planes, and tensors are read in place
as interleaved reals. Each loop that stores ends at a barrier, so that the next may read its result.
"""

from typing import TypeAlias

import triton
import triton.language as tl

Block: TypeAlias = tl.tensor

COLUMNS = tl.constexpr(128)
"""Of a tile: one for each thread."""


@triton.jit
def _load(pointer: Block, index: Block, mask: Block) -> tuple[Block, Block]:
    pairs = tl.expand_dims(2 * index, -1) + tl.arange(0, 2)
    return tl.split(tl.load(pointer + pairs, tl.expand_dims(mask, -1), 0.0))


@triton.jit
def _store(pointer: Block, index: Block, mask: Block, re: Block, im: Block) -> None:
    pairs = tl.expand_dims(2 * index, -1) + tl.arange(0, 2)
    tl.store(pointer + pairs, tl.join(re, im), tl.expand_dims(mask, -1))


@triton.jit
def _times(a_re: Block, a_im: Block, b_re: Block, b_im: Block) -> tuple[Block, Block]:
    return a_re * b_re - a_im * b_im, a_re * b_im + a_im * b_re


@triton.jit
def overlap(a: Block, b: Block, length: Block) -> Block:
    """The real part of the inner product of two vectors."""
    total = tl.zeros((COLUMNS,), a.dtype.element_ty)
    for first in range(0, 2 * length, COLUMNS):
        i = first + tl.arange(0, COLUMNS)
        total += tl.load(a + i, i < 2 * length, 0.0) * tl.load(b + i, i < 2 * length, 0.0)
    return tl.sum(total)


@triton.jit
def normalise(vector: Block, out: Block, length: Block) -> Block:
    """`out = vector / norm`, also in place. Returns the norm."""
    norm = tl.sqrt(overlap(vector, vector, length))
    for first in range(0, 2 * length, COLUMNS):
        i = first + tl.arange(0, COLUMNS)
        tl.store(out + i, tl.load(vector + i, i < 2 * length) / norm, i < 2 * length)
    tl.debug_barrier()
    return norm


@triton.jit
def contract_columns(
    matrix: Block, vector: Block, out: Block, rows: Block, columns: Block, ROWS: tl.constexpr
) -> None:
    """`out[row] = sum over k of matrix[row, k] * conj(vector[k])`."""
    for top in range(0, rows, ROWS):
        row = top + tl.arange(0, ROWS)
        sum_re = tl.zeros((ROWS, COLUMNS), matrix.dtype.element_ty)
        sum_im = tl.zeros((ROWS, COLUMNS), matrix.dtype.element_ty)
        for first in range(0, columns, COLUMNS):
            k = first + tl.arange(0, COLUMNS)[None, :]
            re, im = _load(
                matrix, row[:, None] * columns + k, (row[:, None] < rows) & (k < columns)
            )
            v_re, v_im = _load(vector, k, k < columns)
            re, im = _times(re, im, v_re, -v_im)
            sum_re, sum_im = sum_re + re, sum_im + im
        _store(out, row, row < rows, tl.sum(sum_re, 1), tl.sum(sum_im, 1))
    tl.debug_barrier()


@triton.jit
def contract_rows(
    matrix: Block, vector: Block, out: Block, rows: Block, columns: Block,
    ROWS: tl.constexpr, CONJUGATE: tl.constexpr = False,
) -> None:  # fmt: skip
    """`out[k] = sum over rows of conj(vector[row]) * matrix[row, k]`, or its conjugate."""
    for first in range(0, columns, COLUMNS):
        k = first + tl.arange(0, COLUMNS)
        sum_re = tl.zeros((ROWS, COLUMNS), matrix.dtype.element_ty)
        sum_im = tl.zeros((ROWS, COLUMNS), matrix.dtype.element_ty)
        for top in range(0, rows, ROWS):
            row = top + tl.arange(0, ROWS)[:, None]
            re, im = _load(
                matrix, row * columns + k[None, :], (row < rows) & (k[None, :] < columns)
            )
            v_re, v_im = _load(vector, row, row < rows)
            re, im = _times(re, im, v_re, -v_im)
            sum_re = sum_re + re
            sum_im = sum_im - im if CONJUGATE else sum_im + im
        _store(out, k, k < columns, tl.sum(sum_re, 0), tl.sum(sum_im, 0))
    tl.debug_barrier()


@triton.jit
def _outer_tile(
    left: Block, right: Block, tile: Block, rows: Block, columns: Block, ROWS: tl.constexpr
) -> tuple[Block, Block, Block, Block]:
    """One tile of the outer product of two vectors, with its indices and its mask."""
    across = tl.cdiv(columns, COLUMNS)
    row = tile // across * ROWS + tl.arange(0, ROWS)[:, None]
    k = tile % across * COLUMNS + tl.arange(0, COLUMNS)[None, :]
    left_re, left_im = _load(left, row, row < rows)
    right_re, right_im = _load(right, k, k < columns)
    re, im = _times(left_re, left_im, right_re, right_im)
    return re, im, row * columns + k, (row < rows) & (k < columns)


@triton.jit
def outer(
    left: Block, right: Block, out: Block, rows: Block, columns: Block, ROWS: tl.constexpr
) -> None:
    """`out[row, k] = left[row] * right[k]`."""
    for tile in range(tl.cdiv(rows, ROWS) * tl.cdiv(columns, COLUMNS)):
        re, im, index, mask = _outer_tile(left, right, tile, rows, columns, ROWS)
        _store(out, index, mask, re, im)
    tl.debug_barrier()


@triton.jit
def subtract(
    matrix: Block, weight: Block, left: Block, right: Block, rows: Block, columns: Block,
    ROWS: tl.constexpr,
) -> tuple[Block, Block]:  # fmt: skip
    """Subtract a weighted outer product. Returns the energy left, and its largest entry's index."""
    total = tl.zeros((ROWS, COLUMNS), matrix.dtype.element_ty)
    highest, where = total, tl.zeros((ROWS, COLUMNS), tl.int32)
    for tile in range(tl.cdiv(rows, ROWS) * tl.cdiv(columns, COLUMNS)):
        term_re, term_im, index, mask = _outer_tile(left, right, tile, rows, columns, ROWS)
        re, im = _load(matrix, index, mask)
        re, im = re - weight * term_re, im - weight * term_im
        _store(matrix, index, mask, re, im)
        power = re * re + im * im
        where = tl.where(power > highest, index, where)
        total, highest = total + power, tl.maximum(highest, power)
    tl.debug_barrier()
    return tl.sum(total.to(tl.float64)), tl.max(tl.where(highest == tl.max(highest), where, 0))
