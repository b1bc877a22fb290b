"""The operations of `lanes` on NumPy arrays of sixteen, for STREAMFE_INTERPRET=1."""

from typing import Any

import numpy as np

from streamfe.engine.tracing import LANES


def spread(value: Any) -> Any:
    return np.full(LANES, value, np.float32)


def load(array: Any, index: int, width: int = LANES) -> Any:
    return _lanes_at(array, index, width).copy()


def store(array: Any, index: int, vector: Any) -> None:
    _lanes_at(array, index, len(vector))[:] = vector


def _lanes_at(array: Any, index: int, width: int) -> Any:
    if not 0 <= index <= array.size - width:
        raise IndexError(f"the lanes from {index} on lie outside an array of {array.size}")
    return array.reshape(-1)[index : index + width]


def fma(a: Any, b: Any, c: Any) -> Any:
    exact = np.multiply(np.float32(a), np.float32(b), dtype=np.float64) + np.float32(c)
    return np.float32(exact) if exact.ndim else spread(exact)  # one rounding


def if_less(a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return spread(np.where(spread(a) < spread(b), then, otherwise))


def shuffle(a: Any, b: Any, order: Any) -> Any:
    return np.concatenate([a, b])[list(order)]


def upper_half(vector: Any) -> Any:
    return (vector.view(np.uint32) >> 16 << 16).view(np.float32)


def lower_half(vector: Any) -> Any:
    return (vector.view(np.uint32) << 16).view(np.float32)


def list_nonzero(vector: Any, first: int, indices: Any) -> int:
    found = first + np.flatnonzero(vector)
    indices[: len(found)] = found
    return len(found)


def first(vector: Any) -> Any:
    return vector[0]


def floor_log2(vector: Any) -> Any:
    return spread(np.frexp(vector)[1] - 1)


def ldexp(vector: Any, exponent: Any) -> Any:
    return np.ldexp(vector, exponent.astype(np.int32))


def sums_of_bytes(weights: Any, words: Any) -> Any:
    pairs = words[: 2 * len(weights)].reshape(-1, 2).astype(np.int32)
    return tuple(np.einsum("pqlk,pk->ql", weights, pairs).astype(np.float32))


def dot_of_vectors(x: Any, y: Any, count: int) -> Any:
    return x[: count * LANES] @ y[: count * LANES]


absolute, floor = np.abs, np.floor
