"""Between complex matrices as NumPy stores them, and the planes that the compiled core works on.

A register takes neighbouring columns of one row. Nothing outside that row is read or written.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from mtcpd_torch.kernels.numba.compiling import Array, helper
from mtcpd_torch.kernels.numba.lanes import (
    LANE,
    Lanes,
    add_product,
    load,
    masked_load,
    masked_store,
    on_parts,
    splat,
    spread,
    store_parts,
    width,
)


def _shuffled(builder: Any, a: Any, b: Any, order: Any) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(LANE, len(order))(list(order)))


def _zipped(builder: Any, a: Any, b: Any) -> list[Any]:
    """Two registers with the lanes of `a` and `b` in turn."""
    count = a.type.count
    order = [lane + count * side for lane in range(count) for side in (0, 1)]
    return [_shuffled(builder, a, b, half) for half in (order[:count], order[count:])]


def _registers(builder: Any, lanes: Lanes, x: Any, row: Any, column: Any) -> list[tuple[Any, Any]]:
    """The pointer and the mask of the two registers from the entry `x[row, column]` on."""
    size, result = cgutils.unpack_tuple(builder, x.shape, 2)[1], []
    start = builder.gep(x.data, [builder.add(builder.mul(row, size), column)])
    start = builder.bitcast(start, lanes.vector.as_pointer())
    first, end = (splat(builder, builder.trunc(n, LANE), lanes.count) for n in (column, size))
    for half in (0, 1):
        steps = [(half * lanes.count + lane) // 2 for lane in range(lanes.count)]
        places = builder.add(first, ir.VectorType(LANE, lanes.count)(steps))
        result.append((builder.gep(start, [LANE(half)]), builder.icmp_unsigned("<", places, end)))
    return result


@intrinsic
def _load_complex(_: Any, x: Any, row: Any, column: Any) -> Any:
    lanes = Lanes(x.dtype.underlying_float)

    def emit(builder: Any, *place: Any) -> Any:
        a, b = (masked_load(builder, lanes, *own) for own in _registers(builder, lanes, *place))
        return [_shuffled(builder, a, b, range(part, 2 * lanes.count, 2)) for part in (0, 1)]

    return lanes(x, types.intp, types.intp), on_parts(emit)


@intrinsic
def store_complex(_: Any, x: Any, row: Any, column: Any, lanes: Any) -> Any:
    """To the contiguous `x[rows, n]`. The `column` may be negative."""

    def emit(builder: Any, x: Any, row: Any, column: Any, parts: Any) -> None:
        registers = _registers(builder, lanes, x, row, column)
        for value, register in zip(_zipped(builder, *parts), registers, strict=True):
            masked_store(builder, lanes, value, *register)

    return types.none(x, types.intp, types.intp, lanes), on_parts(emit)


@intrinsic
def flipped(_: Any, lanes: Any) -> Any:
    """With the last lane first."""

    def emit(builder: Any, parts: Any) -> Any:
        return [_shuffled(builder, part, part, range(lanes.count)[::-1]) for part in parts]

    return lanes(lanes), on_parts(emit)


@intrinsic
def _load_columns(_: Any, x: Any, row: Any, column: Any) -> Any:
    """Half as many columns as a register has lanes, each from `row` downwards."""
    lanes = Lanes(x.dtype.underlying_float)
    half = lanes.count // 2

    def emit(builder: Any, x: Any, row: Any, column: Any) -> Any:
        last = builder.sub(cgutils.unpack_tuple(builder, x.shape, 2)[0], row.type(1))
        rows = []
        for step in range(lanes.count):
            own = builder.add(row, row.type(step))
            own = builder.select(builder.icmp_signed("<", own, last), own, last)
            rows.append(masked_load(builder, lanes, *_registers(builder, lanes, x, own, column)[0]))
        for _ in range(half.bit_length()):  # log2(n) perfect shuffles transpose n rows
            rows = [z for i in range(half) for z in _zipped(builder, rows[i], rows[half + i])]
        pairs = [cgutils.pack_array(builder, rows[2 * i : 2 * i + 2]) for i in range(half)]
        return cgutils.pack_array(builder, pairs)

    return types.UniTuple(lanes, half)(x, types.intp, types.intp), on_parts(emit)


@helper
def neighbours(columns: Array, first: int, most: int) -> int:
    """How many of the `columns` from `first` on follow each other, up to `most`."""
    n = 1
    while n < min(most, len(columns) - first) and columns[first + n] == columns[first] + n:
        n += 1
    return n


@helper
def take_columns(out: Array, x: Array, columns: Array, factors: Array) -> None:
    """`out[:, i, j] = factors[j] x[i, columns[j]]`, for a contiguous `x`. Zeros may follow."""
    planes = np.zeros((2, len(columns) + width(out)), out.dtype)
    first = 0
    for j in range(len(columns)):
        planes[0, j], planes[1, j] = factors[j].real, factors[j].imag
    while first < len(columns):
        zero, own = spread(x.dtype.type(0)), load(planes, first)
        for i in range(len(x)):
            store_parts(out, i, first, add_product(zero, own, _load_complex(x, i, columns[first])))
        first += neighbours(columns, first, width(out))


@helper
def turn_columns(out: Array, x: Array, columns: Array, factors: Array) -> None:
    """As `take_columns`, but to `out[:, j, i]`."""
    zero, first = spread(x.dtype.type(0)), 0
    while first < len(columns):
        count = neighbours(columns, first, width(out) // 2)
        for i in range(0, len(x), width(out)):
            tile = _load_columns(x, i, columns[first])
            for j in range(count):
                own = add_product(zero, spread(factors[first + j]), tile[j])
                store_parts(out, first + j, i, own)
        first += count
