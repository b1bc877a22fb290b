"""Silence trimming with the margin of Sriranjani, Karthick and Umesh (2014)."""

import numpy as np

from streamfe.formats.matrices import Features
from streamfe.frames import Frames

MARGIN_FRAMES = 20


class Trimmer:
    """Keeps the frames within the margin of a speech frame, holding back at most one margin."""

    def __init__(self, dim: int, frames_a_row: int = 1) -> None:
        self._margin = -(-MARGIN_FRAMES // frames_a_row)
        self._held: Features = np.empty((0, dim), np.float32)
        self._last_speech = -self._margin - 1

    def __call__(self, frames: Frames) -> Features:
        rows = np.concatenate([self._held, frames.features])
        numbers = np.arange(frames.start - len(self._held), frames.start + len(frames))
        speech = np.append(self._last_speech, frames.start + np.flatnonzero(frames.speech))
        self._last_speech = int(speech[-1])
        near = np.searchsorted(speech, numbers - self._margin) < np.searchsorted(
            speech, numbers + self._margin, side="right"
        )
        self._held = rows[numbers > self._last_speech + self._margin][-self._margin :]
        kept: Features = rows[near]
        return kept
