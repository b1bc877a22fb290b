"""Time derivatives of the features (Furui, 1986), appended to them.

    centered     d[t] = sum over w = 1 ... W of w (c[t+w] - c[t-w]) / (2 sum of w²)
    causal       the same regression over the latest 2 W + 1 frames, so with no look-ahead
    difference   d[t] = c[t+W] - c[t-W]

The second derivative applies the same taps twice. As in Kaldi, both act on the static features,
whose first and last frames repeat beyond the ends of the utterance.
"""

import numpy as np

from streamfe.engine.frame import WorkingFrame, features
from streamfe.engine.lanes import LANES, fma, load, spread, store
from streamfe.engine.stage import DelayLine, Stage
from streamfe.engine.state import State
from streamfe.engine.structs import kernel


class Deltas(Stage):
    stored_as = "Deltas"

    def __init__(self, dim: int, order: int, mode: str, window: int) -> None:
        self.reads, self.leaves = [features(dim)], [features((1 + order) * dim)]
        offsets = np.arange(-window, window + 1)
        first = offsets / (offsets**2).sum()
        if mode == "difference":
            first = np.trunc(offsets / window)
        reach = order * window
        self.taps = np.zeros((order, 2 * reach + 1), np.float32)
        for row, taps in zip(self.taps, (first, np.convolve(first, first)), strict=False):
            spare = len(row) - len(taps)
            start = spare if mode == "causal" else spare // 2
            row[start : start + len(taps)] = taps
        self.past = 2 * reach if mode == "causal" else reach
        self.line = DelayLine(dim, self.past, future=2 * reach - self.past)

    def state(self) -> State:
        return {"line": self.line}

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        if not self.line.advance(frame):
            return False
        dim = self.line.width
        for order in range(len(self.taps)):
            for i in range(0, dim, LANES):
                sums = spread(0.0)
                for tap in range(self.taps.shape[1]):
                    row = self.line.rows[self.line.at(tap - self.past)]
                    sums = fma(self.taps[order, tap], load(row, i), sums)
                store(frame.values, (order + 1) * dim + i, sums)
        return True
