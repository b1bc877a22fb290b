"""The transform of `fft.py` for 512 points, which most presets use, in a third of the time.

It splits in the same way, but both steps are fast transforms down the columns, with the table
transposed in between. Column k of row l then holds bin k + 32 l, so the bins come out in order.
Eight columns are done at a time, since sixteen would not fit AVX2's registers.
"""

import math
from collections.abc import Sequence

import numpy as np

from streamfe.engine.lanes import LANES, Floats, Lanes, fma, load, padded, shuffle, store, zeros
from streamfe.engine.structs import Struct, kernel
from streamfe.engine.tracing import unrolled

_SIZE, _ROWS, _EIGHT = 512, 32, 8
_EVEN, _ODD = (0, 2, 8, 10, 4, 6, 12, 14), (1, 3, 9, 11, 5, 7, 13, 15)
_LOW, _HIGH = (0, 1, 2, 3, 8, 9, 10, 11), (4, 5, 6, 7, 12, 13, 14, 15)


def _tables() -> tuple[Floats, Floats]:
    """The turns between the two steps, and the second step for row 16 as a matrix."""
    lane = np.arange(LANES)
    turns = np.exp(-2j * np.pi * np.outer(lane, lane) / _SIZE)
    middle = np.exp(-2j * np.pi * np.outer(lane, LANES + _ROWS * lane[:_EIGHT]) / _SIZE)
    turns, middle = (np.hstack([table.real, table.imag]) for table in (turns, middle))
    return padded(turns.ravel()), padded(middle)


_TURNS, _MIDDLE = _tables()


def _real_transform(x: Sequence[Lanes]) -> tuple[list[Lanes], list[Lanes]]:
    """The real and imaginary parts of bins 0 ... n / 2, for n real values, a power of two."""
    n = len(x)
    if n == 2:
        return [x[0] + x[1], x[0] - x[1]], [0.0, 0.0]
    (even_re, even_im), (odd_re, odd_im) = _real_transform(x[::2]), _real_transform(x[1::2])
    re: list[Lanes] = [0.0] * (n // 2 + 1)
    im = list(re)
    re[0], re[-1] = even_re[0] + odd_re[0], even_re[0] - odd_re[0]
    re[n // 4], im[n // 4] = even_re[-1], -odd_re[-1]
    for k in range(1, n // 4):
        # With the cosine taken out of the rotation, it joins the butterfly's additions for free.
        cos, tan = math.cos(math.tau * k / n), math.tan(math.tau * k / n)
        a, b = fma(odd_im[k], tan, odd_re[k]), fma(-odd_re[k], tan, odd_im[k])
        re[k], im[k] = fma(a, cos, even_re[k]), fma(b, cos, even_im[k])
        re[-1 - k], im[-1 - k] = fma(-a, cos, even_re[k]), fma(b, cos, -even_im[k])
    return re, im


def _transposed(rows: list[Lanes]) -> list[Lanes]:
    """Eight rows of eight, by shuffles that are one instruction each."""
    for span, low, high in (1, _EVEN, _ODD), (2, _EVEN, _ODD), (4, _LOW, _HIGH):
        for i in range(_EIGHT):
            if not i & span:
                a, b = rows[i], rows[i + span]
                rows[i], rows[i + span] = shuffle(a, b, low), shuffle(a, b, high)
    return rows


def _column(array: Floats, first: int, step: int, count: int) -> list[Lanes]:
    return [load(array, first + row * step, _EIGHT) for row in range(count)]


def _power(re: Lanes, im: Lanes) -> Lanes:
    return fma(re, re, im * im)


@unrolled
def _first_step(samples: Floats, turns: Floats, table: Floats, middle: Floats) -> None:
    """Each of eight columns becomes a row of `table`: sixteen real parts, then the imaginary."""
    re, im = _real_transform(_column(samples, 0, LANES, _ROWS))
    store(middle, 0, re[LANES])
    im[0] = re[0] * 0.0
    for k in range(1, LANES):
        cos, sin = _column(turns, k * _ROWS, LANES, 2)
        re[k], im[k] = fma(re[k], cos, -(im[k] * sin)), fma(re[k], sin, im[k] * cos)
    for first in range(0, _ROWS, _EIGHT):
        for j, row in enumerate(_transposed((re[:LANES] + im)[first : first + _EIGHT])):
            store(table, j * _ROWS + first, row)


def _middle_bins(middle: Floats, matrix: Floats) -> Lanes:
    """Bins 16 + 32 l. They come from row 16, for which the table has no column left."""
    values = [load(middle, j, 1) for j in range(LANES)]
    terms = [shuffle(x, x, [0] * LANES) * load(matrix, j * LANES) for j, x in enumerate(values)]
    while len(terms) > 1:
        terms = [a + b for a, b in zip(terms[::2], terms[1::2], strict=True)]
    (sums,) = terms
    return _power(shuffle(sums, sums, range(_EIGHT)), shuffle(sums, sums, range(_EIGHT, LANES)))


@unrolled
def _second_step(table: Floats, middle: Floats, matrix: Floats, out: Floats) -> None:
    """Row l gives the bins from 32 l up, and row 16 - l, mirrored, those from 32 l down."""
    further = [_middle_bins(middle, matrix)] * (_EIGHT + 1)  # each row's next bin down
    for k in (_EIGHT, 0):
        a_re, a_im = _real_transform(_column(table, k, _ROWS, LANES))
        b_re, b_im = _real_transform(_column(table, k + LANES, _ROWS, LANES))
        for row in range(_EIGHT + 1):
            if row % _EIGHT:
                up = _power(a_re[row] - b_im[row], a_im[row] + b_re[row])
                down = _power(a_re[row] + b_im[row], a_im[row] - b_re[row])
            else:
                up = down = _power(a_re[row], b_re[row])
            store(out, row * _ROWS + k, up)
            if row:
                order = [_EIGHT + (row - 1 if k else 0), *range(_EIGHT - 1, 0, -1)]
                store(out, row * _ROWS - k - _EIGHT, shuffle(down, further[row], order))
                further[row] = down


class Fft512(Struct):
    size = _SIZE

    def __init__(self) -> None:
        self.turns, self.matrix = _TURNS, _MIDDLE
        self.table, self.middle = zeros(_SIZE), zeros(LANES)

    @kernel
    def power(self, samples: Floats, out: Floats) -> None:
        """out[k] = |X[k]|² for k = 0 ... 271."""
        for j in range(0, LANES, _EIGHT):
            _first_step(samples[j:], self.turns[j:], self.table[j * _ROWS :], self.middle[j:])
        _second_step(self.table, self.middle, self.matrix, out)
