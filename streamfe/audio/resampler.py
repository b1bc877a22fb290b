"""A streaming polyphase resampler: a Kaiser-windowed sinc, 80 dB down past the lower Nyquist rate.

Output sample m lies exactly at input time m * source / target, so nothing is shifted. It leaves
once 4.5 ms of later input has arrived.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamfe.audio.samples import not_audio
from streamfe.engine.compiler import native
from streamfe.engine.framing import FULL_SCALE, MAX_FLOAT, is_audio
from streamfe.engine.lanes import LANES, Floats, fma, load, padded, spread, total, zeros
from streamfe.engine.pipeline import REFUSED, Pipeline
from streamfe.engine.state import COUNT, State, Stateful
from streamfe.engine.structs import Struct, kernel

DELAY_S = 0.0045
_ATTENUATION_DB = 80
_MAX_TABLE = 1 << 19  # past this, as for 47999 Hz, the nearest phase stands in
_LEAST_ROOM = 64  # in the ring, for new samples. Snapshots depend on it
_BLOCK = 2048
_ROW_SHIFT = 40  # a shift is much quicker than a division, and with so many bits as exact


@lru_cache(maxsize=16)
def _design(source: int, target: int, half: int) -> Floats:
    """Row p weighs the 2 * half samples around a point p / rows of a sample past the centre."""
    needed = target // math.gcd(source, target)
    phases = min(needed, _MAX_TABLE // (2 * half))
    offsets = (np.arange(phases) + (0 if phases == needed else 0.5)) / phases
    time = np.arange(1 - half, half + 1) - offsets[:, None]
    transition_hz = (_ATTENUATION_DB - 8) / (2.285 * 2 * np.pi * 2 * DELAY_S)  # Kaiser (1974)
    cutoff = (min(source, target) - transition_hz) / source
    beta = 0.1102 * (_ATTENUATION_DB - 8.7)
    taps = np.sinc(cutoff * time) * np.i0(beta * np.sqrt(1 - (time / half) ** 2))
    return padded(taps / taps.sum(axis=1, keepdims=True))


class Resampler(Stateful):
    stored_as = "Resampler"

    def __init__(self, source: int, target: int) -> None:
        self.source = source
        self.target = target
        self.half = int(DELAY_S * source)
        self.taps = _design(source, target, self.half)
        self.capacity = 1 << (2 * self.half + _LEAST_ROOM).bit_length()
        self.ring = zeros(2 * self.capacity)  # stored twice, as in the framer
        self.received = 0
        # The next output lies at input sample centre + phase / target.
        self.centre = self.phase = 0
        self.stride, self.excess = divmod(source, target)
        self.row_scale = -(-(len(self.taps) << _ROW_SHIFT) // target)
        self.starts, self.rows = np.zeros((2, 4), np.int64)
        samples = np.empty(0, np.float32)
        self._convert = native(Resampler.convert, self, samples, samples)

    def state(self) -> State:
        return {
            "ring": (self.ring, (-MAX_FLOAT, MAX_FLOAT)),
            "received": (self.view("received"), COUNT),
            "centre": (self.view("centre"), COUNT),
            "phase": (self.view("phase"), (0, self.target - 1)),
        }

    def is_consistent(self) -> bool:
        return 0 <= self.centre + self.half - self.received <= self.half

    def push(self, samples: NDArray[Any]) -> Floats:
        """Mono int16 or float32 in, float32 out."""
        if samples.dtype == np.int16:
            samples = samples * np.float32(1 / FULL_SCALE)
        if not np.all(np.abs(samples) <= MAX_FLOAT):
            raise not_audio(samples)
        out = np.empty((len(samples) + 1) * self.target // self.source + 1, np.float32)
        return out[: self._convert(self.address, samples, out)]

    def flush(self) -> Floats:
        """The rest of the output, as if silence followed. Then a fresh grid starts."""
        tail = self.push(np.zeros(self.half, np.float32))
        self.ring[:] = self.received = self.centre = self.phase = 0
        return tail

    @kernel
    def convert(self, samples: NDArray[Any], out: Floats) -> int:
        """Return the number of samples written. `samples` must be audio."""
        count, ring = 0, self.ring
        scale = np.float32(1 / FULL_SCALE if samples.itemsize == 2 else 1)
        while len(samples):
            at = self.received & (self.capacity - 1)
            taken = min(len(samples), self.capacity - at, self.capacity - 2 * self.half)
            low, high = ring[at:], ring[at + self.capacity :]
            for i in range(taken):
                low[i] = high[i] = np.float32(samples[i]) * scale
            self.received += taken
            samples = samples[taken:]
            while self.centre + self.half < self.received:
                due, values = self.plan(), self.four_outputs()
                for i in range(due):
                    out[count + i] = min(max(values[i], -MAX_FLOAT), MAX_FLOAT)
                count += due
        return count

    @kernel
    def plan(self) -> int:
        """Find the samples and the weights of up to four outputs that are due, and count them."""
        due = 0
        centre, phase = self.centre, self.phase
        while due < 4 and centre + self.half < self.received:
            self.starts[due] = (centre + 1 - self.half) & (self.capacity - 1)
            self.rows[due] = phase * self.row_scale >> _ROW_SHIFT
            due, centre, phase = due + 1, centre + self.stride, phase + self.excess
            if phase >= self.target:
                centre, phase = centre + 1, phase - self.target
        self.centre, self.phase = centre, phase
        return due

    @kernel
    def four_outputs(self) -> tuple[float, float, float, float]:
        """Four sums at once keep the processor busy, where one would wait for itself."""
        ring, taps, width = self.ring, self.taps, self.taps.shape[1]
        w, x, y, z = self.starts[0], self.starts[1], self.starts[2], self.starts[3]
        a = b = c = d = spread(0.0)
        if len(taps) == 1:  # as from 48 kHz, where one load of the weights serves all four
            for i in range(0, width, LANES):
                tap = load(taps, i)
                a, b = fma(load(ring, w + i), tap, a), fma(load(ring, x + i), tap, b)
                c, d = fma(load(ring, y + i), tap, c), fma(load(ring, z + i), tap, d)
        else:
            p, q = self.rows[0] * width, self.rows[1] * width
            r, s = self.rows[2] * width, self.rows[3] * width
            for i in range(0, width, LANES):
                a = fma(load(ring, w + i), load(taps, p + i), a)
                b = fma(load(ring, x + i), load(taps, q + i), b)
                c = fma(load(ring, y + i), load(taps, r + i), c)
                d = fma(load(ring, z + i), load(taps, s + i), d)
        return total(a), total(b), total(c), total(d)


class Resampling(Struct):
    """A resampler in front of a pipeline, so that a push is still one call from Python."""

    def __init__(self, resampler: Resampler, pipeline: Pipeline) -> None:
        self.resampler = resampler
        self.pipeline = pipeline
        self.block = zeros(_BLOCK * resampler.target // resampler.source + 2)

    @kernel
    def push(self, samples: NDArray[Any], features: Floats, marks: Floats) -> int:
        if not is_audio(samples):
            return REFUSED
        count = 0
        for start in range(0, len(samples), _BLOCK):
            made = self.resampler.convert(samples[start : start + _BLOCK], self.block)
            count += self.pipeline.push(self.block[:made], features[count:], marks[count:])
        return count
