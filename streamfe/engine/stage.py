"""What stages share: the frame that passes through them, and a way to hold frames back."""

import numpy as np

from streamfe.engine.lanes import LANES, Floats, copy, zeros
from streamfe.engine.structs import Struct, kernel
from streamfe.frames import ENVIRONMENT, FLAGS, FLOOR_DB, LEVEL_DB, MARKS, NO_ENVIRONMENT, SNR_DB

# The ranges that a snapshot's values may take. They are far wider than any audio needs, and
# narrow enough that no kernel overflows.
Range = tuple[float, float]
VALUE: Range = (-1e12, 1e12)
POWER: Range = (0.0, 1e30)
COUNT: Range = (0, 2**60)


class Frame(Struct):
    """The one frame in flight. Each stage reads some of it and writes some more."""

    def __init__(self, window: int, fft_size: int, values: int) -> None:
        audio = zeros(LANES + window + LANES)
        self.samples = audio[LANES:]  # the window, on the 16-bit scale, then zeros
        self.previous = audio[LANES - 1 :]  # the same memory, from one sample earlier
        self.length = window  # fewer in a last frame that the audio does not fill
        self.windowed = zeros(max(window + 1, fft_size))  # pre-emphasised and tapered
        self.energy = 0.0
        self.power = zeros(fft_size // 2 + 1)
        self.values = zeros(values + LANES)  # the features so far
        self.index = 0  # counted from the last flush
        self.flags = 0
        self.environment = NO_ENVIRONMENT
        self.snr_db = self.level_db = self.floor_db = 0.0
        self.draining = False  # not a frame, but a request for one that is held

    @kernel
    def save_marks(self, row: Floats) -> None:
        row[FLAGS] = self.flags
        row[ENVIRONMENT] = self.environment
        row[SNR_DB] = self.snr_db
        row[LEVEL_DB] = self.level_db
        row[FLOOR_DB] = self.floor_db

    @kernel
    def load_marks(self, row: Floats) -> None:
        self.flags = int(row[FLAGS])
        self.environment = int(row[ENVIRONMENT])
        self.snr_db = row[SNR_DB]
        self.level_db = row[LEVEL_DB]
        self.floor_db = row[FLOOR_DB]


class Stateful(Struct):
    """A struct that remembers something between frames."""

    def state(self) -> dict[str, Range]:
        """The attributes that a snapshot holds, with the range that each must lie in."""
        return {}

    def is_consistent(self) -> bool:
        """Whether restored attributes agree with each other."""
        return True

    def end_utterance(self) -> None:
        """Called after a flush, once every held frame has left."""


class Stage(Stateful):
    """One step of the pipeline. Stateful structs among its attributes are saved with it."""

    @property
    def lookahead(self) -> int:
        """How many frames it holds back."""
        line: DelayLine | None = getattr(self, "line", None)
        return line.future if line else 0

    def step(self, frame: Frame) -> bool:
        """A kernel that works on the frame in place. False means that it holds the frame back."""
        raise NotImplementedError


class DelayLine(Stateful):
    """Gives a stage the frames around the one that it works on.

    A stage keeps it as `self.line` and starts its step with
    `if not self.line.advance(frame): return False`. The frame then holds the values and marks of
    `future` frames ago. Samples and spectrum are not delayed.
    """

    def __init__(self, width: int, past: int = 0, future: int = 0) -> None:
        capacity = 1 << (past + future).bit_length()
        self.width = width
        self.future = future
        self.rows = zeros(capacity, width)
        self.marks = np.zeros((capacity, MARKS), np.float32)
        self.received = self.sent = 0  # in this utterance

    def state(self) -> dict[str, Range]:
        return {
            "rows": (-POWER[1], POWER[1]),
            "marks": (-999, 999),
            "received": COUNT,
            "sent": COUNT,
        }

    def is_consistent(self) -> bool:
        received = int(self.view("received")[0])
        return int(self.view("sent")[0]) == max(received - self.future, 0)

    def end_utterance(self) -> None:
        used = int(self.view("received")[0])
        self.rows[:used] = self.marks[:used] = self.view("received")[0] = self.view("sent")[0] = 0

    @kernel
    def advance(self, frame: Frame) -> bool:
        mask = len(self.rows) - 1
        if not frame.draining:
            copy(self.rows[self.received & mask], frame.values, self.width)
            frame.save_marks(self.marks[self.received & mask])
            self.received += 1
        if self.received - self.sent <= (0 if frame.draining else self.future):
            return False
        if self.future:
            copy(frame.values, self.rows[self.sent & mask], self.width)
            frame.load_marks(self.marks[self.sent & mask])
        frame.draining = False
        frame.index = self.sent
        self.sent += 1
        return True

    @kernel
    def at(self, offset: int) -> int:
        """The row of the frame `offset` after the current one. The first and last repeat."""
        return min(max(self.sent - 1 + offset, 0), self.received - 1) & (len(self.rows) - 1)
