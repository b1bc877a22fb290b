"""The one matrix product: filter banks, cosine transforms and network layers all use it."""

import numpy as np
from numpy.typing import ArrayLike

from streamfe.engine.lanes import LANES, Floats, fma, load, padded, spread, store, zeros
from streamfe.engine.structs import Struct, kernel


class Matrix(Struct):
    """Weights of shape (outputs, inputs), stored by groups of sixteen outputs.

    Each group keeps only the span of inputs that it uses, so a filter bank costs little.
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
        self.weights = padded(np.concatenate(groups))
        self.spans = np.array(spans, np.int64)

    @kernel
    def apply(self, x: Floats, out: Floats) -> None:
        """out = weights @ x. Both are whole lanes long, and the padding of x is finite."""
        at = 0
        for group in range(len(self.spans)):
            inputs = x[self.spans[group, 0] : self.spans[group, 1]]
            a = b = c = d = spread(0.0)  # four sums, so that none waits for the one before
            for quad in range(len(inputs) >> 2):
                a = fma(inputs[4 * quad], load(self.weights, at), a)
                b = fma(inputs[4 * quad + 1], load(self.weights, at + LANES), b)
                c = fma(inputs[4 * quad + 2], load(self.weights, at + 2 * LANES), c)
                d = fma(inputs[4 * quad + 3], load(self.weights, at + 3 * LANES), d)
                at += 4 * LANES
            store(out, group * LANES, (a + b) + (c + d))
