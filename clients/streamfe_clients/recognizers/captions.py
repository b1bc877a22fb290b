"""Timed words as the cues of subtitles: short enough to read, and broken where speech breaks."""

import math
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from streamfe_clients.recognizers.transcriber import Utterance

MAX_CUE_S = 7.0
MAX_LINE = 42  # characters. A cue has one line or two
_PAUSE_S = 0.5  # a pause this long always ends a cue
_READING_S = 1.0  # a shorter cue stays up for this long, if there is room
_SENTENCE_ENDS, _CLAUSE_ENDS = tuple(".?!…。\uff1f\uff01।؟"), tuple(",;:、\uff0c\uff1b،")

Escape = Callable[[str], str]


class Cue(NamedTuple):
    start_s: float
    end_s: float
    lines: list[str]


class _Piece(NamedTuple):
    text: str  # escaped, after a space if there is one before it
    start_s: float
    end_s: float


def cues_of(said: Utterance, escape: Escape) -> list[Cue]:
    """The cues lie inside the utterance, so those of one stream never overlap."""
    pieces = list(_pieces(said, escape))
    groups = _grouped(pieces)
    cues = []
    for index, group in enumerate(groups, 1):
        start, end = group[0].start_s, group[-1].end_s
        room = groups[index][0].start_s if index < len(groups) else said.end_s
        end = min(max(end, start + _READING_S), room, start + MAX_CUE_S)
        cues.append(Cue(start, end, _lines(group) or []))
    return cues


def _pieces(said: Utterance, escape: Escape) -> Iterator[_Piece]:
    """The words, with any that is longer than a line in parts."""
    at = 0
    for text, start, end in said.words:
        is_joined = said.text.startswith(text, at)  # as in Chinese, with no space before it
        if (found := said.text.find(text, at)) >= 0:
            at = found + len(text)
        parts = [""]
        for character in text:
            if _width(escape(parts[-1] + character)) > MAX_LINE:
                parts.append("")
            parts[-1] += character
        step = (end - start) / len(parts)
        for i, part in enumerate(parts):
            space = "" if i or is_joined else " "
            yield _Piece(space + escape(part), start + i * step, start + (i + 1) * step)


def _grouped(pieces: list[_Piece]) -> list[list[_Piece]]:
    """The division into cues whose breaks cost least."""
    best = [(0.0, 0)]  # for the pieces up to each place: that cost, and where the last cue begins
    for stop in range(1, len(pieces) + 1):
        choices = []
        for first in reversed(range(stop)):
            group = pieces[first:stop]
            seconds, width = group[-1].end_s - group[0].start_s, _width(_text(group))
            if len(group) > 1 and (
                _gap_s(*group[:2]) >= _PAUSE_S or seconds > MAX_CUE_S or not _lines(group)
            ):
                break
            opening = _break_cost(pieces[first - 1], pieces[first]) if first else 0
            shortness = (1 - width / (2 * MAX_LINE)) ** 2  # even lengths read best
            choices.append((best[first][0] + opening + shortness, first))
        best.append(min(choices))
    groups, stop = [], len(pieces)
    while stop:
        groups.append(pieces[best[stop][1] : stop])
        stop = best[stop][1]
    return groups[::-1]


def _lines(group: Sequence[_Piece]) -> list[str] | None:
    """One line, or two of like length. None if two do not hold it."""
    if _width(whole := _text(group)) <= MAX_LINE:
        return [whole]
    best, lines = math.inf, None
    for at in range(1, len(group)):
        pair = [_text(group[:at]), _text(group[at:])]
        upper, lower = map(_width, pair)
        cost = abs(upper - lower) / MAX_LINE + _break_cost(group[at - 1], group[at]) / 4
        if max(upper, lower) <= MAX_LINE and cost < best:
            best, lines = cost, pair
    return lines


def _break_cost(before: _Piece, after: _Piece) -> float:
    """Low where the speaker paused or the grammar does. Below 0 a break is worth having."""
    text = before.text.rstrip("\"'”»)")
    grammar = 2.5 if text.endswith(_SENTENCE_ENDS) else 1.5 if text.endswith(_CLAUSE_ENDS) else 0
    return max(2 - grammar - 3 * _gap_s(before, after) / _PAUSE_S, -0.5)


def _gap_s(before: _Piece, after: _Piece) -> float:
    return after.start_s - before.end_s


def _text(group: Sequence[_Piece]) -> str:
    return "".join(piece.text for piece in group).strip()


def _width(text: str) -> int:
    """A Chinese, Japanese or Korean character takes the room of two letters."""
    if text.isascii():
        return len(text)
    return sum(1 + (unicodedata.east_asian_width(character) in "WF") for character in text)
