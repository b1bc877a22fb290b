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


@kernel
def _rotate(re: Lanes, im: Lanes, table: Floats, row: int) -> tuple[Lanes, Lanes]:
    cos, sin = load(table, row * LANES), load(table, (row + 1) * LANES)
    return fma(re, cos, im * (0.0 - sin)), fma(re, sin, im * cos)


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
        table = self.butterflies
        ahead = load(self.columns, k * LANES)
        behind = load(self.columns, (self.rows - k) * LANES if k else 0)
        re, im = _rotate(ahead + behind, behind - ahead, self.turns, 2 * k)
        sign = load(table, 0)
        re, im = _rotate(fma(re, sign, swap(re, 8)), fma(im, sign, swap(im, 8)), table, 1)
        sign = load(table, 3 * LANES)
        re, im = _rotate(fma(re, sign, swap(re, 4)), fma(im, sign, swap(im, 4)), table, 4)
        sign = load(table, 6 * LANES)
        re, im = _rotate(fma(re, sign, swap(re, 2)), fma(im, sign, swap(im, 2)), table, 7)
        sign = load(table, 9 * LANES)
        return fma(re, sign, swap(re, 1)), fma(im, sign, swap(im, 1))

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
