"""The 64 bands in which the networks hear and act, and the cues that both of them start from."""

import numpy as np

from streamfe.cleaning.transform import BINS, GROUPS
from streamfe.engine.complex_lanes import get, put
from streamfe.engine.lanes import (
    LANES,
    Floats,
    fma,
    load,
    log,
    maximum,
    spread,
    store,
    total,
    zeros,
)
from streamfe.engine.matrix import Matrix
from streamfe.engine.state import DECIBELS, FRACTION, State, Stateful
from streamfe.engine.structs import Struct, kernel
from streamfe.normalization.noise import lower_envelope

BANDS = 64
_NARROW = 30  # bands two bins apart, up to 1.9 kHz, which tell a voice's harmonics apart
_ROUNDING = 30.0  # about the power that 16-bit rounding leaves in a bin
_LEVEL_FALL = 0.004  # a hop, in natural logarithms of power: 1.7 dB a second
_FLOOR_RISE, _FLOOR_FALL = 0.005, 0.1


def _triangles() -> Floats:
    """(bands, bins). In each bin they add up to one."""
    wide = np.geomspace(2 * _NARROW, BINS - 1, BANDS - _NARROW)
    centres = np.r_[np.arange(0, 2 * _NARROW, 2), wide]
    return np.array([np.interp(range(BINS), centres, band) for band in np.eye(BANDS)], np.float32)


TRIANGLES = _triangles()
MEANS = TRIANGLES / TRIANGLES.sum(axis=1, keepdims=True)
_POOLING, _SPREADING = Matrix(MEANS), Matrix(TRIANGLES.T)


class Bands(Struct):
    """From bins to bands, and back."""

    def __init__(self) -> None:
        self.pooling, self.spreading = _POOLING, _SPREADING
        self.bins = zeros(BINS)

    @kernel
    def log_power(self, spectrum: Floats, out: Floats) -> None:
        for group in range(GROUPS):
            re, im = get(spectrum, group)
            store(self.bins, group * LANES, fma(re, re, im * im))
        self.log_mean(self.bins, out)

    @kernel
    def log_mean(self, powers: Floats, out: Floats) -> None:
        self.pooling.apply(powers, out)
        for i in range(0, BANDS, LANES):
            store(out, i, log(maximum(load(out, i), 0.0) + _ROUNDING))

    @kernel
    def scale(self, spectrum: Floats, gains: Floats) -> None:
        self.spreading.apply(gains, self.bins)
        for group in range(GROUPS):
            (re, im), gain = get(spectrum, group), load(self.bins, group * LANES)
            put(spectrum, group, re * gain, im * gain)


class Extremes(Stateful):
    """How loud some log bands have lately been at most, and each of them at least.

    Cues are taken against these, so the gain of the input does not matter.
    """

    def __init__(self) -> None:
        self.level = 0.0
        self.floor = zeros(BANDS)
        self.started = False

    def state(self) -> State:
        return {
            "level": (self.view("level"), DECIBELS),
            "floor": (self.floor, DECIBELS),
            "started": (self.view("started"), FRACTION),
        }

    @kernel
    def follow(self, bands: Floats) -> None:
        sums = spread(0.0)
        for i in range(0, BANDS, LANES):
            x = load(bands, i)
            floor = load(self.floor, i) if self.started else x
            store(self.floor, i, lower_envelope(floor, x, _FLOOR_RISE, _FLOOR_FALL))
            sums += x
        mean = total(sums) / BANDS
        rising = self.level + 0.2 * (mean - self.level) if self.started else mean
        self.level = max(rising, self.level - _LEVEL_FALL)
        self.started = True
