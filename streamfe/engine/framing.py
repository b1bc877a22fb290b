"""A fixed ring buffer, cut into frames on one grid of absolute sample numbers.

For n samples, a window of N and a hop of H:

    edges     frame t starts at   frames
    snip      t H                 1 + (n - N) // H, or none if n < N
    pad       t H                 one more, filled out with zeros, unless n = 0
    reflect   t H - N // 2        n // H, with the audio mirrored at both ends
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamfe.engine.frame import WorkingFrame
from streamfe.engine.lanes import LANES, Floats, copy, load, store, zeros
from streamfe.engine.state import COUNT, Range, State, Stateful
from streamfe.engine.structs import kernel

FULL_SCALE = 32768.0
MAX_FLOAT = 16.0  # float files may run over full scale, though not by 24 dB
SAMPLE: Range = (-FULL_SCALE * MAX_FLOAT, FULL_SCALE * MAX_FLOAT)


@kernel
def is_audio(samples: NDArray[Any]) -> bool:
    """False for floats that are NaN, infinite or on another scale."""
    good = True
    if samples.itemsize > 2:
        for i in range(len(samples)):
            good &= abs(samples[i]) <= np.float32(MAX_FLOAT)
    return good


class Framer(Stateful):
    stored_as = "Framer"

    def __init__(self, window: int, hop: int, edges: str) -> None:
        self.window = window
        self.hop = hop
        self.pads = edges == "pad"
        self.lead = window // 2 if edges == "reflect" else 0
        # A mirrored frame waits for the sample that it starts with, and for a whole hop.
        self.wait = max(window - self.lead, hop) if self.lead else window
        self.capacity = 1 << (window + hop + LANES).bit_length()
        # Every sample is stored twice, a capacity apart, so that any window is contiguous.
        self.ring = zeros(2 * self.capacity)
        self.received = 0
        self.frames = 0

    def state(self) -> State:
        return {
            "ring": (self.ring, SAMPLE),
            "received": (self.view("received"), COUNT),
            "frames": (self.view("frames"), COUNT),
        }

    def is_consistent(self) -> bool:
        due = (self.received - self.wait) // self.hop + 1 if self.received > self.lead else 0
        return self.frames == max(due, 0)

    def end_utterance(self) -> None:
        self.ring[:] = self.received = self.frames = 0

    @kernel
    def read(self, position: int, count: int, out: Floats) -> None:
        """Copy samples from that position on. They must be among the latest `capacity`."""
        copy(out, self.ring[position & (self.capacity - 1) :], count)

    @kernel
    def missing(self) -> int:
        """How many more samples the next frame needs."""
        return max(self.frames * self.hop + self.wait, self.lead + 1) - self.received

    @kernel
    def unfinished(self) -> int:
        """How many frames remain if the audio ends here."""
        if self.lead:
            return self.received // self.hop - self.frames
        return int(self.pads and self.received > self.frames * self.hop)

    @kernel
    def write(self, samples: NDArray[Any]) -> None:
        scale = np.float32(1 if samples.itemsize == 2 else FULL_SCALE)
        while len(samples):
            at = self.received & (self.capacity - 1)
            count = min(len(samples), self.capacity - at)
            low, high = self.ring[at:], self.ring[at + self.capacity :]
            for i in range(count):
                low[i] = high[i] = np.float32(samples[i]) * scale
            self.received += count
            samples = samples[count:]

    @kernel
    def cut(self, frame: WorkingFrame) -> None:
        start, mask = self.frames * self.hop - self.lead, self.capacity - 1
        frame.index = self.frames
        self.frames += 1
        frame.length = self.window
        frame.previous[0] = self.ring[(start - 1) & mask] if start > 0 else 0.0
        if start >= 0 and start + self.window <= self.received:
            for i in range(0, self.window - LANES, LANES):
                store(frame.samples, i, load(self.ring, (start & mask) + i))
            last = self.window - LANES
            store(frame.samples, last, load(self.ring, (start & mask) + last))
        elif self.lead:
            period = max(2 * self.received - 2, 1)
            for i in range(self.window):
                phase = (start + i) % period
                frame.samples[i] = self.ring[min(phase, period - phase) & mask]
        else:
            frame.length = self.received - start
            for i in range(self.window):
                frame.samples[i] = self.ring[(start + i) & mask] if i < frame.length else 0.0
