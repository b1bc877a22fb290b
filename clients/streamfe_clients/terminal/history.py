"""The recent past of a stream, and what it says about the audio."""

import base64
import math
import time
from collections import deque
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamfe.frames import FRAME_RATE, NO_ENVIRONMENT, Frames
from streamfe_clients.client import Item, Notice

FRAMES_PER_COLUMN = 8
_MAX_COLUMNS = 500
_SILENT_S = 6.0
_LOSS_SHOWN_S = 5.0

# The web page's thresholds (advice.js).
_JUDGED_FRAMES = 5 * FRAME_RATE
_MUTED_FRAMES = 3 * FRAME_RATE // 2
_LEAST_CLIPPED_FRAMES = 3
_QUIET_SPEECH_DB = -42
_NOISY_SNR_DB = 15
_NOISY_FLOOR_DB = -35
_MARGIN_DB = 3

Decibels = NDArray[np.float64]


class Advice(NamedTuple):
    tone: Literal["plain", "good", "warn", "bad"]
    title: str
    text: str = ""


class Mark(NamedTuple):
    level_db: float
    snr_db: float
    floor_db: float
    speech: bool
    clipped: bool
    muted: bool


class History:
    """Takes a subscription's items. A column is both spectra, averaged over a few frames."""

    def __init__(self, ready: dict[str, Any]) -> None:
        self.connected = True
        self.losses = 0
        self.columns: deque[Decibels] = deque(maxlen=_MAX_COLUMNS)
        self.marks: deque[Mark] = deque(maxlen=_JUDGED_FRAMES)
        self.bands_hz: list[int] = []
        self._loss = (-math.inf, "")
        self._warned = False
        self._start(ready)

    def take(self, item: Item) -> None:
        if isinstance(item, Frames):
            self._add(item)
        elif isinstance(item, Notice):
            self._note(item.type, item.fields)

    def strong(self, quantity: Literal["level_db", "snr_db"]) -> float:
        """An utterance includes its pauses, so speech is judged by its strong syllables."""
        values = [getattr(mark, quantity) for mark in self.marks if mark.speech]
        return float(np.percentile(values, 90)) if len(values) >= FRAME_RATE else math.nan

    def advice(self) -> Advice:
        now = time.monotonic()
        if self._trouble:
            return self._trouble
        if now - self._last_arrival > _SILENT_S:
            return Advice("warn", "No frames are arriving.", "The source sends nothing.")
        if now - self._loss[0] < _LOSS_SHOWN_S:
            return Advice("warn", "Some audio was lost.", self._loss[1])
        verdict = self._judge(_MARGIN_DB if self._warned else 0)
        self._warned = verdict.tone == "warn"
        return verdict

    def _judge(self, margin_db: float) -> Advice:
        marks, snr_db = list(self.marks), self.strong("snr_db")
        if sum(mark.muted for mark in marks[-_MUTED_FRAMES:]) == _MUTED_FRAMES:
            return Advice("bad", "The input is muted.", "Check the switch and the input settings.")
        if sum(mark.clipped for mark in marks) >= _LEAST_CLIPPED_FRAMES:
            return Advice("bad", "The input is clipping.", "Turn the gain down, or move away.")
        if self.strong("level_db") < _QUIET_SPEECH_DB + margin_db:
            return Advice("warn", "Speech is too quiet.", "Turn the gain up, or move closer.")
        loud_floor = bool(marks) and marks[-1].floor_db > _NOISY_FLOOR_DB - margin_db
        if loud_floor if math.isnan(snr_db) else snr_db < _NOISY_SNR_DB + margin_db:
            return Advice("warn", "It is noisy.", "Move closer, or away from the noise.")
        if math.isnan(snr_db):
            return Advice("plain", "Listening.", "No speech in the last few seconds.")
        return Advice("good", "The audio looks good.")

    def _start(self, ready: dict[str, Any]) -> None:
        self.ready = ready
        self.environment: str | None = None
        self.distortions: dict[str, float] = {}
        self._trace: dict[str, Any] | None = None
        self._trouble: Advice | None = None
        self._last_arrival = time.monotonic()
        self._pending: list[Decibels] = []
        self._shift_db = self._shift_weight = 0.0
        self.columns.clear()

    def _note(self, kind: str, fields: dict[str, Any]) -> None:
        match kind:
            case "trace":
                self._trace = fields
            case "ready":
                self._start(fields)
            case "gap":
                self.losses += 1
                self._loss = (time.monotonic(), fields["message"])
            case "source" if fields["state"] == "lost":
                self._trouble = Advice("bad", "No audio.", fields["message"])
                self.marks.clear()
            case "reconnecting":
                self.marks.clear()
                self.connected = False
                self._trouble = Advice("bad", "Not connected.", "Trying again.")
            case "done":
                self.connected = False
                self._trouble = Advice("warn", "The stream has ended.")
            case "reconnected":
                self.connected, self._trouble = True, None

    def _add(self, frames: Frames) -> None:
        trace, self._trace = self._trace, None
        if trace is None or trace["start"] != frames.start:
            return  # made before the server knew that they were being watched
        self._trouble, self._last_arrival = None, time.monotonic()
        self.bands_hz, self.distortions = trace["bands_hz"], trace["distortions"]
        chosen = int(frames.environment[-1])
        self.environment = None if chosen == NO_ENVIRONMENT else self.ready["environments"][chosen]
        heard, delivered = (_decode(trace[key], len(frames)) for key in ("heard", "delivered"))
        muted = np.isin(np.arange(len(frames)), trace["muted"])
        floor_db = _decode(trace["floor"], len(frames))[:, 0]
        values = frames.level_db, frames.snr_db, floor_db, frames.speech, frames.clipped, muted
        for row, fields in enumerate(zip(*(value.tolist() for value in values), strict=True)):
            self.marks.append(mark := Mark(*fields))
            if mark.muted:
                self._pending.append(np.zeros((2, len(self.bands_hz))))
            else:
                self._match_loudness(mark, heard[row], delivered[row])
                self._pending.append(
                    _power(np.array([heard[row], delivered[row] + self._shift_db]))
                )
            if len(self._pending) == FRAMES_PER_COLUMN:
                self.columns.append(10 * np.log10(np.mean(self._pending, axis=0) + 1e-30))
                self._pending.clear()

    def _match_loudness(self, mark: Mark, heard: Decibels, delivered: Decibels) -> None:
        """As on the page: CMN removes the level, and one number for all bands brings it back."""
        weight = 1 if mark.speech and mark.level_db > mark.floor_db + 6 else 1e-3
        self._shift_weight = min(self._shift_weight + weight, 2.5 * FRAME_RATE)
        difference = 10 * math.log10(_power(heard).sum() / _power(delivered).sum())
        self._shift_db += weight / self._shift_weight * (difference - self._shift_db)


def _decode(text: str, rows: int) -> Decibels:
    return np.asarray(np.frombuffer(base64.b64decode(text), "<i2").reshape(rows, -1) / 10)


def _power(decibels: Decibels) -> Decibels:
    return np.power(10.0, decibels / 10)
