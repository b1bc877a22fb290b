"""Cuts a stream of frames into utterances for a recogniser."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from streamfe.config import Config
from streamfe.frames import Frames

_LEAD_IN_S = 0.3  # before the onset, which the endpointer knows only afterwards
_TAIL_S = 0.3  # after the last speech. The rest of a final pause only invites invented words
_LONG_S = 20  # from here on an utterance ends in the first pause between words
_LONGEST_S = 29  # Whisper takes 30 s
_WORD_GAP_S = 0.05

Row = NDArray[np.float32]


class Recognizer(Protocol):
    def feed(self, features: NDArray[np.float32]) -> None:
        """Take the next rows of the utterance."""

    def partial(self) -> str:
        """The words so far. It may be slow, and may be empty."""

    def finish(self) -> str:
        """The words of the whole utterance. The next rows start another."""


@dataclass(frozen=True)
class Utterance:
    start_s: float
    end_s: float
    text: str


class Transcriber:
    """Give it the frames' `config` if their rate or the endpointer's times are not the defaults."""

    def __init__(self, recognizer: Recognizer, config: Config | None = None) -> None:
        config = config or Config()
        self._recognizer = recognizer
        self._rate = rate = config.frame_rate
        self._lead_in = round((_LEAD_IN_S + max(config.min_speech_ms - 30, 0) / 1000) * rate)
        # The learned probability lingers after a word, so a short pause needs less of a tail.
        tail_s = config.pause_ms / 5000 if config.detector == "learned" else _TAIL_S
        self._tail = round(min(tail_s, _TAIL_S) * rate)
        self._most_withheld = max(round(config.pause_ms / 1000 * rate) - self._tail, 0)
        # Rows that the recogniser has not had, each with its frame number: the latest before an
        # utterance, or those of a pause that may turn out to be its end.
        self._waiting: deque[tuple[int, Row]] = deque()
        self._start: int | None = None  # of the open utterance
        self._end = 0  # the frame after the last one that was fed
        self._quiet = 0  # frames since the last with speech
        self._inside = False
        self._next = 0

    def push(self, frames: Frames) -> Iterator[Utterance]:
        """The utterances that these frames end. Those without words are passed over."""
        if frames.start != self._next:  # frames were lost, so what is open cannot go on
            yield from self.finish()
            self._next = frames.start
        # One half is a step of the wire's coarse scale, so remote frames are cut as local ones are.
        likely = (frames.speech_probability >= 0.5).tolist()
        marks = zip(frames.speech.tolist(), likely, frames.muted.tolist(), strict=True)
        for row, (inside, speaking, muted) in zip(frames.features, marks, strict=True):
            starts, self._inside = inside and not self._inside, inside
            self._quiet = 0 if speaking or starts else self._quiet + 1
            if self._start is not None and (not inside or self._is_too_long(self._start)):
                yield from self._close()
            if not muted:  # digital silence is no sound that a recogniser has learned
                self._waiting.append((self._next, row))
            if inside and (self._start is not None or self._quiet <= self._tail):
                self._feed(keep=0 if self._quiet <= self._tail else self._most_withheld)
            self._next += 1
            if self._start is None:
                self._forget_before(self._next - self._lead_in)

    def partial(self) -> str:
        return "" if self._start is None else self._recognizer.partial()

    def finish(self) -> Iterator[Utterance]:
        """End the open utterance, if there is one."""
        self._waiting.clear()
        yield from self._close()

    def _is_too_long(self, start: int) -> bool:
        between_words = self._quiet >= _WORD_GAP_S * self._rate
        return self._next - start >= (_LONG_S if between_words else _LONGEST_S) * self._rate

    def _feed(self, keep: int) -> None:
        rows = [self._waiting.popleft() for _ in range(len(self._waiting) - keep)]
        if rows:
            self._start = rows[0][0] if self._start is None else self._start
            self._end = rows[-1][0] + 1
            self._recognizer.feed(np.array([row for _, row in rows]))

    def _forget_before(self, frame: int) -> None:
        while self._waiting and self._waiting[0][0] < frame:
            self._waiting.popleft()

    def _close(self) -> Iterator[Utterance]:
        start, self._start = self._start, None
        if start is not None and (text := self._recognizer.finish()):
            yield Utterance(start / self._rate, self._end / self._rate, text)
