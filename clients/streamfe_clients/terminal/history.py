"""The recent past of a stream, and what its trace messages say about the audio."""

import base64
import math
import time
from collections import deque
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamfe.frames import NO_ENVIRONMENT, Frames
from streamfe.quality import Advice
from streamfe_clients.client import Item, Notice

_COLUMN_S = 0.08
_MAX_COLUMNS = 500
_SILENT_S = 6.0
_LOSS_SHOWN_S = 5.0
_RECENT_S = 0.25

Decibels = NDArray[np.float64]


_LISTENING = Advice("plain", "Listening.")


class Mark(NamedTuple):
    level_db: float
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
        self.probabilities: deque[float] = deque(maxlen=_MAX_COLUMNS)  # of speech, by column
        self.bands_hz: list[int] = []
        self._loss = (-math.inf, "")
        self._start(ready)

    def take(self, item: Item) -> None:
        if isinstance(item, Frames) and len(item):  # it may bring audio alone
            self._add(item)
        elif isinstance(item, Notice):
            self._note(item.type, item.fields)

    def advice(self) -> Advice:
        now = time.monotonic()
        if self._trouble:
            return self._trouble
        if now - self._last_arrival > _SILENT_S:
            return Advice("warn", "No frames are arriving.", "The source sends nothing.")
        if now - self._loss[0] < _LOSS_SHOWN_S:
            return Advice("warn", "Some audio was lost.", self._loss[1])
        return self._verdict

    def _start(self, ready: dict[str, Any]) -> None:
        self.ready = ready
        self.environment: str | None = None
        self.distortions: dict[str, float] = {}
        self._trace: dict[str, Any] | None = None
        self._trouble: Advice | None = None
        self._last_arrival = time.monotonic()
        self._pending: list[tuple[Decibels, float]] = []
        self._verdict, self.snr_db = _LISTENING, math.nan
        self.rows_a_column: int = max(round(_COLUMN_S * ready["frame_rate"]), 1)
        self.marks: deque[Mark] = deque(maxlen=math.ceil(_RECENT_S * ready["frame_rate"]))
        self.probabilities.clear()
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
        self._verdict = Advice(**trace.get("advice", _LISTENING._asdict()))
        self.snr_db = math.nan if trace.get("speech_snr_db") is None else trace["speech_snr_db"]
        values = frames.level_db, floor_db, frames.speech, frames.clipped, muted
        self.marks.extend(map(Mark, *(value.tolist() for value in values)))
        powers = _power(np.stack([heard, delivered + trace.get("shift_db", 0)], axis=1))
        for power, probability in zip(
            powers * ~muted[:, None, None], frames.speech_probability, strict=True
        ):
            self._pending.append((power, float(probability)))
            if len(self._pending) == self.rows_a_column:
                spectra, probabilities = zip(*self._pending, strict=True)
                self.columns.append(10 * np.log10(np.mean(spectra, axis=0) + 1e-30))
                self.probabilities.append(float(np.mean(probabilities)))
                self._pending.clear()


def _decode(text: str, rows: int) -> Decibels:
    return np.asarray(np.frombuffer(base64.b64decode(text), "<i2").reshape(rows, -1) / 10)


def _power(decibels: Decibels) -> Decibels:
    return np.power(10.0, decibels / 10)
