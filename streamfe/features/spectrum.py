"""From samples to the power spectrum: dither, DC removal, pre-emphasis, taper and FFT."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from streamfe.analysis import Analysis
from streamfe.engine.frame import ENERGY, SAMPLES, SPECTRUM, WINDOWED, WorkingFrame
from streamfe.engine.lanes import LANES, Floats, fma, load, mask, padded, spread, store, total
from streamfe.engine.stage import Stage
from streamfe.engine.state import COUNT, State
from streamfe.engine.structs import kernel
from streamfe.features.fft import fastest_fft


def taper(name: str, length: int) -> NDArray[np.float64]:
    match name:
        case "hamming":
            return np.hamming(length)
        case "hann":
            return np.hanning(length)
        case "periodic-hann":
            return np.hanning(length + 1)[:-1]
        case "open-hann":  # without the zeros at its ends, as in MATLAB
            return np.hanning(length + 2)[1:-1]
        case "povey":
            return np.hanning(length) ** 0.85
    return np.ones(length)


@lru_cache(maxsize=32)
def padded_taper(name: str, length: int) -> Floats:
    return padded(taper(name, length))


class Spectrum(Stage):
    """Fills `frame.energy` (before pre-emphasis), `frame.windowed` and `frame.power`."""

    reads = (SAMPLES,)
    leaves = (ENERGY, WINDOWED, SPECTRUM)

    def __init__(self, analysis: Analysis) -> None:
        self.length = analysis.window_samples
        self.taper = padded_taper(analysis.window, self.length)
        self.inside = mask(self.length)
        self.remove_dc = analysis.remove_dc
        self.preemphasis = analysis.preemphasis
        self.isolated = analysis.preemphasis_scope == "frame"
        self.fft = fastest_fft(analysis.fft_points, self.length)

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        sums = squares = spread(0.0)
        if self.remove_dc:
            for i in range(0, self.length, LANES):
                sums += load(frame.samples, i)
        mean = spread(total(sums) / self.length)
        if self.isolated:
            frame.previous[0] = frame.samples[0]
        weight = spread(-self.preemphasis)
        for i in range(0, self.length, LANES):
            x = (load(frame.samples, i) - mean) * load(self.inside, i)
            squares = fma(x, x, squares)
            emphasised = fma(load(frame.previous, i) - mean, weight, x)
            store(frame.windowed, i, emphasised * load(self.taper, i))
        if frame.length < self.length:
            frame.windowed[frame.length] = 0.0  # a short frame is padded after pre-emphasis
        frame.energy = total(squares)
        self.fft.power(frame.windowed, frame.power)
        return True


class Dither(Stage):
    """Adds Gaussian noise to each frame, from a generator that is part of the stream's state."""

    stored_as = "Dither"
    reads = (SAMPLES,)

    def __init__(self, deviation: float, seed: int) -> None:
        self.deviation = deviation
        self.draws = seed << 28

    def state(self) -> State:
        return {"draws": (self.view("draws"), (0, 2 * COUNT[1]))}

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        for i in range(frame.length):
            self.draws += 1
            # SplitMix64 (Steele, Lea and Flood, 2014), then Box and Muller's transform.
            z = np.uint64(self.draws) * np.uint64(0x9E3779B97F4A7C15)
            z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            z ^= z >> np.uint64(31)
            radius = math.sqrt(-2 * math.log(((z >> np.uint64(32)) + 1.0) / 2.0**32))
            angle = (z & np.uint64(0xFFFFFFFF)) * (math.tau / 2.0**32)
            frame.samples[i] += self.deviation * radius * math.cos(angle)
        return True
