"""What the learned detector hears: its own spectrum every 20 ms, the same under every preset.

From x, the log energies of 64 mel bands over the latest 32 ms, come three cues a band:

    shape    x less its mean over the bands         formants, and the harmonics of the pitch
    rise     x less its lower envelope in time      what stands out from the background
    change   x less the x of the step before        a voice glides, where a note stays

All three are differences of logarithms, so the input's gain does not matter.
"""

from functools import lru_cache

import numpy as np

from streamfe.engine.lanes import LANES, Floats, load, log, padded, spread, store, total, zeros
from streamfe.engine.matrix import Matrix
from streamfe.engine.structs import Struct, kernel
from streamfe.features.banks import mel_edges, triangles
from streamfe.features.fft import fastest_fft
from streamfe.normalization.noise import lower_envelope

WINDOW_S, STEP_S = 0.032, 0.02
FIRST_STEP_S = 0.025  # with the first frame of most presets, so that its result is fresh
BANDS = 64
CUES = 3 * BANDS
_RANGE = 1e-7  # bands are floored 70 dB below their sum, which hides rounding and codecs' holes
_SILENT = 1.0  # the bands of a signal far below one 16-bit step sum to less than this
_RISE, _FALL = 0.01, 0.2  # how much of the way the lower envelope moves in a step


@lru_cache(maxsize=16)
def _design(rate: int, size: int, length: int) -> tuple[Floats, Matrix]:
    bank = triangles(mel_edges(60, 7600, BANDS), np.fft.rfftfreq(size, 1 / rate).astype(float))
    return padded(np.hanning(length + 1)[:-1]), Matrix(bank)


class Cues(Struct):
    def __init__(self, rate: int) -> None:
        self.length = round(WINDOW_S * rate)
        self.windowed = zeros(self.length)
        self.taper, self.bank = _design(rate, len(self.windowed), self.length)
        self.fft = fastest_fft(len(self.windowed), self.length)
        self.power = zeros(len(self.windowed) // 2 + 1)
        self.bands, self.previous, self.envelope = zeros(3, BANDS)
        self.started = False
        self.planes = zeros(3, BANDS)
        self.values = zeros(CUES)  # band by band, so that neighbouring bands lie together

    @kernel
    def measure(self, samples: Floats) -> None:
        """Fill `values` from a window on the 16-bit scale. Digital silence gives zeros."""
        for i in range(0, len(self.taper), LANES):
            store(self.windowed, i, load(samples, i) * load(self.taper, i))
        self.fft.power(self.windowed, self.power)
        self.bank.apply(self.power, self.bands)
        energy = _sum(self.bands)
        if energy < _SILENT:
            for i in range(0, CUES, LANES):
                store(self.values, i, spread(0.0))
            return
        for i in range(0, BANDS, LANES):
            store(self.bands, i, log(load(self.bands, i) + _RANGE * energy))
        mean = _sum(self.bands) / BANDS
        for i in range(0, BANDS, LANES):
            x = load(self.bands, i)
            previous = load(self.previous, i) if self.started else x
            envelope = load(self.envelope, i) if self.started else x
            store(self.planes[0], i, x - mean)
            store(self.planes[1], i, x - envelope)
            store(self.planes[2], i, x - previous)
            store(self.previous, i, x)
            store(self.envelope, i, lower_envelope(envelope, x, _RISE, _FALL))
        for band in range(BANDS):
            for cue in range(3):
                self.values[3 * band + cue] = self.planes[cue, band]
        self.started = True

    @kernel
    def measure_all(self, samples: Floats, step: int, out: Floats) -> None:
        """The cues of one window after another, for training."""
        for row in range(len(out)):
            self.measure(samples[row * step :])
            for i in range(0, CUES, LANES):
                store(out[row], i, load(self.values, i))


@kernel
def _sum(bands: Floats) -> float:
    sums = spread(0.0)
    for i in range(0, BANDS, LANES):
        sums += load(bands, i)
    return float(total(sums))
