"""The operations of `lanes` as LLVM's vector instructions."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_INTS = ir.VectorType(ir.IntType(32), LANES)


class _LanesType(types.Type):  # type: ignore[misc]
    pass


@register_model(_LanesType)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


_lanes = _LanesType("lanes")


def _generator(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Code generation for `emit(builder, *vectors)`, with numbers spread over the lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = []
        for value, kind in zip(arguments, signature.args, strict=True):
            if kind != _lanes:
                number = context.cast(builder, value, kind, types.float32)
                value = builder.insert_element(_FLOATS(None), number, ir.IntType(32)(0))
                value = builder.shuffle_vector(value, value, _INTS(None))
            vectors.append(value)
        return emit(builder, *vectors)

    return generate


def _unary(emit: Callable[..., Any], result: Any = _lanes) -> Any:
    return intrinsic(lambda _, a: (result(a), _generator(emit)))


def _binary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a, b: (_lanes(a, b), _generator(emit)))


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *vectors: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS] * len(vectors))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v16f32")
        return builder.call(function, vectors)

    return emit


def _define(operators: tuple[Any, Any], instruction: Callable[..., Any]) -> None:
    # Lowered in place: an overload would be a function to compile for each pair of types.
    for symbol in operators:
        type_callable(symbol)(lambda _: lambda a, b: _lanes if _lanes in (a, b) else None)
        for kinds in ((_lanes, _lanes), (_lanes, types.Number), (types.Number, _lanes)):
            lower_builtin(symbol, *kinds)(_generator(instruction))


_define((operator.add, operator.iadd), ir.IRBuilder.fadd)
_define((operator.sub, operator.isub), ir.IRBuilder.fsub)
_define((operator.mul, operator.imul), ir.IRBuilder.fmul)
_define((operator.truediv, operator.itruediv), ir.IRBuilder.fdiv)


def _choose(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)


def _exponent(builder: Any, x: Any) -> Any:
    biased = builder.lshr(builder.bitcast(x, _INTS), _INTS(23))
    return builder.sitofp(builder.sub(biased, _INTS(127)), _FLOATS)


def _times_power_of_two(builder: Any, x: Any, exponent: Any) -> Any:
    shift = builder.shl(builder.fptosi(exponent, _INTS), _INTS(23))
    return builder.bitcast(builder.add(builder.bitcast(x, _INTS), shift), _FLOATS)


def _on_bits(instruction: Callable[..., Any], operand: int) -> Any:
    def emit(builder: Any, x: Any) -> Any:
        bits = instruction(builder, builder.bitcast(x, _INTS), _INTS(operand))
        return builder.bitcast(bits, _FLOATS)

    return _unary(emit)


upper_half = _on_bits(ir.IRBuilder.and_, -1 << 16)
lower_half = _on_bits(ir.IRBuilder.shl, 16)
spread = _unary(lambda _, a: a)
first = _unary(lambda builder, a: builder.extract_element(a, ir.IntType(32)(0)), types.float32)
absolute = _unary(_llvm("fabs"))
minimum = _binary(lambda builder, a, b: _choose(builder, a, b, a, b))
maximum = _binary(lambda builder, a, b: _choose(builder, b, a, a, b))
fma = intrinsic(lambda _, a, b, c: (_lanes(a, b, c), _generator(_llvm("fmuladd"))))
if_less = intrinsic(lambda _, a, b, x, y: (_lanes(a, b, x, y), _generator(_choose)))
floor = _unary(_llvm("floor"))
floor_log2 = _unary(_exponent)
ldexp = _binary(_times_power_of_two)


@intrinsic(prefer_literal=True)  # type: ignore[untyped-decorator]
def swap(_: Any, vector: Any, span: Any) -> Any:
    """Exchange lane i with lane i XOR span, for a literal span."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        order = _INTS([i ^ span.literal_value for i in range(LANES)])
        return builder.shuffle_vector(arguments[0], arguments[0], order)

    return _lanes(vector, span), generate


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = signature.args[0]
    if kind.dtype != types.float32 or kind.layout != "C":
        raise TypeError(f"lanes live in contiguous float32 arrays, not in {kind}")
    array, index = context.make_array(kind)(context, builder, arguments[0]), arguments[1]
    if context.enable_boundscheck:
        for lane in (index, builder.add(index, index.type(LANES - 1))):
            cgutils.do_boundscheck(context, builder, lane, array.nitems)
    return builder.bitcast(builder.gep(array.data, [index]), _FLOATS.as_pointer())


@intrinsic  # type: ignore[untyped-decorator]
def load(_: Any, array: Any, index: Any) -> Any:
    """The sixteen values from `index` on, counting through the flattened array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return _lanes(array, types.int64), generate


@intrinsic  # type: ignore[untyped-decorator]
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """The opposite of `load`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)

    return types.none(array, types.int64, _lanes), generate


def _reduction(combine: Callable[..., Any]) -> Any:
    def emit(builder: Any, vector: Any) -> Any:
        for span in (8, 4, 2, 1):
            order = _INTS([i ^ span for i in range(LANES)])
            vector = combine(builder, vector, builder.shuffle_vector(vector, vector, order))
        return builder.extract_element(vector, ir.IntType(32)(0))

    return _unary(emit, types.float32)


total = _reduction(ir.IRBuilder.fadd)
least = _reduction(lambda builder, a, b: _choose(builder, a, b, a, b))
greatest = _reduction(lambda builder, a, b: _choose(builder, b, a, a, b))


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
            order = ir.VectorType(ir.IntType(32), LANES)([i ^ span for i in range(LANES)])
            sums = builder.fadd(sums, builder.shuffle_vector(sums, sums, order))
        return builder.extract_element(sums, ir.IntType(32)(0))

    if x == y == types.float64[::1]:
        return types.float64(x, y, types.int64), generate
    return None
