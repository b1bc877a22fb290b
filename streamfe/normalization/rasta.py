"""RASTA filtering of each feature's path through time.

    highpass   y[n] = x[n] - x[n-1] + 0.97 y[n-1]                  Liu, Stern, Huang and Acero, 1993
    bandpass   y[n] = 0.2 x[n] + 0.1 x[n-1] - 0.1 x[n-3] - 0.2 x[n-4] + 0.94 y[n-1]
                                                                   Hermansky and Morgan, 1994

A fixed channel adds a constant to log features, and the zero at DC removes it. The output is zero
until the filter has a full history, so a stream opens without a step. Muted frames give zero too,
and the filter does not see them.
"""

import numpy as np

from streamfe.engine.frame import LEVEL, WorkingFrame, values
from streamfe.engine.stage import Stage
from streamfe.engine.state import VALUE, State
from streamfe.engine.structs import kernel
from streamfe.frames import MUTED

_FILTERS = {"highpass": ((1.0, -1.0), 0.97), "bandpass": ((0.2, 0.1, 0.0, -0.1, -0.2), 0.94)}


class Rasta(Stage):
    stored_as = "Rasta"

    def __init__(self, dim: int, kind: str, pole: float | None = None) -> None:
        self.reads = [LEVEL, values(dim)]
        taps, usual_pole = _FILTERS[kind]
        self.taps = np.array(taps)
        self.pole = usual_pole if pole is None else float(pole)
        self.inputs = np.zeros((dim, len(taps) - 1))  # the latest first
        self.outputs = np.zeros(dim)
        self.seen = 0

    def state(self) -> State:
        return {
            "inputs": (self.inputs, VALUE),
            "outputs": (self.outputs, VALUE),
            "seen": (self.view("seen"), (0, len(self.taps))),
        }

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        if frame.flags & MUTED:
            for i in range(len(self.outputs)):
                frame.values[i] = 0.0
            return True
        self.seen = min(self.seen + 1, len(self.taps))
        for i in range(len(self.outputs)):
            x = np.float64(frame.values[i])
            y = self.taps[0] * x + self.pole * self.outputs[i]
            for lag in range(len(self.taps) - 1):
                x, self.inputs[i, lag] = self.inputs[i, lag], x
                y += self.taps[lag + 1] * x
            frame.values[i] = self.outputs[i] = y if self.seen == len(self.taps) else 0.0
        return True
