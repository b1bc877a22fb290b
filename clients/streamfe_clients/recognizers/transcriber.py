"""Cuts a stream of frames into utterances for a recogniser."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from streamfe.frames import FRAME_RATE, Frames

_LEAD_IN = 30  # frames before the onset, which the endpointer knows only afterwards
_LONG = 20 * FRAME_RATE  # from here on an utterance ends at the first quiet frame
_LONGEST = 29 * FRAME_RATE  # Whisper takes 30 s
_QUIET_DB = 3.0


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
    def __init__(self, recognizer: Recognizer) -> None:
        self._recognizer = recognizer
        self._lead_in: list[NDArray[np.float32]] = []
        self._start: int | None = None  # of the open utterance
        self._next = 0

    def push(self, frames: Frames) -> Iterator[Utterance]:
        """The utterances that these frames end. Those without words are passed over."""
        if frames.start != self._next:  # frames were lost, so what is open cannot go on
            yield from self.finish()
            self._next = frames.start
        # Digital silence is no sound that a recogniser has learned, and it hears words in it.
        rows = zip(frames.features, frames.speech, frames.muted, frames.snr_db, strict=True)
        for row, speech, muted, snr_db in rows:
            if self._start is not None:
                length = self._next - self._start
                if not speech or length >= (_LONG if snr_db < _QUIET_DB else _LONGEST):
                    yield from self.finish()
            if not muted:
                self._lead_in = [*self._lead_in[-_LEAD_IN:], row]
                if speech:
                    if self._start is None:
                        self._start = self._next + 1 - len(self._lead_in)
                    self._recognizer.feed(np.array(self._lead_in))
                    self._lead_in = []
            self._next += 1

    def partial(self) -> str:
        return "" if self._start is None else self._recognizer.partial()

    def finish(self) -> Iterator[Utterance]:
        """End the open utterance, if there is one."""
        start, self._start, self._lead_in = self._start, None, []
        if start is not None and (text := self._recognizer.finish()):
            yield Utterance(start / FRAME_RATE, self._next / FRAME_RATE, text)
