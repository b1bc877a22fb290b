"""The one analysis and the one synthesis that echo and noise share.

Audio is at 16 kHz. Every 10 ms, the latest 32 ms become 256 complex bins. Bin k lies at k + ½
steps of 31.25 Hz (Bonnerot and Bellanger, 1976), so there are no odd bins at 0 and 8 kHz, and the
spectrum fills whole lanes. It comes from one complex transform of 256 points:

    Z = DFT of (x[n] - i x[n + 256]) exp(-iπ n / 512),    X[2m] = Z[m],    X[2m + 1] = Z[255 - m]*

With the points as 16 rows of 16 lanes, that DFT is two fast transforms down the columns, with the
table transposed in between (Cooley and Tukey, 1965).
"""

import math
from typing import Any

import numpy as np

from streamfe.engine.complex_lanes import Complex, get, put
from streamfe.engine.lanes import LANES, Floats, load, padded, shuffle, store, zeros
from streamfe.engine.structs import Struct, subroutine
from streamfe.engine.tracing import unrolled

RATE, HOP, WINDOW = 16000, 160, 512
BINS = WINDOW // 2
GROUPS = BINS // LANES
# The synthesis uses only the end of the window, which is what keeps the delay under 30 ms.
SYNTHESIS = 3 * HOP

_LOW = [lane for i in range(8) for lane in (i, 2 * LANES - 1 - i)]
_HIGH = [lane for i in range(8, LANES) for lane in (i, 2 * LANES - 1 - i)]
_EVEN, _ODD = range(0, 2 * LANES, 2), range(1, 2 * LANES, 2)


def new_spectrum() -> Floats:
    return zeros(GROUPS, 2, LANES)


def _turns(fractions: Any) -> Floats:
    turns = np.exp(-2j * np.pi * np.reshape(fractions, (LANES, 1, LANES)))
    return padded(np.concatenate([turns.real, turns.imag], axis=1))


def _tapers() -> tuple[Floats, Floats]:
    """For analysis and for synthesis. Their products, a hop apart, add up to one."""
    analysis = np.sin(np.pi * (np.arange(WINDOW) + 0.5) / WINDOW) ** 2
    synthesis = np.sin(np.pi * (np.arange(SYNTHESIS) + 0.5) / SYNTHESIS).reshape(-1, HOP)
    synthesis /= (synthesis * analysis[-SYNTHESIS:].reshape(-1, HOP)).sum(axis=0)
    return padded(analysis), padded(synthesis.ravel())


_TWIDDLES = _turns(np.outer(np.arange(LANES), np.arange(LANES)) / BINS)
_HALF_STEP = _turns(np.arange(BINS) / (2 * WINDOW))
_ANALYSIS_TAPER, SYNTHESIS_TAPER = _tapers()


@unrolled
def _multiply(a: Floats, b: Floats) -> None:
    (Complex.at(a) * Complex.at(b)).store(a)


@unrolled
def _interleave(rising: Floats, falling: Floats, groups: Floats) -> None:
    a, b = Complex.at(rising), Complex.at(falling).conjugate
    for index, order in enumerate((_LOW, _HIGH)):
        put(groups, index, shuffle(a.re, b.re, order), shuffle(a.im, b.im, order))


@unrolled
def _separate(groups: Floats, rising: Floats, falling: Floats) -> None:
    """Undo `_interleave`, and conjugate, which turns the forward DFT into the inverse."""
    a, b = Complex.at(groups, 0), Complex.at(groups, 1)
    put(rising, 0, shuffle(a.re, b.re, _EVEN), -shuffle(a.im, b.im, _EVEN))
    put(falling, 0, shuffle(a.re, b.re, _ODD[::-1]), shuffle(a.im, b.im, _ODD[::-1]))


def _fft(x: list[Complex]) -> list[Complex]:
    if len(x) == 1:
        return x
    even, odd = _fft(x[::2]), _fft(x[1::2])
    for k in range(1, len(odd)):
        angle = -math.tau * k / len(x)
        quarter = Complex(odd[k].im, -odd[k].re)
        odd[k] = quarter if 4 * k == len(x) else odd[k] * Complex(math.cos(angle), math.sin(angle))
    pairs = list(zip(even, odd, strict=True))
    return [a + b for a, b in pairs] + [a - b for a, b in pairs]


@unrolled
def _transform_columns(points: Floats) -> None:
    for i, value in enumerate(_fft([Complex.at(points, i) for i in range(LANES)])):
        value.store(points, i)


@unrolled
def _transpose(points: Floats) -> None:
    for part in (0, LANES):  # the real ones, and the imaginary
        places = range(part, 2 * BINS, 2 * LANES)
        rows = [load(points, at) for at in places]
        for _ in range(4):
            pairs = list(zip(rows[::2], rows[1::2], strict=True))
            rows = [shuffle(a, b, order) for order in (_EVEN, _ODD) for a, b in pairs]
        for at, row in zip(places, rows, strict=True):
            store(points, at, row)


class Transform(Struct):
    def __init__(self) -> None:
        self.taper, self.half_step = _ANALYSIS_TAPER, _HALF_STEP
        self.twiddles, self.points = _TWIDDLES, new_spectrum()

    @subroutine
    def forward(self, samples: Floats, spectrum: Floats) -> None:
        """The spectrum of the first WINDOW samples, under a Hann taper."""
        for i in range(LANES):
            early, late = i * LANES, i * LANES + BINS
            re = load(samples, early) * load(self.taper, early)
            put(self.points, i, re, 0.0 - load(samples, late) * load(self.taper, late))
            _multiply(self.points[i], self.half_step[i])
        self.dft()
        for i in range(LANES // 2):
            _interleave(self.points[i], self.points[LANES - 1 - i], spectrum[2 * i :])

    @subroutine
    def inverse(self, spectrum: Floats, samples: Floats) -> None:
        """The WINDOW samples, still tapered, that have this spectrum."""
        for i in range(LANES // 2):
            _separate(spectrum[2 * i :], self.points[i], self.points[LANES - 1 - i])
        self.dft()
        for i in range(LANES):
            _multiply(self.points[i], self.half_step[i])
            re, im = get(self.points, i)
            store(samples, i * LANES, re * (1 / BINS))
            store(samples, i * LANES + BINS, im * (1 / BINS))

    @subroutine
    def dft(self) -> None:
        _transform_columns(self.points)
        for i in range(LANES):
            _multiply(self.points[i], self.twiddles[i])
        _transpose(self.points)
        _transform_columns(self.points)
