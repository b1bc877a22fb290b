"""The one matrix product: filter banks, transforms, network layers and the resampler all use it."""

import numpy as np
from numpy.typing import ArrayLike

from streamfe.engine.lanes import (
    LANES,
    Floats,
    Lanes,
    fma,
    load,
    lower_half,
    padded,
    spread,
    store,
    upper_half,
    zeros,
)
from streamfe.engine.structs import Struct, kernel


class Matrix(Struct):
    """Weights of shape (outputs, inputs), stored by groups of sixteen outputs.

    Each group keeps only the span of inputs that it uses, so a filter bank costs little.
    A network's time goes on fetching its weights, so if they all fit 16 bits, two share a word.
    """

    def __init__(self, weights: ArrayLike) -> None:
        outputs, inputs = np.shape(weights)
        columns = zeros(inputs + -inputs % 4, outputs)
        columns[:inputs, :outputs] = np.transpose(weights)
        groups, spans = [], []
        for first in range(0, outputs, LANES):
            group = columns[:, first : first + LANES]
            used = np.flatnonzero(group.any(axis=1)) // 4 * 4
            start, stop = (used[0], used[-1] + 4) if len(used) else (0, 0)
            groups.append(group[start:stop])
            spans.append((start, stop))
        bits = np.concatenate(groups).view(np.uint32)
        self.is_halved = not np.any(bits & 0xFFFF)
        if self.is_halved:
            bits = (bits[::2] | bits[1::2] >> 16).astype(np.uint32)
        self.weights = padded(bits.view(np.float32))
        self.spans = np.array(spans, np.int64)
        self.offsets = np.cumsum([0, *(group.size >> self.is_halved for group in groups)])

    @kernel
    def apply(self, x: Floats, out: Floats) -> None:
        """out = weights @ x. Both are whole lanes long, and the padding of x is finite."""
        for group in range(len(self.spans)):
            store(out, group * LANES, self.outputs_of(group, x[self.spans[group, 0] :]))

    @kernel
    def outputs_of(self, group: int, x: Floats) -> Lanes:
        """One group's outputs, for inputs that begin where its span does."""
        at, quads = self.offsets[group], (self.spans[group, 1] - self.spans[group, 0]) >> 2
        a = b = c = d = spread(0.0)  # four sums, so that none waits for the one before
        if self.is_halved:
            for quad in range(quads):
                ab, cd = load(self.weights, at), load(self.weights, at + LANES)
                a, b = fma(x[4 * quad], upper_half(ab), a), fma(x[4 * quad + 1], lower_half(ab), b)
                c = fma(x[4 * quad + 2], upper_half(cd), c)
                d = fma(x[4 * quad + 3], lower_half(cd), d)
                at += 2 * LANES
        else:
            for quad in range(quads):
                a = fma(x[4 * quad], load(self.weights, at), a)
                b = fma(x[4 * quad + 1], load(self.weights, at + LANES), b)
                c = fma(x[4 * quad + 2], load(self.weights, at + 2 * LANES), c)
                d = fma(x[4 * quad + 3], load(self.weights, at + 3 * LANES), d)
                at += 4 * LANES
        return (a + b) + (c + d)
