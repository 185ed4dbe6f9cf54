"""Complex arithmetic for Triton, which has none: values are pairs of real and imaginary planes.

Complex tensors are read in place, as interleaved real numbers.
"""

from typing import TypeAlias

import triton
import triton.language as tl

Block: TypeAlias = tl.tensor


@triton.jit
def load(pointer: Block, index: Block, mask: Block) -> tuple[Block, Block]:
    pairs = tl.expand_dims(2 * index, -1) + tl.arange(0, 2)
    return tl.split(tl.load(pointer + pairs, tl.expand_dims(mask, -1), 0.0))


@triton.jit
def store(pointer: Block, index: Block, mask: Block, re: Block, im: Block) -> None:
    pairs = tl.expand_dims(2 * index, -1) + tl.arange(0, 2)
    tl.store(pointer + pairs, tl.join(re, im), tl.expand_dims(mask, -1))


@triton.jit
def times(a_re: Block, a_im: Block, b_re: Block, b_im: Block) -> tuple[Block, Block]:
    return a_re * b_re - a_im * b_im, a_re * b_im + a_im * b_re


@triton.jit
def contract(
    a_re: Block, a_im: Block, b_re: Block, b_im: Block, axis: tl.constexpr
) -> tuple[Block, Block]:
    """The sum of `a * conj(b)` along an axis."""
    re, im = times(a_re, a_im, b_re, -b_im)
    return tl.sum(re, axis), tl.sum(im, axis)


@triton.jit
def norm(re: Block, im: Block) -> Block:
    return tl.sqrt(tl.sum(re * re + im * im))


@triton.jit
def contract_columns(
    matrix: Block, k_re: Block, k_im: Block, rows: Block, columns: Block,
    ROWS: tl.constexpr, TILE: tl.constexpr,
) -> tuple[Block, Block]:  # fmt: skip
    """`out[row] = sum over k of matrix[row, k] * conj(vector[k])`, TILE rows at a time."""
    k = tl.arange(0, k_re.shape[0])[None, :]
    place = tl.arange(0, ROWS // TILE)[:, None]
    out_re = tl.zeros((ROWS // TILE, TILE), k_re.dtype)
    out_im = tl.zeros((ROWS // TILE, TILE), k_re.dtype)
    for tile in range(ROWS // TILE):
        row = (tile * TILE + tl.arange(0, TILE))[:, None]
        re, im = load(matrix, row * columns + k, (row < rows) & (k < columns))
        re, im = contract(re, im, k_re[None, :], k_im[None, :], 1)
        out_re = tl.where(place == tile, re[None, :], out_re)
        out_im = tl.where(place == tile, im[None, :], out_im)
    return tl.reshape(out_re, (ROWS,)), tl.reshape(out_im, (ROWS,))


@triton.jit
def tile_of(vector: Block, tile: Block, TILE: tl.constexpr) -> Block:
    """The entries `[TILE, 1]` of a vector that meet one tile of rows."""
    tiles = tl.reshape(vector, (vector.shape[0] // TILE, TILE))
    chosen = tl.arange(0, vector.shape[0] // TILE)[:, None] == tile
    return tl.sum(tl.where(chosen, tiles, 0.0), 0)[:, None]


@triton.jit
def contract_rows(
    matrix: Block, m_re: Block, m_im: Block, rows: Block, columns: Block,
    COLUMNS: tl.constexpr, TILE: tl.constexpr,
) -> tuple[Block, Block]:  # fmt: skip
    """`out[k] = sum over rows of conj(vector[row]) * matrix[row, k]`."""
    k = tl.arange(0, COLUMNS)[None, :]
    sum_re = tl.zeros((TILE, COLUMNS), m_re.dtype)
    sum_im = tl.zeros((TILE, COLUMNS), m_re.dtype)
    for tile in range(m_re.shape[0] // TILE):
        row = (tile * TILE + tl.arange(0, TILE))[:, None]
        re, im = load(matrix, row * columns + k, (row < rows) & (k < columns))
        re, im = times(re, im, tile_of(m_re, tile, TILE), -tile_of(m_im, tile, TILE))
        sum_re, sum_im = sum_re + re, sum_im + im
    return tl.sum(sum_re, 0), tl.sum(sum_im, 0)
