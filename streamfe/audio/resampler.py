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
from streamfe.engine.lanes import LANES, Floats, copy, fma, load, padded, spread, total, zeros
from streamfe.engine.state import COUNT, State, Stateful
from streamfe.engine.structs import kernel

DELAY_S = 0.0045
_ATTENUATION_DB = 80
_MAX_TABLE = 1 << 19  # past this, as for 47999 Hz, the nearest phase stands in
_PAIR = 2 * LANES
_BATCH = 64  # samples that enter the ring at once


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
    return padded(np.pad(taps / taps.sum(axis=1, keepdims=True), [(0, 0), (0, -2 * half % _PAIR)]))


class Resampler(Stateful):
    stored_as = "Resampler"

    def __init__(self, source: int, target: int) -> None:
        self.source = source
        self.target = target
        self.half = int(DELAY_S * source)
        self.taps = _design(source, target, self.half)
        self.capacity = 1 << (2 * self.half + _BATCH).bit_length()
        self.ring = zeros(2 * self.capacity)  # stored twice, as in the framer
        self.received = 0
        # The next output lies at input sample centre + phase / target.
        self.centre = self.phase = 0
        samples = np.empty(0, np.float32)
        self._convert = native(Resampler.convert, self, samples, samples)
        self._plain = self.address, source, target  # quicker to read than a struct's numbers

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
        address, source, target = self._plain
        out = np.empty((len(samples) + 1) * target // source + 1, np.float32)
        count = self._convert(address, samples, out)
        if count < 0:
            raise not_audio(samples)
        return out[:count]

    def flush(self) -> Floats:
        """The rest of the output, as if silence followed. Then a fresh grid starts."""
        tail = self.push(np.zeros(self.half, np.float32))
        self.ring[:] = self.received = self.centre = self.phase = 0
        return tail

    @kernel
    def convert(self, samples: Floats, out: Floats) -> int:
        if not is_audio(samples):
            return -1
        count, mask, ring = 0, self.capacity - 1, self.ring
        stride, excess = divmod(self.source, self.target)
        centre, phase = self.centre, self.phase
        while len(samples):
            at = self.received & mask
            taken = min(len(samples), self.capacity - at, _BATCH)
            copy(ring[at:], samples, taken)
            copy(ring[at + self.capacity :], samples, taken)
            self.received += taken
            samples = samples[taken:]
            while centre + self.half < self.received:
                weights = self.taps[phase * len(self.taps) // self.target]
                value = _dot(ring[(centre + 1 - self.half) & mask :], weights)
                out[count] = min(max(value, -MAX_FLOAT), MAX_FLOAT)
                count += 1
                centre, phase = centre + stride, phase + excess
                if phase >= self.target:
                    centre, phase = centre + 1, phase - self.target
        self.centre, self.phase = centre, phase
        return count


@kernel
def _dot(samples: Floats, weights: Floats) -> float:
    even = odd = spread(0.0)  # two sums, so that neither waits for the other
    for pair in range(len(weights) // _PAIR):
        i = pair * _PAIR
        even = fma(load(samples, i), load(weights, i), even)
        odd = fma(load(samples, i + LANES), load(weights, i + LANES), odd)
    return float(total(even + odd))
