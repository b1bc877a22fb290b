"""Utterance times for a whole recording, which can be more exact than a live stream's events."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from streamfe.config import Config
from streamfe.frames import Frames
from streamfe_clients.pauses import best_pause

MARGIN_S = 0.1  # on both sides, for the weak first and last sounds of a word

Span = tuple[float, float]  # its start and its end, in seconds


@dataclass(frozen=True)
class Segmented:
    key: str
    seconds: float
    utterances: list[Span]


def spoken_frames(stream: Iterable[Frames], config: Config) -> list[tuple[int, int]]:
    """Each utterance's first frame of speech, and the frame after its last.

    The endpointer flags an utterance only once it is sure, and until the pause has passed. Here
    the start goes back to the frames that convinced it, and the pause is left off.
    """
    spans: list[tuple[int, int]] = []
    threshold, limit = float(np.float32(config.speech_threshold)), config.max_speech_rows
    unsure = round((config.pause_ms + config.min_speech_ms + 1000) * config.frame_rate / 1000)
    recent: deque[float] = deque(maxlen=limit + unsure)  # enough for the longest open span
    run_start, was_inside = 0, False
    for frames in stream:
        marks = zip(frames.speech_probability.tolist(), frames.speech.tolist(), strict=True)
        for frame, (probability, inside) in enumerate(marks, frames.start):
            recent.append(probability)
            speech = probability >= threshold
            if inside and not was_inside:
                spans.append((run_start, frame + 1))
            elif inside and speech:
                spans[-1] = spans[-1][0], frame + 1
            while limit and inside and spans[-1][1] - spans[-1][0] > limit:
                start, end = spans.pop()
                first, stop = best_pause(list(recent)[start - end :], threshold, limit)
                spans += [(start, start + first), (start + stop, end)]
            run_start, was_inside = run_start if speech else frame + 1, inside
    return spans


def in_seconds(spans: list[tuple[int, int]], config: Config, duration: float) -> list[Span]:
    """With their margins, inside the recording, and meeting halfway where they would overlap."""
    times = np.array(spans, float).reshape(-1, 2) / config.frame_rate
    limits = np.r_[0, (times[:-1, 1] + times[1:, 0]) / 2, np.floor(duration * 1000) / 1000]
    spare_ms = (config.max_speech_ms or np.inf) - 1000 * (times[:, 1] - times[:, 0])
    margins = np.clip(np.floor(spare_ms / 2) / 1000, 0, MARGIN_S)
    starts = np.maximum(times[:, 0] - margins, limits[:-1]).round(3)
    ends = np.minimum(times[:, 1] + margins, limits[1:]).round(3)
    return [
        (start, end)
        for start, end in zip(starts.tolist(), ends.tolist(), strict=True)
        if start < end
    ]
