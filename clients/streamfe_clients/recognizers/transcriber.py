"""Cuts a stream of frames into utterances for a recogniser."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from streamfe.config import Config
from streamfe.errors import OptionError
from streamfe.frames import Frames
from streamfe_clients.pauses import best_pause
from streamfe_clients.recognizers.words import Word, on_the_clock, spread_over

_LEAD_IN_S = 0.3  # before the onset, which the endpointer knows only afterwards
_TAIL_S = 0.3  # after the last speech. The rest of a final pause only invites invented words
_LONG_S = 20  # from here on an utterance ends in the first pause between words
_LONGEST_S = 29  # Whisper takes 30 s
_WORD_GAP_S = 0.05
_LIKELY = 0.5  # a step of the wire's coarse scale, so remote frames are cut as local ones are

Floats = NDArray[np.float32]


class Recognizer(Protocol):
    """It is fed rows of features, or samples if it has the attribute `takes = "audio"`.

    It may also have a method `words()`, which gives the (word, start, end) of the utterance that
    has just finished, in seconds from its first row or sample.
    """

    def feed(self, features: Floats) -> None:
        """Take the next part of the utterance."""

    def partial(self) -> str:
        """The words so far. It may be slow, may be empty, and may be left out."""

    def finish(self) -> str:
        """The words of the whole utterance. What is fed next starts another."""


def takes_audio(recognizer: object) -> bool:
    return getattr(recognizer, "takes", "features") == "audio"


@dataclass(frozen=True)
class Utterance:
    start_s: float
    end_s: float
    text: str
    words: tuple[Word, ...] = ()


class _Row(NamedTuple):
    frame: int
    values: Floats  # its features, or its samples
    probability: float  # of speech


class Transcriber:
    """Give it the frames' `config` if their rate or the endpointer's times are not the defaults."""

    def __init__(self, recognizer: Recognizer, config: Config | None = None) -> None:
        config = config or Config()
        self._recognizer = recognizer
        self._audio = _AudioByRow(config) if takes_audio(recognizer) else None
        self._rate = rate = config.frame_rate
        self._limit = config.max_speech_rows
        self._lead_in = round((_LEAD_IN_S + max(config.min_speech_ms - 30, 0) / 1000) * rate)
        # The probability of `learned` lingers after a word, so a short pause needs less of a tail.
        tail_s = config.pause_ms / 5000 if config.detector == "learned" else _TAIL_S
        self._tail = round(min(tail_s, _TAIL_S) * rate)
        self._most_withheld = max(round(config.pause_ms / 1000 * rate) - self._tail, 0)
        # The latest rows before an utterance, or those of a pause that may turn out to be its end.
        self._waiting: deque[_Row] = deque()
        self._open: list[_Row] = []  # the utterance so far
        self._quiet = 0  # frames since the last with speech
        self._inside = False
        self._next = 0
        self.wordless = 0  # how many utterances were passed over

    def push(self, frames: Frames) -> Iterator[Utterance]:
        """The utterances that these frames end. Those without words are passed over."""
        if frames.start != self._next:  # frames were lost, so what is open cannot go on
            yield from self.finish()
            self._next = frames.start
        rows = self._audio.split(frames) if self._audio else frames.features
        marks = frames.speech.tolist(), frames.speech_probability.tolist(), frames.muted.tolist()
        for values, inside, probability, muted in zip(rows, *marks, strict=True):
            starts, self._inside = inside and not self._inside, inside
            self._quiet = 0 if probability >= _LIKELY or starts else self._quiet + 1
            if self._open and (not inside or self._is_too_long()):
                yield from self._close(len(self._open))
            if not muted:  # digital silence is no sound that a recogniser has learned
                self._waiting.append(_Row(self._next, values, probability))
            if inside and (self._open or self._quiet <= self._tail):
                self._admit(keep=0 if self._quiet <= self._tail else self._most_withheld)
                yield from self._split_at_the_limit()
            self._next += 1
            if not self._open:
                self._forget_before(self._next - self._lead_in)

    def partial(self) -> str:
        can_tell = self._open and not self._limit and hasattr(self._recognizer, "partial")
        return self._recognizer.partial() if can_tell else ""

    def finish(self) -> Iterator[Utterance]:
        """End the open utterance, if there is one."""
        self._waiting.clear()
        if self._audio:
            self._audio.start_afresh()
        yield from self._close(len(self._open))

    def _is_too_long(self) -> bool:
        longest_s = _LONG_S if self._quiet >= _WORD_GAP_S * self._rate else _LONGEST_S
        return not self._limit and self._next - self._open[0].frame >= longest_s * self._rate

    def _admit(self, keep: int) -> None:
        rows = [self._waiting.popleft() for _ in range(len(self._waiting) - keep)]
        self._open += rows
        if rows and not self._limit:  # with a limit, the cut may yet fall before these rows
            self._feed(rows)

    def _split_at_the_limit(self) -> Iterator[Utterance]:
        rows = self._open
        while self._limit and rows and rows[-1].frame - rows[0].frame >= self._limit:
            room = sum(row.frame < rows[0].frame + self._limit for row in rows)
            first, stop = best_pause([row.probability for row in rows], _LIKELY, room)
            yield from self._close(min((first + stop) // 2, room))
            rows = self._open

    def _feed(self, rows: list[_Row]) -> None:
        values = [row.values for row in rows]
        self._recognizer.feed(np.concatenate(values) if self._audio else np.array(values))

    def _forget_before(self, frame: int) -> None:
        while self._waiting and self._waiting[0].frame < frame:
            self._waiting.popleft()

    def _close(self, count: int) -> Iterator[Utterance]:
        """Make an utterance of the first `count` open rows."""
        rows, self._open = self._open[:count], self._open[count:]
        speaking = np.array([row.probability >= _LIKELY for row in rows])
        if not rows or (self._limit and not speaking.any()):  # a cut left the end of a pause
            return
        if self._limit:
            self._feed(rows)
        if text := self._recognizer.finish():
            timed = getattr(self._recognizer, "words", None)
            words = timed() if callable(timed) else spread_over(text, speaking, self._rate)
            frames = [row.frame for row in rows]
            span = frames[0] / self._rate, (frames[-1] + 1) / self._rate
            yield Utterance(*span, text, on_the_clock(words, frames, speaking, self._rate))
        else:
            self.wordless += 1


class _AudioByRow:
    """Audio leaves a front end ahead of its rows. This gives each row the samples of its time."""

    def __init__(self, config: Config) -> None:
        self._hop = config.hop_samples * config.stack_stride
        self.start_afresh()

    def start_afresh(self) -> None:
        """After a flush or a gap, the next samples belong to the next row."""
        self._held: Floats = np.empty(0, np.float32)

    def split(self, frames: Frames) -> list[Floats]:
        if frames.audio is not None:
            self._held = np.concatenate([self._held, frames.audio])
        held, hop, count = self._held, self._hop, len(frames)
        if count and frames.audio is None and not len(held):
            raise OptionError("this recogniser takes audio: give its front end audio=true")
        self._held = held[count * hop :]
        return [held[row * hop : (row + 1) * hop] for row in range(count)]
