"""One set of weights applied at many places along an input: the resampler's, or a network's."""

import numpy as np
from numpy.typing import ArrayLike

from streamfe.engine.lanes import LANES, Floats, fma, load, padded, spread, store, zeros
from streamfe.engine.structs import Struct, kernel


class Convolution(Struct):
    """Weights of shape (outputs, inputs), for places that lie `stride` inputs apart.

    Outputs are made in groups of sixteen, and each group keeps only the span of inputs that it
    uses. The groups of one place follow those of the place before, and are numbered on from them.
    """

    def __init__(self, weights: ArrayLike, stride: int) -> None:
        outputs, inputs = np.shape(weights)
        columns = zeros(inputs + inputs % 2, outputs)
        columns[:inputs, :outputs] = np.transpose(weights)
        groups, starts = [], []
        for first in range(0, outputs, LANES):
            group = columns[:, first : first + LANES]
            used = np.flatnonzero(group.any(axis=1)) // 2 * 2
            start, stop = (used[0], used[-1] + 2) if len(used) else (0, 0)
            groups.append(group[start:stop])
            starts.append(start)
        self.stride = stride
        self.weights = padded(np.concatenate(groups))
        self.starts = np.array(starts, np.int64)
        self.offsets = np.cumsum([0, *map(len, groups)], dtype=np.int64)

    @kernel
    def apply(self, x: Floats, first: int, stop: int, out: Floats) -> None:
        """Fill groups first ... stop - 1 of `out`."""
        groups = len(self.starts)
        for lowest in range(first, min(first + groups, stop)):
            place, group = lowest // groups, lowest % groups
            weights = self.weights[self.offsets[group] : self.offsets[group + 1]]
            start = place * self.stride + self.starts[group]
            # Fetching a weight takes as long as using it twice, so places go in pairs.
            for one in range(lowest, stop, 2 * groups):
                paired = int(one + groups < stop)
                here, there = x[start:], x[start + paired * self.stride :]
                a = b = c = d = spread(0.0)  # two sums each, so that none waits for the one before
                for i in range(len(weights) >> 1):
                    even, odd = load(weights, 2 * i * LANES), load(weights, (2 * i + 1) * LANES)
                    a, b = fma(here[2 * i], even, a), fma(here[2 * i + 1], odd, b)
                    c, d = fma(there[2 * i], even, c), fma(there[2 * i + 1], odd, d)
                store(out, one * LANES, a + b)
                store(out, (one + paired * groups) * LANES, c + d)
                start += 2 * self.stride
