"""The operations of `lanes` on NumPy arrays of sixteen, for STREAMFE_INTERPRET=1."""

from typing import Any

import numpy as np

from streamfe.engine.lanes_llvm import LANES

_LANE = np.arange(LANES)


def spread(value: Any) -> Any:
    return np.full(LANES, value, np.float32)


def load(array: Any, index: int) -> Any:
    return _lanes_at(array, index).copy()


def store(array: Any, index: int, vector: Any) -> None:
    _lanes_at(array, index)[:] = vector


def _lanes_at(array: Any, index: int) -> Any:
    if not 0 <= index <= array.size - LANES:
        raise IndexError(f"the lanes from {index} on lie outside an array of {array.size}")
    return array.reshape(-1)[index : index + LANES]


def fma(a: Any, b: Any, c: Any) -> Any:
    return spread(np.multiply(spread(a), spread(b), dtype=np.float64) + spread(c))  # one rounding


def if_less(a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return spread(np.where(spread(a) < spread(b), then, otherwise))


def minimum(a: Any, b: Any) -> Any:
    return if_less(a, b, a, b)


def maximum(a: Any, b: Any) -> Any:
    return if_less(b, a, a, b)


def swap(vector: Any, span: int) -> Any:
    return vector[_LANE ^ span]


def upper_half(vector: Any) -> Any:
    return (vector.view(np.uint32) >> 16 << 16).view(np.float32)


def lower_half(vector: Any) -> Any:
    return (vector.view(np.uint32) << 16).view(np.float32)


def total(vector: Any) -> Any:
    for span in (8, 4, 2, 1):
        vector = vector + swap(vector, span)
    return vector[0]


def first(vector: Any) -> Any:
    return vector[0]


def floor_log2(vector: Any) -> Any:
    return spread(np.frexp(vector)[1] - 1)


def ldexp(vector: Any, exponent: Any) -> Any:
    return np.ldexp(vector, exponent.astype(np.int32))


def dot_of_vectors(x: Any, y: Any, count: int) -> Any:
    return x[: count * LANES] @ y[: count * LANES]


absolute, floor, least, greatest = np.abs, np.floor, np.min, np.max
