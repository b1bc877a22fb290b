"""One set of weights applied at many places along an input: the resampler's, or a network's."""

import numpy as np
from numpy.typing import ArrayLike

from streamfe.engine.lanes import LANES, Floats, Lanes, fma, load, padded, spread, store, zeros
from streamfe.engine.structs import Struct, kernel, subroutine


class Convolution(Struct):
    """Weights of shape (outputs, inputs), for places that lie `stride` inputs apart.

    Outputs are made in groups of sixteen, and each group keeps only the span of inputs that it
    uses, widened to the widest. The groups of one place are numbered on from those of the last.
    """

    def __init__(self, weights: ArrayLike, stride: int) -> None:
        outputs, inputs = np.shape(weights)
        columns = zeros(inputs + inputs % 2, outputs)
        columns[:inputs, :outputs] = np.transpose(weights)
        groups = columns.reshape(len(columns), -1, LANES).swapaxes(0, 1)
        used = np.count_nonzero(groups.reshape(len(groups), -1, 2 * LANES), axis=2) > 0  # by pairs
        starts, stops = used.argmax(axis=1), used.shape[1] - used[:, ::-1].argmax(axis=1)
        span = 2 * np.where(used.any(axis=1), stops - starts, 0).max()
        self.stride = stride
        self.starts = np.minimum(2 * starts, len(columns) - span)
        self.weights = padded([groups[i, at : at + span] for i, at in enumerate(self.starts)])

    @subroutine
    def apply(self, x: Floats, first: int, stop: int, out: Floats) -> None:
        """Fill groups first ... stop - 1 of `out`."""
        groups = len(self.starts)
        # Fetching a weight takes as long as using it twice, so places go in fives, or in pairs.
        while first + 5 * groups <= stop:
            for one in range(first, first + groups):
                self.five_places(x[self.start(one) :], one, out)
            first += 5 * groups
        for lowest in range(first, min(first + groups, stop - groups)):
            weights, inputs = self.weights[lowest % groups], x[self.start(lowest) :]
            for one in range(lowest, stop - groups, 2 * groups):
                here, there = _two_sums(inputs, weights, inputs[self.stride :], weights)
                store(out, one * LANES, here)
                store(out, (one + groups) * LANES, there)
                inputs = inputs[2 * self.stride :]
        # A group that has no such partner goes with its neighbour.
        rest = (stop - first) % (2 * groups)
        end = stop - max(rest - groups, 0)
        for one in range(stop - min(rest, groups), end, 2):
            other = min(one + 1, end - 1)
            here, there = _two_sums(
                x[self.start(one) :],
                self.weights[one % groups],
                x[self.start(other) :],
                self.weights[other % groups],
            )
            store(out, one * LANES, here)
            store(out, other * LANES, there)

    @kernel
    def five_places(self, x: Floats, number: int, out: Floats) -> None:
        """The even inputs and then the odd ones, which gives the very bits of `_two_sums`."""
        groups, stride = len(self.starts), self.stride
        weights = self.weights[number % groups]
        x1, x2, x3, x4 = x[stride:], x[2 * stride :], x[3 * stride :], x[4 * stride :]
        for odd in range(2):
            a = b = c = d = e = spread(0.0)
            for pair in range(len(weights) >> 1):
                i = np.uint64(2 * pair + odd)  # unsigned, so that numba need not wrap it round
                w = load(weights, (2 * pair + odd) * LANES)
                a, b, c = fma(x[i], w, a), fma(x1[i], w, b), fma(x2[i], w, c)
                d, e = fma(x3[i], w, d), fma(x4[i], w, e)
            at = number * LANES
            for sums in (a, b, c, d, e):
                store(out, at, load(out, at) + sums if odd else sums)
                at += groups * LANES

    @kernel
    def start(self, number: int) -> int:
        """The first input that the group of this number uses."""
        place, group = number // len(self.starts), number % len(self.starts)
        return int(place * self.stride + self.starts[group])


@kernel
def _two_sums(x: Floats, v: Floats, y: Floats, w: Floats) -> tuple[Lanes, Lanes]:
    """x @ v and y @ w, each in two parts, so that no sum waits for the one before."""
    a = b = c = d = spread(0.0)
    for i in range(len(v) >> 1):
        even, odd = 2 * i * LANES, (2 * i + 1) * LANES
        a, b = fma(x[2 * i], load(v, even), a), fma(x[2 * i + 1], load(v, odd), b)
        c, d = fma(y[2 * i], load(w, even), c), fma(y[2 * i + 1], load(w, odd), d)
    return a + b, c + d
