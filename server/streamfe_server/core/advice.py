"""What the last few seconds of audio say about the microphone, for both monitors to show."""

from collections import deque
from typing import Literal, NamedTuple

import numpy as np

from streamfe.frames import Frames

_JUDGED_S, _MUTED_S, _LEAST_SPEECH_S, _EVERY_S = 5.0, 1.5, 0.5, 0.2
_CLIPPED_S = 0.03
_QUIET_SPEECH_DB = -42
_NOISY_SNR_DB = 15
_AUDIBLE_DB, _LOUD_DB = -50, -35
_MARGIN_DB = 3  # a warning stays until it is cleared by this much, so that it does not flicker


class Advice(NamedTuple):
    tone: Literal["plain", "good", "warn", "bad"]
    title: str
    text: str


_MUTED = Advice(
    "bad", "The input is muted.", "Only digital silence arrives: check the switch and the settings."
)
_CLIPPING = Advice("bad", "The input is clipping.", "Turn the gain down, or move farther away.")
_QUIET = Advice("warn", "Speech is too quiet.", "Turn the gain up, or move closer.")
_NOISY = Advice("warn", "It is noisy.", "Move closer to the microphone, or away from the noise.")
_LOUD_SOUND = Advice("warn", "Sound, but no speech.", "It is loud, and would be hard to talk over.")
_SOUND = Advice("plain", "Sound, but no speech.", "Something is heard, and it is not a voice.")
_ANY_SOUND = Advice(
    "plain",
    "Sound is heard.",
    "This stream's detector cannot tell whether it is speech: publish with --set detector=learned.",
)
_SILENCE = Advice("plain", "Listening.", "It is quiet, and nobody has spoken for a few seconds.")
_GOOD = Advice("good", "The audio looks good.", "Speech is loud enough and well above the noise.")


class Adviser:
    """`snr_db` is that of the recent speech, and None without any.

    Unless the detector `knows_speech`, its utterances are any sound, and are not called speech.
    """

    def __init__(self, frame_rate: float, knows_speech: bool = True) -> None:
        self._knows_speech = knows_speech
        self.advice = _SILENCE
        self.snr_db: float | None = None
        self._rate = frame_rate
        self._rows: deque[list[float]] = deque(maxlen=round(_JUDGED_S * frame_rate) + 1)
        self._unjudged = 0

    def take(self, frames: Frames) -> None:
        spoken = frames.speech & (frames.speech_probability >= 0.5)
        levels = frames.level_db, frames.snr_db, frames.floor_db
        self._rows.extend(np.column_stack([*levels, spoken, frames.clipped, frames.muted]).tolist())
        self._unjudged += len(frames)
        if self._unjudged >= _EVERY_S * self._rate:
            self.advice, self._unjudged = self._judge(), 0

    def _judge(self) -> Advice:
        level_db, snr_db, floor_db, spoken, clipped, muted = np.array(self._rows).T
        margin_db = _MARGIN_DB if self.advice.tone == "warn" else 0
        # Speech has weak sounds between its syllables, so it is judged by the strong ones.
        speech = spoken > 0
        speaks = speech.sum() >= _LEAST_SPEECH_S * self._rate
        strong_db = np.percentile(level_db[speech] if speaks else level_db, 90)
        self.snr_db = None
        if speaks:
            above_floor_db = np.percentile((level_db - floor_db)[speech], 90)
            self.snr_db = float(min(np.percentile(snr_db[speech], 90), above_floor_db))
        needed = max(round(_MUTED_S * self._rate), 1)
        if muted[-needed:].sum() == needed:
            return _MUTED
        if clipped.sum() >= _CLIPPED_S * self._rate:
            return _CLIPPING
        if self.snr_db is None:
            if strong_db > _LOUD_DB - margin_db:
                return _LOUD_SOUND
            audible_db = _AUDIBLE_DB - (_MARGIN_DB if self.advice is _SOUND else 0)
            return _SOUND if strong_db > audible_db else _SILENCE
        if not self._knows_speech:
            return _ANY_SOUND
        if strong_db < _QUIET_SPEECH_DB + margin_db:
            return _QUIET
        return _NOISY if self.snr_db < _NOISY_SNR_DB + margin_db else _GOOD
