"""Sixteen float32 values as one, for use inside kernels.

Loops of 13 or 25 turns are too short for a compiler to vectorise well, and sums vectorise only if
it may reorder them. With the vectors written out, the order of arithmetic is ours: it is the same
for one frame as for a thousand, and on any processor that has fused multiply-add.

`+ - * /` work on lanes, and a number beside them stands for sixteen copies of itself.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import ArrayLike, NDArray

from streamfe.engine.structs import kernel

LANES = 16
Lanes: TypeAlias = Any
Floats: TypeAlias = NDArray[np.float32]

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTS = ir.VectorType(ir.IntType(32), LANES)
_ALIGNMENT = 4 * LANES


def whole_lanes(count: int) -> int:
    return -(-count // LANES) * LANES


def zeros(*shape: int) -> Floats:
    """An aligned array whose last axis is rounded up to whole lanes."""
    shape = (*shape[:-1], whole_lanes(shape[-1]))
    memory = np.zeros(math.prod(shape) + LANES, np.float32)
    skip = -memory.ctypes.data % _ALIGNMENT // 4
    return memory[skip : skip + math.prod(shape)].reshape(shape)


def padded(values: ArrayLike) -> Floats:
    """A copy of `values` in an array like those of `zeros`."""
    values = np.asarray(values)
    array = zeros(*values.shape)
    array[..., : values.shape[-1]] = values
    return array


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


spread = _unary(lambda _, a: a)  # a number in every lane
first = _unary(lambda builder, a: builder.extract_element(a, ir.IntType(32)(0)), types.float32)
absolute = _unary(_llvm("fabs"))
minimum = _binary(lambda builder, a, b: _choose(builder, a, b, a, b))  # b where a is NaN
maximum = _binary(lambda builder, a, b: _choose(builder, b, a, a, b))  # b where a is NaN
fma = intrinsic(lambda _, a, b, c: (_lanes(a, b, c), _generator(_llvm("fmuladd"))))  # a * b + c
if_less = intrinsic(lambda _, a, b, x, y: (_lanes(a, b, x, y), _generator(_choose)))  # x or y
_floor = _unary(_llvm("floor"))
_floor_log2 = _unary(_exponent)
_ldexp = _binary(_times_power_of_two)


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


@kernel
def log(x: Lanes) -> Lanes:
    """The natural logarithm of positive normal numbers, to float32 precision."""
    exponent = _floor_log2(x * math.sqrt(2))
    m = _ldexp(x, 0.0 - exponent)  # between 1/√2 and √2
    s = (m - 1.0) / (m + 1.0)
    s2 = s * s
    series = fma(fma(fma(fma(s2, 2 / 9, 2 / 7), s2, 2 / 5), s2, 2 / 3), s2, 2.0)  # 2 artanh(s) / s
    return fma(exponent, math.log(2), s * series)


@kernel
def exp(x: Lanes) -> Lanes:
    """e to the x, with x held between -80 and 80."""
    x = minimum(maximum(x, -80.0), 80.0)
    exponent = _floor(fma(x, 1 / math.log(2), 0.5))
    r = fma(exponent, 2.12194440e-4, fma(exponent, -0.693359375, x))  # ln 2 in two exact parts
    series = fma(fma(fma(fma(r, 1 / 720, 1 / 120), r, 1 / 24), r, 1 / 6), r, 1 / 2)
    return _ldexp(fma(fma(series, r, 1.0), r, 1.0), exponent)


@kernel
def copy(target: NDArray[Any], source: NDArray[Any], count: int) -> None:
    """target[:count] = source[:count], which numba compiles only with its allocator."""
    for i in range(count):
        target[i] = source[i]
