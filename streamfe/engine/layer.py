"""One layer of a network. Its time goes on fetching weights, so it fetches as few as it can."""

import numpy as np

from streamfe.engine.lanes import (
    LANES,
    Floats,
    Lanes,
    fma,
    list_nonzero,
    load,
    lower_half,
    maximum,
    minimum,
    padded,
    spread,
    store,
    upper_half,
    whole_lanes,
    zeros,
)
from streamfe.engine.structs import Struct, kernel, subroutine
from streamfe.engine.tracing import unrolled

MAX_VALUE = 1e6
_BLOCK = 2 * LANES  # outputs that are summed together


@unrolled
def bounded(x: Lanes, floor: float) -> Lanes:
    return minimum(maximum(x, floor), MAX_VALUE)


class Nonzero(Struct):
    """The inputs of a layer that are not zero. Streams share a layer, so each brings its own."""

    def __init__(self, most: int) -> None:
        self.values = zeros(most + LANES)
        self.indices = np.zeros(len(self.values), np.uint32)

    @kernel
    def pairs_in(self, x: Floats, inputs: int) -> int:
        """List them, and return the number of pairs. A zero past the inputs fills the last."""
        count = 0
        for first in range(0, inputs, LANES):
            values = load(x, first)
            store(self.values, first, values)
            count += list_nonzero(values, first, self.indices[count:])
        self.indices[count], self.values[inputs] = inputs, 0.0
        return (count + 1) >> 1


class Layer(Struct):
    """y = weights @ x + bias, and no less than 0 if it is `rectified`.

    Inputs that are zero, as half are behind a rectifier, are skipped. If all the weights fit
    16 bits, two share a word.
    """

    Scratch = Nonzero

    def __init__(self, weights: Floats, bias: Floats, *, rectified: bool) -> None:
        outputs, inputs = weights.shape
        self.inputs = whole_lanes(inputs)
        rows = np.zeros((outputs + -outputs % _BLOCK, self.inputs + 1), np.float32)
        rows[:outputs, :inputs] = weights
        bits = rows.view(np.uint32).reshape(-1, 2, LANES, self.inputs + 1)
        self.is_halved = not np.any(bits & 0xFFFF)
        if self.is_halved:
            bits = (bits[:, 0] | bits[:, 1] >> 16).astype(np.uint32)
        blocks = bits.view(np.float32).reshape(len(rows) // _BLOCK, -1, self.inputs + 1)
        self.weights = padded(blocks.swapaxes(1, 2))
        self.bias = padded(bias)
        self.floor = 0.0 if rectified else -MAX_VALUE

    @subroutine
    def apply(self, x: Floats, out: Floats, nonzero: Nonzero) -> None:
        pairs = nonzero.pairs_in(x, self.inputs)
        indices, x = nonzero.indices, nonzero.values
        for block in range(len(self.weights)):
            weights = self.weights[block]
            a = b = c = d = spread(0.0)  # two sums each, so that none waits for the one before
            if self.is_halved:
                for pair in range(pairs):
                    i, j = indices[2 * pair], indices[2 * pair + 1]
                    ab, cd = load(weights, i * LANES), load(weights, j * LANES)
                    a, b = fma(x[i], upper_half(ab), a), fma(x[i], lower_half(ab), b)
                    c, d = fma(x[j], upper_half(cd), c), fma(x[j], lower_half(cd), d)
            else:
                for pair in range(pairs):
                    i, j = indices[2 * pair], indices[2 * pair + 1]
                    a = fma(x[i], load(weights, i * _BLOCK), a)
                    b = fma(x[i], load(weights, i * _BLOCK + LANES), b)
                    c = fma(x[j], load(weights, j * _BLOCK), c)
                    d = fma(x[j], load(weights, j * _BLOCK + LANES), d)
            at = block * _BLOCK
            store(out, at, bounded(a + c + load(self.bias, at), self.floor))
            if (at := at + LANES) < len(self.bias):
                store(out, at, bounded(b + d + load(self.bias, at), self.floor))
