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
from streamfe.engine.convolution import Convolution
from streamfe.engine.framing import FULL_SCALE, MAX_FLOAT, copy_scaled, write_twice
from streamfe.engine.lanes import (
    LANES,
    Floats,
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
from streamfe.engine.sample_chain import SampleBlock, SampleStage
from streamfe.engine.state import COUNT, State
from streamfe.engine.structs import kernel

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
def _convolution(source: int, target: int, half: int, period: int) -> Convolution:
    """The weights of the outputs that fall due while `period` inputs arrive.

    They weigh those inputs, and the 2 * half before them.
    """
    taps = _design(source, target, half)[:, : 2 * half]
    weights = np.zeros((max(period * target // source, 1), period + 2 * half), np.float32)
    for row in range(period * target // source):
        centre, phase = divmod((row - half * target // source) * source, target)
        weights[row, centre + half + 1 :][: 2 * half] = taps[phase * len(taps) // target]
    return Convolution(weights, period)


class Resampler(SampleStage):
    """A stage of the sample chain, which `push` and `flush` also run by itself."""

    stored_as = "Resampler"
    is_steady, takes_reference = True, False

    def __init__(self, source: int, target: int) -> None:
        self.source = source
        self.target = self.rate = target
        self.half = int(DELAY_S * source)
        self.held = self.half * target // source + 1
        self.silence = np.zeros(self.half, np.float32)  # it pushes the last samples out
        self.taps = _design(source, target, self.half)
        self.capacity = 1 << (2 * self.half + _LEAST_ROOM).bit_length()
        self.ring = zeros(2 * self.capacity)
        self.received = 0
        # The next output lies at input sample centre + phase / target.
        self.centre = self.phase = 0
        period = math.lcm(target // math.gcd(source, target), LANES) * source // target
        # Rates such as 47999 Hz have too long a period, and are done one output at a time.
        self.is_periodic = period * target // source <= _MAX_PERIOD
        self.period = period if self.is_periodic else 1
        self.convolution = _convolution(source, target, self.half, period * self.is_periodic)
        self.inputs = zeros(2 * self.half + _BLOCK + 2 * self.period + LANES)
        self.outputs = zeros((_BLOCK + self.period) * target // source + 2 * LANES)
        samples = np.empty(0, np.float32)
        self._convert = native(Resampler.convert_all, self, samples, samples)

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
        tail = self.push(self.silence)
        self.end_utterance()
        return tail

    def end_utterance(self) -> None:
        self.ring[:] = self.received = self.centre = self.phase = 0

    @kernel
    def step(self, block: SampleBlock) -> bool:
        block.count = self.convert_block(block.samples, block)
        return True

    @kernel
    def convert_block(self, signal: Floats, block: SampleBlock) -> int:
        """Convert one of the block's two signals into `block.out`, and return the new count."""
        count = self.convert_all(signal[: block.count], block.out)
        if block.is_last:
            count += self.convert_all(self.silence, block.out[count:])
        return count

    @kernel
    def convert_all(self, samples: Floats, out: Floats) -> int:
        """Return the number of samples written."""
        count = 0
        for start in range(0, len(samples), _BLOCK):
            first, stop = self.convert(samples[start : start + _BLOCK])
            copy(out[count:], self.outputs[first:], stop - first)
            count += stop - first
        return count

    @kernel
    def convert(self, samples: NDArray[Any]) -> tuple[int, int]:
        """Take in one block of audio at most, and return where the result lies in `outputs`."""
        # `inputs` starts 2 * half samples before `origin`, at which the current period began.
        origin, past = self.received - self.received % self.period, 2 * self.half
        inputs = self.inputs[self.received - origin :]
        copy(inputs, self.ring[(self.received - past) & (self.capacity - 1) :], past)
        copy_scaled(inputs[past:], samples, 1.0)
        write_twice(self.ring, self.received, inputs[past : past + len(samples)], 1.0)
        self.received += len(samples)
        first, stop = self.by_periods(origin) if self.is_periodic else self.one_by_one(origin)
        for i in range(first, stop, LANES):
            store(self.outputs, i, minimum(maximum(load(self.outputs, i), -MAX_FLOAT), MAX_FLOAT))
        return first, stop

    @kernel
    def by_periods(self, origin: int) -> tuple[int, int]:
        """Outputs that share a group with those that are due come out wrong, and are left."""
        source, target = self.source, self.target
        first = ((self.centre - origin) * target + self.phase) // source
        stop = ((self.received - self.half - origin) * target + source - 1) // source
        if stop <= first:
            return 0, 0
        offset, self.phase = divmod(stop * source, target)
        self.centre = origin + offset
        late = self.half * target // source  # outputs before the origin that are due after it
        first, stop = first + late, stop + late
        groups = (stop + LANES - 1) // LANES
        self.convolution.apply(self.inputs, first // LANES, groups, self.outputs)
        return first, stop

    @kernel
    def one_by_one(self, origin: int) -> tuple[int, int]:
        count = 0
        while self.centre + self.half < self.received:
            weights = self.taps[self.phase * len(self.taps) // self.target]
            start, sums = self.centre - origin + self.half + 1, spread(0.0)
            for i in range(0, len(weights), LANES):
                sums = fma(load(self.inputs, start + i), load(weights, i), sums)
            self.outputs[count] = total(sums)
            count += 1
            self.centre += (self.phase + self.source) // self.target
            self.phase = (self.phase + self.source) % self.target
        return 0, count


class PairResampler(SampleStage):
    """Resamples the reference too, for a later stage that takes it."""

    stored_as = "PairResampler"
    is_steady = takes_reference = True

    def __init__(self, source: int, target: int) -> None:
        self.microphone, self.reference = Resampler(source, target), Resampler(source, target)
        self.rate, self.held = target, self.microphone.held

    def state(self) -> State:
        return {"microphone": self.microphone, "reference": self.reference}

    def is_consistent(self) -> bool:
        return self.microphone.received == self.reference.received

    @kernel
    def step(self, block: SampleBlock) -> bool:
        count = self.reference.convert_block(block.reference, block)
        copy(block.reference, block.out, count)
        return self.microphone.step(block)
