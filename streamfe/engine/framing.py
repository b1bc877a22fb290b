"""A fixed ring buffer, cut into frames on one grid of absolute sample numbers.

For n samples, a window of N and a hop of H:

    edges         frame t starts at       frames               beyond the audio
    snip          t H                     1 + (n - N) // H
    pad           t H                     one more             zeros
    reflect       t H - N // 2            n // H               x[-1] = x[1], x[n] = x[n - 2]
    zeros         t H - N // 2            n // H               zeros
    reflect-pad   t H - N // 2            all that hold audio  x[-1] = x[1], and zeros at the end
    symmetric     t H + H // 2 - N // 2   (n + H // 2) // H    x[-1] = x[0], x[n] = x[n - 1]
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


@kernel
def copy_scaled(target: Floats, samples: NDArray[Any], full_scale: float) -> None:
    """Copy int16 or float samples, onto a scale that ends at `full_scale`."""
    scale = np.float32(full_scale / FULL_SCALE if samples.itemsize == 2 else full_scale)
    for i in range(len(samples)):
        target[i] = np.float32(samples[i]) * scale


@kernel
def write_twice(ring: Floats, position: int, samples: NDArray[Any], full_scale: float) -> None:
    """Every sample is stored twice, half of the ring apart, so that any window is contiguous."""
    capacity = len(ring) >> 1
    while len(samples):
        at = position & (capacity - 1)
        count = min(len(samples), capacity - at)
        copy_scaled(ring[at:], samples[:count], full_scale)
        copy(ring[at + capacity :], ring[at:], count)
        position += count
        samples = samples[count:]


class Framer(Stateful):
    stored_as = "Framer"

    def __init__(self, window: int, hop: int, edges: str) -> None:
        self.window = window
        self.hop = hop
        self.centred = edges not in ("snip", "pad")
        self.pads = edges in ("pad", "zeros", "reflect-pad")
        self.mirrors_start = edges in ("reflect", "reflect-pad", "symmetric")
        self.repeats_end = edges == "symmetric"
        self.lead = window // 2 - hop // 2 * self.repeats_end if self.centred else 0
        # Centred, n samples give (n + surplus) // hop frames.
        self.surplus = {"symmetric": hop // 2, "reflect-pad": self.lead + hop - 1}.get(edges, 0)
        # A frame waits for its last sample, and until it is certain to be one of those.
        self.wait = max(window - self.lead, hop - self.surplus) if self.centred else window
        self.capacity = 1 << (window + hop + LANES).bit_length()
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
        """How many more samples the next frame needs. The first may mirror sample `lead`."""
        return max(self.frames * self.hop + self.wait, self.lead + 1) - self.received

    @kernel
    def unfinished(self) -> int:
        """How many frames remain if the audio ends here."""
        if self.centred and self.received:
            return (self.received + self.surplus) // self.hop - self.frames
        return int(self.pads and self.received > self.frames * self.hop)

    @kernel
    def write(self, samples: NDArray[Any]) -> None:
        write_twice(self.ring, self.received, samples, FULL_SCALE)
        self.received += len(samples)

    @kernel
    def cut(self, frame: WorkingFrame) -> None:
        start, mask = self.frames * self.hop - self.lead, self.capacity - 1
        frame.index = self.frames
        self.frames += 1
        frame.first = 0 if self.mirrors_start else max(-start, 0)
        frame.length = min(self.received - start, self.window) if self.pads else self.window
        frame.previous[0] = self.ring[(start - 1) & mask] if start > 0 else 0.0
        if start >= 0 and start + self.window <= self.received:
            for i in range(0, self.window - LANES, LANES):
                store(frame.samples, i, load(self.ring, (start & mask) + i))
            last = self.window - LANES
            store(frame.samples, last, load(self.ring, (start & mask) + last))
        else:
            for i in range(self.window):
                frame.samples[i] = self.sample_at(start + i)

    @kernel
    def sample_at(self, position: int) -> float:
        """Any sample, before the start of the audio or past its end too."""
        if not self.pads:  # mirrored at both ends, and again and again if the audio is short
            period = max(2 * self.received - 2 + 2 * self.repeats_end, 1)
            position %= period
            position = min(position, period - self.repeats_end - position)
        elif self.mirrors_start:
            position = abs(position)
        inside = 0 <= position < self.received
        return float(self.ring[position & (self.capacity - 1)]) if inside else 0.0
