"""A Numba type for one vector register of complex numbers, and its few operations.

LLVM's own vectoriser cannot keep a tile of sums in registers, and its checks on entering a loop
cost more than the short loops of the virtual factors. Complex data is held as planes: a contiguous
real array `[2, ...]`, real parts first.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, register_model

BYTES = 64 if "+avx512f" in get_host_cpu_features() else 32
"""Of one register. Any CPU can run any width."""

_FAST, LANE = ["fast"], ir.IntType(32)


class Lanes(types.Type):  # type: ignore[misc]
    def __init__(self, real: Any, count: int | None = None) -> None:
        self.real, self.count = real, count or 8 * BYTES // real.bitwidth
        scalar = ir.FloatType() if real.bitwidth == 32 else ir.DoubleType()
        self.vector = ir.VectorType(scalar, self.count)
        super().__init__(f"Lanes({real}, {self.count})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.ArrayType(lanes.vector, 2))


def on_parts(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Code generation from `emit(builder, *arguments)`, where complex values are pairs."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arguments = []
        for kind, value in zip(signature.args, values, strict=True):
            if isinstance(kind, types.Array):
                value = context.make_array(kind)(context, builder, value)
            elif isinstance(kind, Lanes | types.Complex):
                value = cgutils.unpack_tuple(builder, value, 2)
            arguments.append(value)
        result = emit(builder, *arguments)
        if not isinstance(result, list):
            return context.get_dummy_value() if result is None else result
        pair = context.get_value_type(signature.return_type)(ir.Undefined)
        return builder.insert_value(builder.insert_value(pair, result[0], 0), result[1], 1)

    return generate


def _pointers(builder: Any, planes: Any, index: Any, vector: Any) -> list[Any]:
    """To the real and the imaginary parts at a flat index."""
    plane = builder.lshr(planes.nitems, planes.nitems.type(1))
    places = (builder.gep(planes.data, [i]) for i in (index, builder.add(index, plane)))
    return [builder.bitcast(place, vector.as_pointer()) for place in places]


def splat(builder: Any, value: Any, count: int) -> Any:
    one = builder.insert_element(ir.VectorType(value.type, count)(None), value, LANE(0))
    return builder.shuffle_vector(one, one, ir.VectorType(LANE, count)(None))


def _reduce(builder: Any, name: str, *arguments: Any) -> Any:
    vector = arguments[-1].type
    name = f"llvm.vector.reduce.{name}.v{vector.count}{vector.element.intrinsic_name}"
    kind = ir.FunctionType(vector.element, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    return builder.call(function, arguments, fastmath=_FAST)


def _multiply_add(builder: Any, total: Any, a: Any, b: Any) -> Any:
    return builder.fadd(total, builder.fmul(a, b, flags=["contract"]), flags=["contract"])


@intrinsic
def width(_: Any, planes: Any) -> Any:
    """The numbers that a register holds, in the precision of `planes`."""
    count = Lanes(planes.dtype).count
    return types.intp(planes), lambda context, *_: context.get_constant(types.intp, count)


@intrinsic
def load(_: Any, planes: Any, index: Any) -> Any:
    """The entries from a flat index on. It reads past the end of a row, if that is shorter."""
    lanes = Lanes(planes.dtype)

    def emit(builder: Any, planes: Any, index: Any) -> Any:
        return [builder.load(p, align=4) for p in _pointers(builder, planes, index, lanes.vector)]

    return lanes(planes, types.intp), on_parts(emit)


@intrinsic
def store(_: Any, planes: Any, index: Any, lanes: Any) -> Any:
    def emit(builder: Any, planes: Any, index: Any, parts: Any) -> None:
        pointers = _pointers(builder, planes, index, lanes.vector)
        for part, pointer in zip(parts, pointers, strict=True):
            builder.store(part, pointer, align=4)

    return types.none(planes, types.intp, lanes), on_parts(emit)


@intrinsic
def spread(_: Any, value: Any) -> Any:
    """One complex number in every lane."""
    lanes = Lanes(value.underlying_float)

    def emit(builder: Any, parts: Any) -> Any:
        return [splat(builder, part, lanes.count) for part in parts]

    return lanes(value), on_parts(emit)


@intrinsic
def head(_: Any, lanes: Any, count: Any) -> Any:
    """With zeros after the first `count` lanes."""

    def emit(builder: Any, parts: Any, count: Any) -> Any:
        places = ir.VectorType(LANE, lanes.count)(list(range(lanes.count)))
        kept = builder.icmp_signed("<", places, splat(builder, count, lanes.count))
        return [builder.select(kept, part, lanes.vector(None)) for part in parts]

    return lanes(lanes, types.int32), on_parts(emit)


@intrinsic
def conjugate(_: Any, lanes: Any) -> Any:
    return lanes(lanes), on_parts(lambda builder, parts: [parts[0], builder.fneg(parts[1])])


@intrinsic
def add_product(_: Any, total: Any, a: Any, b: Any) -> Any:
    """`total + a * b`, in four fused multiply-adds."""

    def emit(builder: Any, total: Any, a: Any, b: Any) -> Any:
        re, im = (_multiply_add(builder, t, a[0], part) for t, part in zip(total, b, strict=True))
        re = _multiply_add(builder, re, a[1], builder.fneg(b[1]))
        return [re, _multiply_add(builder, im, a[1], b[0])]

    return total(total, a, b), on_parts(emit)


@intrinsic
def add_power(_: Any, total: Any, a: Any) -> Any:
    """The sum of `|a|^2` so far in the real parts, and its maximum in the imaginary ones."""

    def emit(builder: Any, total: Any, a: Any) -> Any:
        power = _multiply_add(builder, builder.fmul(a[0], a[0]), a[1], a[1])
        higher = builder.fcmp_ordered(">", power, total[1])
        return [builder.fadd(total[0], power), builder.select(higher, power, total[1])]

    return total(total, a), on_parts(emit)


@intrinsic
def summed(_: Any, lanes: Any) -> Any:
    """The sum of the lanes."""

    def emit(builder: Any, parts: Any) -> Any:
        return [_reduce(builder, "fadd", lanes.vector.element(0), part) for part in parts]

    kind = types.complex64 if lanes.real == types.float32 else types.complex128
    return kind(lanes), on_parts(emit)


@intrinsic
def highest(_: Any, lanes: Any) -> Any:
    """The maximum that `add_power` has met."""
    return lanes.real(lanes), on_parts(lambda builder, parts: _reduce(builder, "fmax", parts[1]))


# The same type holds two registers of one row of a real `stack[parts, rows, columns]`, whose
# columns are contiguous. Lanes past the end of the row are neither read nor written.


def _masked(builder: Any, lanes: Lanes, stack: Any, index: Any) -> list[tuple[Any, Any]]:
    """The pointer and the mask of each register, from the entry `index` on."""
    shape, strides = (cgutils.unpack_tuple(builder, x, 3) for x in (stack.shape, stack.strides))
    start = builder.bitcast(stack.data, ir.IntType(8).as_pointer())
    for place, stride in zip(index[:2], strides[:2], strict=True):
        start = builder.gep(start, [builder.mul(place, stride)])
    start = builder.gep(builder.bitcast(start, stack.data.type), [index[2]])
    left = splat(builder, builder.trunc(builder.sub(shape[2], index[2]), LANE), lanes.count)
    registers = []
    for first in (0, lanes.count):
        places = ir.VectorType(LANE, lanes.count)(list(range(first, first + lanes.count)))
        pointer = builder.bitcast(builder.gep(start, [LANE(first)]), lanes.vector.as_pointer())
        registers.append((pointer, builder.icmp_signed("<", places, left)))
    return registers


def _call_masked(builder: Any, name: str, lanes: Lanes, result: Any, *arguments: Any) -> Any:
    name = f"llvm.masked.{name}.v{lanes.count}{lanes.vector.element.intrinsic_name}.p0"
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def masked_load(builder: Any, lanes: Lanes, pointer: Any, mask: Any) -> Any:
    zeros = lanes.vector(None)
    return _call_masked(builder, "load", lanes, lanes.vector, pointer, LANE(4), mask, zeros)


def masked_store(builder: Any, lanes: Lanes, value: Any, pointer: Any, mask: Any) -> None:
    """On AMD's CPUs, a masked store takes many times as long as a plain one, so it is avoided."""
    bits = builder.bitcast(mask, ir.IntType(lanes.count))
    with builder.if_else(builder.icmp_signed("==", bits, bits.type(-1))) as (whole, partly):
        with whole:
            builder.store(value, pointer, align=4)
        with partly, builder.if_then(builder.icmp_signed("!=", bits, bits.type(0))):
            _call_masked(builder, "store", lanes, ir.VoidType(), value, pointer, LANE(4), mask)


@intrinsic
def load_row(_: Any, stack: Any, part: Any, row: Any, column: Any) -> Any:
    lanes = Lanes(stack.dtype)

    def emit(builder: Any, stack: Any, *index: Any) -> Any:
        return [masked_load(builder, lanes, *own) for own in _masked(builder, lanes, stack, index)]

    return lanes(stack, types.intp, types.intp, types.intp), on_parts(emit)


@intrinsic
def load_single(_: Any, stack: Any, part: Any, row: Any, column: Any) -> Any:
    """As `load_row`, for as many entries as two registers of float32 hold, and rounded to that."""
    lanes = Lanes(types.float32)
    given = Lanes(stack.dtype, lanes.count)

    def emit(builder: Any, stack: Any, *index: Any) -> Any:
        each = [masked_load(builder, given, *own) for own in _masked(builder, given, stack, index)]
        return [builder.fptrunc(register, lanes.vector) for register in each]

    return lanes(stack, types.intp, types.intp, types.intp), on_parts(emit)


@intrinsic
def store_row(_: Any, stack: Any, part: Any, row: Any, column: Any, lanes: Any) -> Any:
    def emit(builder: Any, stack: Any, *rest: Any) -> None:
        for value, register in zip(rest[3], _masked(builder, lanes, stack, rest[:3]), strict=True):
            masked_store(builder, lanes, value, *register)

    return types.none(stack, types.intp, types.intp, types.intp, lanes), on_parts(emit)


@intrinsic
def load_parts(_: Any, stack: Any, row: Any, column: Any) -> Any:
    """One register from each of the two parts, which makes complex numbers."""
    lanes = Lanes(stack.dtype)

    def emit(builder: Any, stack: Any, row: Any, column: Any) -> Any:
        each = [_masked(builder, lanes, stack, (row.type(p), row, column))[0] for p in (0, 1)]
        return [masked_load(builder, lanes, *register) for register in each]

    return lanes(stack, types.intp, types.intp), on_parts(emit)


@intrinsic
def store_parts(_: Any, stack: Any, row: Any, column: Any, lanes: Any) -> Any:
    """Undo `load_parts`. A stack of one part keeps the real one."""

    def emit(builder: Any, stack: Any, row: Any, column: Any, parts: Any) -> None:
        real, imaginary = (
            _masked(builder, lanes, stack, (row.type(p), row, column))[0] for p in (0, 1)
        )
        masked_store(builder, lanes, parts[0], *real)
        count = cgutils.unpack_tuple(builder, stack.shape, 3)[0]
        with builder.if_then(builder.icmp_signed(">", count, count.type(1))):
            masked_store(builder, lanes, parts[1], *imaginary)

    return types.none(stack, types.intp, types.intp, lanes), on_parts(emit)


@intrinsic
def filled(_: Any, stack: Any, value: Any) -> Any:
    """One real number in every lane of both registers, in the precision of `stack`."""
    lanes = Lanes(stack.dtype)

    def emit(builder: Any, _: Any, value: Any) -> Any:
        return [splat(builder, value, lanes.count)] * 2

    return lanes(stack, stack.dtype), on_parts(emit)


@intrinsic
def multiply_add(_: Any, total: Any, a: Any, b: Any) -> Any:
    """`total + a * b` for real numbers, lane by lane."""

    def emit(builder: Any, *operands: Any) -> Any:
        return [_multiply_add(builder, *registers) for registers in zip(*operands, strict=True)]

    return total(total, a, b), on_parts(emit)


@intrinsic
def multiply_subtract(_: Any, total: Any, a: Any, b: Any) -> Any:
    """`total - a * b` for real numbers, lane by lane."""

    def emit(builder: Any, *operands: Any) -> Any:
        return [
            _multiply_add(builder, t, builder.fneg(x), y) for t, x, y in zip(*operands, strict=True)
        ]

    return total(total, a, b), on_parts(emit)


@intrinsic
def where_less(_: Any, x: Any, limit: Any, a: Any, b: Any) -> Any:
    """`a` where the real `x` is under `limit`, and `b` elsewhere, lane by lane."""

    def emit(builder: Any, *operands: Any) -> Any:
        each = zip(*operands, strict=True)
        return [builder.select(builder.fcmp_ordered("<", *own[:2]), *own[2:]) for own in each]

    return a(x, limit, a, b), on_parts(emit)


@intrinsic
def fused(_: Any, a: Any, b: Any, c: Any) -> Any:
    """`a * b + c` for single float64 numbers, in one instruction where the CPU has it."""

    def emit(builder: Any, *numbers: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * 3)
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.fmuladd.f64")
        return builder.call(function, numbers)

    return types.float64(*[types.float64] * 3), on_parts(emit)
