"""PocketSphinx's noise removal on band energies, after Kim and Stern's PNCC (2012).

A lower envelope of the smoothed power is taken as noise and subtracted. What remains is masked in
time and floored, and its ratio to the power, averaged over neighbouring bands, is the gain.
"""

from functools import lru_cache

import numpy as np

from streamfe.engine.frame import LEVEL, WorkingFrame, band_energies
from streamfe.engine.lanes import LANES, Lanes, fma, if_less, load, maximum, minimum, store, zeros
from streamfe.engine.matrix import Matrix
from streamfe.engine.stage import Stage
from streamfe.engine.state import FRACTION, POWER, State
from streamfe.engine.structs import kernel
from streamfe.engine.tracing import unrolled
from streamfe.frames import MUTED

_MAX_GAIN = 20.0


@lru_cache(maxsize=16)
def neighbour_mean(bands: int, reach: int = 4) -> Matrix:
    """It averages each band with those up to `reach` away."""
    near = np.abs(np.subtract.outer(np.arange(bands), np.arange(bands))) <= reach
    return Matrix(near / near.sum(axis=1, keepdims=True))


@unrolled
def lower_envelope(envelope: Lanes, value: Lanes, rise: float, fall: float) -> Lanes:
    """Move `envelope` towards `value`, by the fraction `rise` if that is up and `fall` if down."""
    return fma(value - envelope, if_less(value, envelope, fall, rise), envelope)


class NoiseRemoval(Stage):
    stored_as = "NoiseRemoval"

    def __init__(self, bands: int, track_silence: bool) -> None:
        self.reads = [LEVEL, band_energies(bands)]
        self.track_silence = track_silence
        self.started = False
        self.power, self.noise, self.floor, self.peak = zeros(4, bands)
        self.gains, self.smoothed = zeros(2, bands)
        self.neighbours = neighbour_mean(bands)

    def state(self) -> State:
        return {
            "started": (self.view("started"), FRACTION),
            "power": (self.power, POWER),
            "noise": (self.noise, POWER),
            "floor": (self.floor, POWER),
            "peak": (self.peak, POWER),
        }

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        if frame.flags & MUTED and not self.track_silence:
            return True
        for i in range(0, len(self.power), LANES):
            energy = load(frame.values, i)
            power, noise, floor = load(self.power, i), load(self.noise, i), load(self.floor, i)
            if not self.started:
                power, noise, floor = energy, energy / _MAX_GAIN, energy / _MAX_GAIN
            # The least power keeps silence from decaying into slow denormal numbers.
            power = maximum(fma(energy - power, 0.3, power), 1e-20)
            noise = lower_envelope(noise, power, 0.005, 0.5)
            signal = maximum(power - noise, 1.0)
            floor = lower_envelope(floor, signal, 0.005, 0.5)
            decayed = load(self.peak, i) * 0.85
            masked = if_less(signal, decayed * 0.85, decayed * 0.2, signal)
            gain = maximum(masked, floor) / power
            store(self.gains, i, minimum(maximum(gain, 1 / _MAX_GAIN), _MAX_GAIN))
            store(self.power, i, power)
            store(self.noise, i, noise)
            store(self.floor, i, floor)
            store(self.peak, i, maximum(decayed, signal))
        self.started = True
        self.neighbours.apply(self.gains, self.smoothed)
        for i in range(0, len(self.power), LANES):
            store(frame.values, i, load(frame.values, i) * load(self.smoothed, i))
        return True
