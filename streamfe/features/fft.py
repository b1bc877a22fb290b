"""The power spectrum of K real samples, for any K = 16 M (so 400 as well as 512).

The samples are read as M rows of sixteen lanes, x[16 m + j], and the transform splits in two
(Cooley and Tukey, 1965):

    Y[k, j]    = sum over m of x[16 m + j] exp(-2πi k m / M)         down the columns
    X[k + M l] = sum over j of Y[k, j] exp(-2πi j (k + M l) / K)     across the lanes

The first is a real matrix product in Hartley's form, the second four butterflies in registers.
A library's FFT costs more to call than this takes for one frame; benchmarks/speed.py has both.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from streamfe.engine.lanes import (
    LANES,
    Floats,
    Lanes,
    fma,
    load,
    padded,
    spread,
    store,
    swap,
    zeros,
)
from streamfe.engine.structs import Struct, kernel
from streamfe.engine.tracing import unrolled
from streamfe.features.fft512 import Fft512


@lru_cache(maxsize=16)
def _tables(size: int, length: int) -> tuple[Floats, Floats, Floats, NDArray[np.uint16]]:
    rows, lane = size // LANES, np.arange(LANES)
    angle = 2 * np.pi * np.outer(np.arange(-(-length // LANES)), np.arange(rows + -rows % 4)) / rows
    hartley = ((np.cos(angle) + np.sin(angle)) / 2).reshape(len(angle), -1, 4).swapaxes(0, 1)
    turn = np.exp(-2j * np.pi * np.outer(np.arange(rows // 2 + 1), lane) / size)
    butterflies = []
    for span in (8, 4, 2, 1):
        factor = np.where(lane & span, np.exp(-1j * np.pi * (lane % span) / span), 1)
        butterflies += [np.where(lane & span, -1, 1), factor.real, factor.imag]
    # Bin b lies in row b % M, or, conjugated, where bin K - b does. Butterflies reverse the bits.
    bins = np.arange(size // 2 + 1)
    bins = np.where(bins % rows > rows // 2, size - bins, bins)
    reversed_bits = np.array([int(f"{j:04b}"[::-1], 2) for j in lane])
    places = bins % rows * LANES + reversed_bits[bins // rows]
    return (
        np.ascontiguousarray(hartley, np.float32),
        padded(np.stack([turn.real, turn.imag], axis=1)),
        padded(butterflies),
        places.astype(np.uint16),
    )


def _rotate(re: Lanes, im: Lanes, table: Floats, row: int) -> tuple[Lanes, Lanes]:
    cos, sin = load(table, row * LANES), load(table, (row + 1) * LANES)
    return fma(re, cos, -(im * sin)), fma(re, sin, im * cos)


@unrolled
def _across_lanes(re: Lanes, im: Lanes, turn: Floats, table: Floats) -> tuple[Lanes, Lanes]:
    re, im = _rotate(re, im, turn, 0)
    for level, span in enumerate((8, 4, 2, 1)):
        sign = load(table, 3 * level * LANES)
        re, im = fma(re, sign, swap(re, span)), fma(im, sign, swap(im, span))
        if span > 1:
            re, im = _rotate(re, im, table, 3 * level + 1)
    return re, im


class Fft(Struct):
    """A transform of `size` points, of which only the first `length` can be other than zero."""

    def __init__(self, size: int, length: int) -> None:
        self.hartley, self.turns, self.butterflies, self.places = _tables(size, length)
        self.rows = size // LANES
        self.columns = zeros(4 * len(self.hartley), LANES)
        self.shuffled = zeros(len(self.turns), LANES)

    @kernel
    def power(self, samples: Floats, out: Floats) -> None:
        """out[k] = |X[k]|² for k = 0 ... size / 2."""
        self.transform_columns(samples)
        for k in range(len(self.turns)):
            re, im = self.bins(k)
            store(self.shuffled, k * LANES, fma(re, re, im * im))
        self.unshuffle(out)

    @kernel
    def bins(self, k: int) -> tuple[Lanes, Lanes]:
        """After `transform_columns`, the real and imaginary parts for row k of `shuffled`."""
        ahead = load(self.columns, k * LANES)
        behind = load(self.columns, (self.rows - k) * LANES if k else 0)
        return _across_lanes(ahead + behind, behind - ahead, self.turns[k], self.butterflies)

    @kernel
    def unshuffle(self, out: Floats) -> None:
        shuffled = self.shuffled.flat
        for k in range(len(self.places)):
            out[k] = shuffled[self.places[k]]

    @kernel
    def transform_columns(self, samples: Floats) -> None:
        for group in range(len(self.hartley)):
            a = b = c = d = spread(0.0)  # more rows at once would not fit AVX2's registers
            for m in range(self.hartley.shape[1]):
                x, w = load(samples, m * LANES), self.hartley[group, m]
                a, b, c, d = fma(w[0], x, a), fma(w[1], x, b), fma(w[2], x, c), fma(w[3], x, d)
            for row, sums in enumerate((a, b, c, d)):
                store(self.columns, (4 * group + row) * LANES, sums)


def fastest_fft(size: int, length: int) -> Fft | Fft512:
    """A stage that holds one is compiled once for each of the two."""
    return Fft512() if size == Fft512.size else Fft(size, length)
