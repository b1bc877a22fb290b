"""The operations of `lanes` as LLVM's vector instructions."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, type_callable

from streamfe.engine.tracing import (
    LANES,
    LANES_TYPE,
    StandIn,
    expose,
    floats,
    instruction,
    integers,
    lowering,
    unrolled,
    writing,
)

BYTE_SUMS = 6  # as many as AVX2's registers hold, so that each seldom waits for its last result
_FLOATS, _INTS = floats(LANES), ir.VectorType(ir.IntType(32), LANES)
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)


def _operation(emit: Callable[..., Any], result: Any = LANES_TYPE) -> Any:
    return expose(instruction(emit, result), result)


def _llvm(name: str) -> Any:
    def emit(builder: Any, *vectors: Any) -> Any:
        kind = vectors[0].type
        signature, symbol = ir.FunctionType(kind, [kind] * len(vectors)), f"{name}.v{kind.count}f32"
        function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{symbol}")
        return builder.call(function, vectors)

    return _operation(emit)


def _define(*symbols: Any) -> None:
    # Lowered in place: an overload would be a function to compile for each pair of types.
    lanes, number = LANES_TYPE, types.Number
    for symbol in symbols:
        type_callable(symbol)(lambda _: lambda a, b: lanes if lanes in (a, b) else None)
        for kinds in ((lanes, lanes), (lanes, number), (number, lanes)):
            lower_builtin(symbol, *kinds)(lowering(symbol))


_define(operator.add, operator.sub, operator.mul, operator.truediv)
_define(operator.iadd, operator.isub, operator.imul, operator.itruediv)


def _choose(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)


def _exponent(builder: Any, x: Any) -> Any:
    biased = builder.lshr(builder.bitcast(x, _INTS), _INTS(23))
    return builder.sitofp(builder.sub(biased, _INTS(127)), _FLOATS)


def _times_power_of_two(builder: Any, x: Any, exponent: Any) -> Any:
    shift = builder.shl(builder.fptosi(exponent, _INTS), _INTS(23))
    return builder.bitcast(builder.add(builder.bitcast(x, _INTS), shift), _FLOATS)


def _on_bits(combine: Callable[..., Any], operand: int) -> Any:
    def emit(builder: Any, x: Any) -> Any:
        return builder.bitcast(combine(builder, builder.bitcast(x, _INTS), _INTS(operand)), _FLOATS)

    return _operation(emit)


upper_half = _on_bits(ir.IRBuilder.and_, -1 << 16)
lower_half = _on_bits(ir.IRBuilder.shl, 16)
spread = _operation(lambda _, a: a)
first = _operation(lambda builder, a: builder.extract_element(a, ir.IntType(32)(0)), types.float32)
absolute, floor, fma = _llvm("fabs"), _llvm("floor"), _llvm("fmuladd")
if_less = _operation(_choose)
floor_log2 = _operation(_exponent)
ldexp = _operation(_times_power_of_two)


def shuffle(a: StandIn, b: StandIn, order: Sequence[int]) -> Any:
    return instruction(lambda builder, x, y: builder.shuffle_vector(x, y, integers(order)))(a, b)


def _address(array: StandIn, index: StandIn | int, width: int) -> Any:
    if array.kind.dtype != types.float32 or array.kind.layout != "C":
        raise TypeError(f"lanes live in contiguous float32 arrays, not in {array.kind}")
    context, builder = writing.get()
    values = context.make_array(array.kind)(context, builder, array.value)
    if isinstance(index, StandIn):
        at = context.cast(builder, index.value, index.kind, types.intp)
    else:
        at = cgutils.intp_t(index)
    if context.enable_boundscheck:
        for lane in (at, builder.add(at, at.type(width - 1))):
            cgutils.do_boundscheck(context, builder, lane, values.nitems)
    return builder.bitcast(builder.gep(values.data, [at]), floats(width).as_pointer())


@unrolled
def load(array: StandIn, index: StandIn | int, width: int = LANES) -> StandIn:
    return StandIn(LANES_TYPE, writing.get()[1].load(_address(array, index, width), align=4))


@unrolled
def store(array: StandIn, index: StandIn | int, vector: StandIn) -> None:
    writing.get()[1].store(vector.value, _address(array, index, vector.value.type.count), align=4)


def _list_nonzero(vector: StandIn, first: StandIn, indices: StandIn) -> StandIn:
    """Each lane's index is written, and the next overwrites it if the lane is zero."""
    context, builder = writing.get()
    array = context.make_array(indices.kind)(context, builder, indices.value)
    flags = builder.fcmp_unordered("!=", vector.value, _FLOATS(None))
    bits = builder.zext(builder.bitcast(flags, ir.IntType(LANES)), cgutils.intp_t)
    count, number = cgutils.intp_t(0), cgutils.intp_t
    for lane in range(LANES):
        index = builder.trunc(builder.add(first.value, number(lane)), ir.IntType(32))
        builder.store(index, builder.gep(array.data, [count]))
        count = builder.add(count, builder.and_(builder.lshr(bits, number(lane)), number(1)))
    return StandIn(types.intp, count)


list_nonzero = expose(_list_nonzero, types.intp)


def _sums_of_bytes(weights: StandIn, words: StandIn) -> tuple[StandIn, ...]:
    """In the form that LLVM knows as x86's `pmaddwd`: 32 products, and neighbours added."""
    context, builder = writing.get()
    table, inputs = (
        context.make_array(a.kind)(context, builder, a.value) for a in (weights, words)
    )
    bytes_, shorts, products = (ir.VectorType(ir.IntType(n), 2 * LANES) for n in (8, 16, 32))
    rows = builder.bitcast(table.data, bytes_.as_pointer())
    pairs = builder.bitcast(inputs.data, ir.IntType(32).as_pointer())
    sums = [cgutils.alloca_once_value(builder, _INTS(None)) for _ in range(BYTE_SUMS)]
    with cgutils.for_range(builder, builder.extract_value(table.shape, 0)) as loop:
        pair = builder.load(builder.gep(pairs, [loop.index]), align=2)
        x = builder.insert_element(_INTS(None), pair, ir.IntType(32)(0))
        x = builder.bitcast(builder.shuffle_vector(x, x, integers([0] * LANES)), shorts)
        first = builder.gep(rows, [builder.mul(loop.index, loop.index.type(len(sums)))])
        for i, running in enumerate(sums):
            row = builder.load(builder.gep(first, [cgutils.intp_t(i)]), align=1)
            both = builder.mul(builder.sext(row, products), builder.sext(x, products))
            even, odd = (
                builder.shuffle_vector(both, both, integers(range(k, 2 * LANES, 2))) for k in (0, 1)
            )
            builder.store(builder.add(builder.load(running), builder.add(even, odd)), running)
    return tuple(StandIn(LANES_TYPE, builder.sitofp(builder.load(s), _FLOATS)) for s in sums)


sums_of_bytes = expose(_sums_of_bytes, types.UniTuple(LANES_TYPE, BYTE_SUMS))


@intrinsic  # type: ignore[untyped-decorator]
def dot_of_vectors(_: Any, x: Any, y: Any, count: Any) -> Any:
    """The sum of products over the first `count` vectors of two contiguous float64 arrays."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_DOUBLES, [_DOUBLES] * 3)
        fma = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{LANES}f64")
        arrays = [context.make_array(x)(context, builder, value) for value in arguments[:2]]
        vectors = [builder.bitcast(array.data, _DOUBLES.as_pointer()) for array in arrays]
        running = cgutils.alloca_once_value(builder, _DOUBLES(None))
        with cgutils.for_range(builder, arguments[2]) as loop:
            factors = [builder.load(builder.gep(v, [loop.index]), align=8) for v in vectors]
            builder.store(builder.call(fma, [*factors, builder.load(running)]), running)
        sums = builder.load(running)
        for span in (8, 4, 2, 1):
            order = _INTS([i ^ span for i in range(LANES)])
            sums = builder.fadd(sums, builder.shuffle_vector(sums, sums, order))
        return builder.extract_element(sums, ir.IntType(32)(0))

    if x == y == types.float64[::1]:
        return types.float64(x, y, types.int64), generate
    return None
