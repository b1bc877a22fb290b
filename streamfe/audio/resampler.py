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
from streamfe.engine.framing import FULL_SCALE, MAX_FLOAT, is_audio, write_twice
from streamfe.engine.lanes import (
    LANES,
    Floats,
    Lanes,
    copy,
    fma,
    load,
    maximum,
    minimum,
    padded,
    spread,
    store,
    total,
    zeros,
)
from streamfe.engine.matrix import Matrix
from streamfe.engine.pipeline import REFUSED, Pipeline
from streamfe.engine.state import COUNT, State, Stateful
from streamfe.engine.structs import Struct, kernel

DELAY_S = 0.0045
_ATTENUATION_DB = 80
_MAX_TABLE = 1 << 19  # past this, as for 47999 Hz, the nearest phase stands in
_LEAST_ROOM = 64  # in the ring, for new samples. Snapshots depend on it
_BLOCK = 2048
_MAX_PERIOD = 640  # outputs, as from 11025 Hz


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


@lru_cache(maxsize=16)
def _matrix(source: int, target: int, half: int, period: int) -> Matrix:
    """Row m weighs the inputs for output m. The rows repeat after `period` inputs."""
    taps = _design(source, target, half)[:, : 2 * half]
    weights = np.zeros((max(period * target // source, 1), period + 2 * half), np.float32)
    for output in range(period * target // source):
        centre, phase = divmod(output * source, target)
        weights[output, centre : centre + 2 * half] = taps[phase * len(taps) // target]
    return Matrix(weights)


class Resampler(Stateful):
    stored_as = "Resampler"

    def __init__(self, source: int, target: int) -> None:
        self.source = source
        self.target = target
        self.half = int(DELAY_S * source)
        self.taps = _design(source, target, self.half)
        self.capacity = 1 << (2 * self.half + _LEAST_ROOM).bit_length()
        self.ring = zeros(2 * self.capacity)
        self.received = 0
        # The next output lies at input sample centre + phase / target.
        self.centre = self.phase = 0
        self.period = math.lcm(target // math.gcd(source, target), LANES) * source // target
        span = 2 * self.half + LANES * source // target + 8  # of the inputs to sixteen outputs
        # Rates such as 47999 Hz have too long a period, and are done one output at a time.
        self.has_matrix = self.period * target // source <= _MAX_PERIOD and span <= self.capacity
        self.matrix = _matrix(source, target, self.half, self.period if self.has_matrix else 0)
        self.group = zeros(LANES)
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
        on_the_grid = (self.centre * self.target + self.phase) % self.source == 0
        return on_the_grid and 0 <= self.centre + self.half - self.received <= self.half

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
        count = 0
        while True:
            # Outputs are numbered from the start of their period, which is input sample `origin`.
            origin = self.centre - self.centre % self.period
            first = ((self.centre - origin) * self.target + self.phase) // self.source
            last = first | (LANES - 1) if self.has_matrix else first
            missing = origin + last * self.source // self.target + self.half + 1 - self.received
            taken = min(max(missing, 0), len(samples))
            write_twice(self.ring, self.received, samples[:taken], 1.0)
            self.received += taken
            samples = samples[taken:]
            covered = (self.received - self.half - origin) * self.target
            due = min(last + 1, (covered + self.source - 1) // self.source)
            if due <= first:
                return count
            sums = self.group_from(origin, first) if self.has_matrix else spread(self.next_output())
            store(self.group, 0, minimum(maximum(sums, -MAX_FLOAT), MAX_FLOAT))
            copy(out[count:], self.group[first % LANES :], due - first)
            count += due - first
            offset, self.phase = divmod(due * self.source, self.target)
            self.centre = origin + offset

    @kernel
    def group_from(self, origin: int, output: int) -> Lanes:
        """Sixteen outputs at once. Those that are not due yet come out wrong, and are left."""
        group = output // LANES
        start = origin + 1 - self.half + self.matrix.spans[group, 0]
        return self.matrix.outputs_of(group, self.ring[start & (self.capacity - 1) :])

    @kernel
    def next_output(self) -> float:
        weights = self.taps[self.phase * len(self.taps) // self.target]
        samples, sums = (
            self.ring[(self.centre + 1 - self.half) & (self.capacity - 1) :],
            spread(0.0),
        )
        for i in range(0, len(weights), LANES):
            sums = fma(load(samples, i), load(weights, i), sums)
        return float(total(sums))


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
