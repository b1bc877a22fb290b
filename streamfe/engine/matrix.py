"""A matrix times a vector, for filter banks and transforms."""

import numpy as np
from numpy.typing import ArrayLike

from streamfe.engine.lanes import (
    LANES,
    Floats,
    Lanes,
    fma,
    load,
    padded,
    shuffle,
    spread,
    store,
    whole_lanes,
    zeros,
)
from streamfe.engine.structs import Struct, subroutine
from streamfe.engine.tracing import unrolled


def _folded(a: Lanes, b: Lanes, span: int) -> Lanes:
    """Sums of lanes `span` apart: those of a in the lanes without that bit, and then those of b."""
    low = [i ^ span ^ LANES if i & span else i for i in range(LANES)]
    return shuffle(a, b, low) + shuffle(a, b, [i + span for i in low])


@unrolled
def _quarters(a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> Lanes:
    """Four partial sums of each, side by side."""
    return _folded(_folded(a, c, 8), _folded(b, d, 8), 4)


@unrolled
def _totals(a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> Lanes:
    """The sixteen sums that four results of `_quarters` began."""
    sums = _folded(_folded(a, c, 2), _folded(b, d, 2), 1)
    return shuffle(sums, sums, [i % 4 * 4 + i // 4 for i in range(LANES)])


class Matrix(Struct):
    """Weights of shape (outputs, inputs), stored by fours of rows.

    Each row keeps only the span of inputs that it uses, so a filter bank costs little.
    """

    def __init__(self, weights: ArrayLike) -> None:
        self.shape = outputs, inputs = np.shape(weights)
        rows = zeros(whole_lanes(outputs), inputs)
        rows[:outputs, :inputs] = weights
        used, width = rows != 0, rows.shape[1]
        starts, stops = used.argmax(axis=1), width - used[:, ::-1].argmax(axis=1)
        spans = np.where(used.any(axis=1), stops - starts, 0).reshape(-1, 4)
        self.lengths = -(-spans.max(axis=1) // LANES)  # in whole lanes, for each four
        self.starts = np.minimum(starts.reshape(-1, 4), width - LANES * self.lengths[:, None])
        pieces = [
            rows[4 * four + row, start + LANES * i :][:LANES]
            for four, length in enumerate(self.lengths)
            for i in range(length)
            for row, start in enumerate(self.starts[four])
        ]
        self.weights = padded(np.reshape(pieces, (-1, LANES)))

    @subroutine
    def apply(self, x: Floats, out: Floats) -> None:
        """out = weights @ x. Both are whole lanes long, and the padding of x is finite."""
        weights, at = self.weights, 0
        first = second = third = fourth = spread(0.0)
        for four in range(len(self.lengths)):
            starts = self.starts[four]
            a = b = c = d = spread(0.0)
            for i in range(self.lengths[four]):
                a = fma(load(x, starts[0] + i * LANES), load(weights, at), a)
                b = fma(load(x, starts[1] + i * LANES), load(weights, at + LANES), b)
                c = fma(load(x, starts[2] + i * LANES), load(weights, at + 2 * LANES), c)
                d = fma(load(x, starts[3] + i * LANES), load(weights, at + 3 * LANES), d)
                at += 4 * LANES
            first, second, third, fourth = second, third, fourth, _quarters(a, b, c, d)
            if four & 3 == 3:
                store(out, (four >> 2) * LANES, _totals(first, second, third, fourth))
