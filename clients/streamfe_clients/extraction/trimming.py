"""Silence trimming with the margin of Sriranjani, Karthick and Umesh (2014)."""

import numpy as np

from streamfe.formats.matrices import Features
from streamfe.frames import Frames

MARGIN_FRAMES = 20


class Trimmer:
    """Keeps the frames within the margin of a speech frame, holding back at most one margin."""

    def __init__(self, dim: int) -> None:
        self._held: Features = np.empty((0, dim), np.float32)
        self._last_speech = -MARGIN_FRAMES - 1

    def __call__(self, frames: Frames) -> Features:
        rows = np.concatenate([self._held, frames.features])
        numbers = np.arange(frames.start - len(self._held), frames.start + len(frames))
        speech = np.append(self._last_speech, frames.start + np.flatnonzero(frames.speech))
        self._last_speech = int(speech[-1])
        near = np.searchsorted(speech, numbers - MARGIN_FRAMES) < np.searchsorted(
            speech, numbers + MARGIN_FRAMES, side="right"
        )
        self._held = rows[numbers > self._last_speech + MARGIN_FRAMES][-MARGIN_FRAMES:]
        kept: Features = rows[near]
        return kept
