"""A layer whose weights are rounded to bytes, for networks too large for the processor's cache.

Each output's weights have their own step, and the inputs are rounded to 16 bits of their largest
(after Jacob et al., 2018). The sums are then of integers, and so exact on any processor.
"""

import numpy as np

from streamfe.engine.lanes import (
    BYTE_SUMS,
    LANES,
    Floats,
    absolute,
    fma,
    greatest,
    load,
    maximum,
    padded,
    spread,
    store,
    sums_of_bytes,
    whole_lanes,
    zeros,
)
from streamfe.engine.layer import MAX_VALUE, bounded
from streamfe.engine.structs import Struct, subroutine

_BLOCK = BYTE_SUMS * LANES  # outputs that are summed together
_MAX_BYTE, _MAX_WORD, _MAX_SUM = 2**7 - 1, 2**15 - 1, 2**31 - 1
_TINY = 1e-12  # stands for a peak of zero, which cannot be divided by


class Words(Struct):
    """A layer's inputs as integers. Streams share a layer, so each brings its own."""

    def __init__(self, most: int) -> None:
        self.scaled, self.values = zeros(most), np.zeros(most, np.int16)


class ByteLayer(Struct):
    """y = weights @ x + bias, and no less than 0 if it is `rectified`."""

    Scratch = Words

    def __init__(self, weights: Floats, bias: Floats, *, rectified: bool) -> None:
        outputs, inputs = weights.shape
        self.inputs = whole_lanes(inputs)
        steps = np.maximum(np.abs(weights).max(axis=1), _TINY) / _MAX_BYTE
        rows = np.zeros((outputs + -outputs % _BLOCK, self.inputs), np.int8)
        rows[:outputs, :inputs] = np.rint(weights / steps[:, None])
        blocks = rows.reshape(-1, BYTE_SUMS, LANES, self.inputs // 2, 2)
        self.weights = np.ascontiguousarray(np.moveaxis(blocks, 3, 1))
        self.steps, self.bias = padded(steps), padded(bias)
        self.largest = min(_MAX_WORD, _MAX_SUM // (_MAX_BYTE * inputs))  # so no sum overflows
        self.floor = 0.0 if rectified else -MAX_VALUE

    @subroutine
    def apply(self, x: Floats, out: Floats, words: Words) -> None:
        peaks = spread(_TINY)
        for i in range(0, self.inputs, LANES):
            peaks = maximum(absolute(load(x, i)), peaks)
        step = np.float32(greatest(peaks) / self.largest)
        for i in range(0, self.inputs, LANES):
            store(words.scaled, i, load(x, i) / step)
        for i in range(self.inputs):
            words.values[i] = np.int32(np.rint(words.scaled[i]))
        at = 0
        for block in range(len(self.weights)):
            for sums in sums_of_bytes(self.weights[block], words.values):
                if at < len(self.bias):
                    y = fma(sums, load(self.steps, at) * step, load(self.bias, at))
                    store(out, at, bounded(y, self.floor))
                at += LANES
