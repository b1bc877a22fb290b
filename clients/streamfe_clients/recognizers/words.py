"""Words and their times: from a recogniser's own clock to the recording's."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

# Chinese, Japanese, Thai, Lao, Khmer, Burmese and Tibetan put no spaces between their words.
_UNSPACED = re.compile(
    "[\u0e00-\u0fff\u1000-\u109f\u1780-\u17ff\u3005-\u3007\u3040-\u30ff\u3400-\u4dbf\u4e00-\u9fff"
    "\uf900-\ufaff\U00020000-\U0003ffff]"
)
_PAUSE_S = 0.2  # no word holds so long a stretch without speech
_ONSET_S = 0.05  # how late the detector notices a word


class Word(NamedTuple):
    text: str
    start_s: float
    end_s: float


def is_unspaced(character: str) -> bool:
    return bool(_UNSPACED.match(character))


def split_words(text: str) -> list[str]:
    """Split at spaces, and in scripts that have none after each character and its marks."""
    words: list[str] = []
    for run in text.split():
        words.append(run[0])
        for character in run[1:]:
            is_attached = unicodedata.category(character)[0] in "MP"  # a mark or punctuation
            if not is_attached and (is_unspaced(character) or is_unspaced(words[-1][0])):
                words.append("")
            words[-1] += character
    return words


def spread_over(text: str, speaking: NDArray[np.bool_], rate: float) -> list[Word]:
    """Estimated times for a recogniser that gives none: each letter gets as much of the speech."""
    words = split_words(text)
    rows = np.flatnonzero(speaking) if speaking.any() else np.arange(len(speaking))
    letters = np.cumsum([0, *(len(word) + 1 for word in words)])
    edges = letters * len(rows) // letters[-1]
    return [
        Word(word, rows[first] / rate, (rows[max(stop - 1, first)] + 1) / rate)
        for word, first, stop in zip(words, edges, edges[1:], strict=False)
    ]


def on_the_clock(
    words: Iterable[Sequence[object]],
    frames: Sequence[int],
    speaking: NDArray[np.bool_],
    rate: float,
) -> tuple[Word, ...]:
    """Words in order and outside the pauses, timed by the stream.

    Their own times count the rows that were fed. `frames` has each such row's number in the
    stream, which skips what was muted, and `speaking` whether the detector heard speech in it.
    """
    stretches = _between_pauses(np.array(frames), speaking, rate)
    placed, earliest = [], 0
    for text, start_s, end_s in map(Word._make, words):
        first = min(max(round(start_s * rate), earliest), len(frames) - 1)
        stop = min(max(round(end_s * rate), first + 1), len(frames))
        # A word that reaches across a pause belongs to the side that has more of it.
        start, end = max(stretches, key=lambda s: min(s[1], stop) - max(s[0], first))
        if start < stop and first < end:
            first, stop = max(first, start), min(stop, end)
        earliest = stop
        if text := text.strip():
            placed.append(Word(text, frames[first] / rate, (frames[stop - 1] + 1) / rate))
    return tuple(placed)


def _between_pauses(
    frames: NDArray[np.int64], speaking: NDArray[np.bool_], rate: float
) -> list[tuple[int, int]]:
    """The first row of each stretch of speech, and the row after its last."""
    rows = np.flatnonzero(speaking)
    if not len(rows):
        return [(0, len(frames))]
    stretches = np.split(rows, np.flatnonzero(np.diff(frames[rows]) > _PAUSE_S * rate) + 1)
    onsets = np.searchsorted(frames, [frames[s[0]] - math.ceil(_ONSET_S * rate) for s in stretches])
    return [(int(onset), int(s[-1]) + 1) for onset, s in zip(onsets, stretches, strict=True)]
