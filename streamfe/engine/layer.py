"""One layer of a network. Its time goes on fetching weights, so it fetches as few as it can."""

import numpy as np
from numpy.typing import NDArray

from streamfe.engine.lanes import (
    LANES,
    Floats,
    Lanes,
    fma,
    load,
    lower_half,
    maximum,
    minimum,
    padded,
    spread,
    store,
    upper_half,
)
from streamfe.engine.structs import Struct, kernel
from streamfe.engine.tracing import unrolled

_MAX_VALUE = 1e6
_BLOCK = 6 * LANES  # outputs whose sums fit AVX2's registers together


@unrolled
def bounded(x: Lanes, floor: float) -> Lanes:
    return minimum(maximum(x, floor), _MAX_VALUE)


@unrolled
def _add_halves(x: float, words: Lanes, a: Lanes, b: Lanes) -> tuple[Lanes, Lanes]:
    return fma(x, upper_half(words), a), fma(x, lower_half(words), b)


class Layer(Struct):
    """y = weights @ x + bias, and no less than 0 if it is `rectified`.

    Inputs that are zero, as half are behind a rectifier, are skipped. If all the weights fit
    16 bits, two share a word.
    """

    def __init__(self, weights: Floats, bias: Floats, *, rectified: bool) -> None:
        outputs, self.inputs = weights.shape
        rows = np.pad(weights.astype(np.float32), ((0, -outputs % _BLOCK), (0, 0)))
        bits = rows.view(np.uint32).reshape(-1, 2, LANES, self.inputs)
        self.is_halved = not np.any(bits & 0xFFFF)
        if self.is_halved:
            bits = bits[:, 0] | bits[:, 1] >> 16
        blocks = bits.view(np.float32).reshape(len(rows) // _BLOCK, -1, self.inputs)
        self.weights = padded(blocks.swapaxes(1, 2))
        self.bias = padded(bias)
        self.floor = 0.0 if rectified else -_MAX_VALUE

    @kernel
    def apply(self, x: Floats, out: Floats, active: NDArray[np.uint32]) -> None:
        """`active` is scratch space, as long as x."""
        count = 0
        for i in range(self.inputs):
            active[np.uint64(count)] = i
            count += x[i] != 0
        for block in range(len(self.weights)):
            weights = self.weights[block]
            a = b = c = d = e = f = spread(0.0)
            if self.is_halved:
                for i in active[:count]:
                    at = i * 3 * LANES
                    a, b = _add_halves(x[i], load(weights, at), a, b)
                    c, d = _add_halves(x[i], load(weights, at + LANES), c, d)
                    e, f = _add_halves(x[i], load(weights, at + 2 * LANES), e, f)
            else:
                for i in active[:count]:
                    at = i * 6 * LANES
                    a = fma(x[i], load(weights, at), a)
                    b = fma(x[i], load(weights, at + LANES), b)
                    c = fma(x[i], load(weights, at + 2 * LANES), c)
                    d = fma(x[i], load(weights, at + 3 * LANES), d)
                    e = fma(x[i], load(weights, at + 4 * LANES), e)
                    f = fma(x[i], load(weights, at + 5 * LANES), f)
            at = block * _BLOCK
            for sums in (a, b, c, d, e, f):
                if at < len(self.bias):
                    store(out, at, bounded(sums + load(self.bias, at), self.floor))
                at += LANES
