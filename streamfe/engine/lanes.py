"""Sixteen float32 values as one, for use inside kernels.

Loops of 13 or 25 turns are too short for a compiler to vectorise well, and sums vectorise only if
it may reorder them. With the vectors written out, the order of arithmetic is ours: it is the same
for one frame as for a thousand, and on any processor that has fused multiply-add.

`+ - * /` work on lanes, and a number beside them stands for sixteen copies of itself.
`@unrolled` code may also work on fewer lanes, which it gets from `load(array, index, width)`.
"""

import math
import operator
from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamfe.engine import lanes_llvm, lanes_numpy, tracing
from streamfe.engine.mode import INTERPRET
from streamfe.engine.structs import kernel
from streamfe.engine.tracing import unrolled

LANES, BYTE_SUMS = tracing.LANES, lanes_llvm.BYTE_SUMS
Lanes: TypeAlias = Any
Floats: TypeAlias = NDArray[np.float32]
Doubles: TypeAlias = NDArray[np.float64]
DB = 10 / math.log(10)  # turns the `log` of a power into decibels
_ALIGNMENT = 4 * LANES

_operations: Any = lanes_numpy if INTERPRET else lanes_llvm
load = _operations.load  # (array, index): the sixteen values from there on
store = _operations.store  # (array, index, lanes)
spread = _operations.spread  # a number in every lane
first = _operations.first  # the number in lane 0
shuffle = _operations.shuffle  # (a, b, order): any of their lanes. Only in `@unrolled` code
fma = _operations.fma  # (a, b, c): a * b + c
if_less = _operations.if_less  # (a, b, x, y): x where a < b, and y elsewhere
upper_half = _operations.upper_half  # each lane's upper 16 bits, as a bfloat16
lower_half = _operations.lower_half
# (lanes, first, uint32 array): writes first + i for each lane i that is not zero, and counts them
list_nonzero = _operations.list_nonzero
# (int8 of shape (pairs, BYTE_SUMS, 16, 2), int16): so many lanes of exact sums of products
sums_of_bytes = _operations.sums_of_bytes
absolute = _operations.absolute
_floor, _floor_log2, _ldexp = _operations.floor, _operations.floor_log2, _operations.ldexp
_dot_of_vectors = _operations.dot_of_vectors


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


@lru_cache(maxsize=32)
def mask(count: int) -> Floats:
    """So many ones, and then the zeros that fill the lanes. It is shared, so do not change it."""
    return padded(np.ones(count))


@unrolled
def minimum(a: Lanes, b: Lanes) -> Lanes:
    """It is b where a is NaN, and so is `maximum`."""
    return if_less(a, b, a, b)


@unrolled
def maximum(a: Lanes, b: Lanes) -> Lanes:
    return if_less(b, a, a, b)


def swap(x: Lanes, span: int) -> Lanes:
    """Exchange lane i with lane i XOR span. Only in `@unrolled` code."""
    return shuffle(x, x, [i ^ span for i in range(LANES)])


def _reduce(combine: Callable[[Lanes, Lanes], Lanes], x: Lanes) -> float:
    for span in (8, 4, 2, 1):
        x = combine(x, swap(x, span))
    number: float = first(x)
    return number


@unrolled
def total(x: Lanes) -> float:
    return _reduce(operator.add, x)


@unrolled
def least(x: Lanes) -> float:
    return _reduce(minimum, x)


@unrolled
def greatest(x: Lanes) -> float:
    return _reduce(maximum, x)


@unrolled
def log(x: Lanes) -> Lanes:
    """The natural logarithm of positive normal numbers, to float32 precision."""
    exponent = _floor_log2(x * math.sqrt(2))
    m = _ldexp(x, 0.0 - exponent)  # between 1/√2 and √2
    s = (m - 1.0) / (m + 1.0)
    s2 = s * s
    series = fma(fma(fma(fma(s2, 2 / 9, 2 / 7), s2, 2 / 5), s2, 2 / 3), s2, 2.0)  # 2 artanh(s) / s
    return fma(exponent, math.log(2), s * series)


@unrolled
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


@kernel
def copy_lanes(target: Floats, source: Floats) -> None:
    """All of `source`, whatever its shape."""
    for i in range(0, source.size, LANES):
        store(target, i, load(source, i))


@kernel
def dot(x: Doubles, y: Doubles) -> float:
    """The float64 sum of products, over the length of the shorter."""
    length = min(len(x), len(y))
    rest = 0.0
    for i in range(length - length % LANES, length):
        rest += x[i] * y[i]
    whole: float = _dot_of_vectors(x, y, length // LANES) + rest
    return whole
