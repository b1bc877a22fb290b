"""Neighbouring frames joined into one row, for recognisers that run at a lower frame rate.

Row r holds frames r S - B ... r S - B + M - 1, oldest first, so T frames give ⌈T / S⌉ rows. Its
marks are those of frame r S. Beyond the ends of the utterance the first and last frames repeat, or
else there are zeros.
"""

from streamfe.config import Config
from streamfe.engine.frame import WorkingFrame, features
from streamfe.engine.lanes import copy, zeros
from streamfe.engine.stage import DelayLine, Stage
from streamfe.engine.state import State
from streamfe.engine.structs import kernel
from streamfe.frames import CLIPPED, LOST


class Stack(Stage):
    stored_as = "Stack"

    def __init__(self, config: Config) -> None:
        dim = config.frame_dim
        self.reads, self.leaves = [features(dim)], [features(config.dim)]
        self.count = config.stack_frames
        self.stride = config.stack_stride
        self.before = config.stack_before
        self.repeats_ends = config.stack_padding == "edge"
        self.nothing = zeros(dim)
        self.line = DelayLine(dim, self.before, future=self.count - 1 - self.before)
        self.faults = 0  # the flags CLIPPED and LOST of the frames since the last row

    def state(self) -> State:
        return {"line": self.line, "faults": (self.view("faults"), (0, CLIPPED | LOST))}

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        line = self.line
        if not frame.draining:
            self.faults |= frame.flags & (CLIPPED | LOST)
        if not line.advance(frame) or frame.index % self.stride:
            return False
        frame.flags = frame.flags & ~(CLIPPED | LOST) | self.faults
        self.faults = 0
        for place in range(self.count):
            offset = place - self.before
            exists = self.repeats_ends or 0 <= frame.index + offset < line.received
            row = line.rows[line.at(offset)] if exists else self.nothing
            copy(frame.values[place * line.width :], row, line.width)
        return True
