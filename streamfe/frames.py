"""What a front end returns: rows of features, with what was heard in each."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

FRAME_RATE = 100
NO_ENVIRONMENT = 255

# Bits of a row's flags. The first three go on the wire.
SPEECH = 1  # inside an utterance
CLIPPED = 2
LOST = 4  # audio was lost just before this frame
MUTED = 8  # digital silence: nothing adapts
PAUSED = 16  # no speech for a while: only the noise floor adapts
SPEECH_CHANGED = 32
ENVIRONMENT_CHANGED = 64
SOUNDING = 128  # the energy detector's own utterances; only stages see it
# Above those bits, on a row at which `max_speech_ms` is passed: the rows so far since the cut.
SPLIT_SHIFT = 8
MAX_SPLIT_ROWS = 2**16 - 1  # flags are kept in a float32

# Columns of a row's marks.
FLAGS, ENVIRONMENT, SNR_DB, LEVEL_DB, FLOOR_DB = range(5)
MARKS = 5


@dataclass(frozen=True, slots=True)
class Event:
    """Something that holds from `frame` on. An utterance's end is the first frame after it."""

    type: Literal["utterance_start", "utterance_end", "environment"]
    frame: int
    environment: str | None = None


@dataclass(frozen=True, slots=True)
class EchoReport:
    """What the echo canceller knows now."""

    delay_ms: float | None  # from the reference to its echo; None until an echo is found
    removed_db: float


class Frames:
    """Consecutive frames of one stream.

    `features` is float32 (frames, dim) and the caller's to keep. `start` is the index of its
    first row in the stream. The properties give one value per row, and cost nothing until read.
    `with_probability` says that `marks` has one more column, the last, for `speech_probability`.

    `audio` is None unless the option `audio` is set. Then it is the next stretch of the audio that
    the features are made from, and `audio_start` is the index of its first sample in the stream.
    Audio leaves as soon as it is ready, and does not wait for its rows: there may be audio and no
    rows, or rows and no audio.
    """

    __slots__ = (
        "_closes_utterance",
        "_environments",
        "_marks",
        "_with_probability",
        "audio",
        "audio_start",
        "features",
        "start",
    )

    def __init__(
        self,
        features: NDArray[np.float32],
        start: int,
        marks: NDArray[np.float32],
        environments: tuple[str, ...] = (),
        closes_utterance: bool = False,
        with_probability: bool = False,
        audio: NDArray[np.float32] | None = None,
        audio_start: int = 0,
    ) -> None:
        self.audio = audio
        self.audio_start = audio_start
        self.features = features
        self.start = start
        self._marks = marks  # may have spare rows
        self._environments = environments
        self._closes_utterance = closes_utterance
        self._with_probability = with_probability

    def __len__(self) -> int:
        return len(self.features)

    def __bool__(self) -> bool:
        """Whether there is anything here: rows or audio."""
        return len(self.features) > 0 or (self.audio is not None and len(self.audio) > 0)

    def __getitem__(self, rows: slice) -> "Frames":
        """A run of these frames, such as `frames[10:]`, sharing their memory.

        Audio does not belong to single rows, so a run that leaves out any row has None for it.
        """
        first, stop, step = rows.indices(len(self))
        if step != 1:
            raise ValueError("frames are consecutive, so a slice of them takes no step")
        return Frames(
            self.features[first:stop],
            self.start + first,
            self._marks[first:stop],
            self._environments,
            self._closes_utterance and stop == len(self),
            self._with_probability,
            self.audio if stop - first == len(self) else None,
            self.audio_start,
        )

    def __repr__(self) -> str:
        return f"Frames(start={self.start}, shape={self.features.shape})"

    @property
    def marks(self) -> NDArray[np.float32]:
        """The flags, environment and levels in one array, for code that stores or sends them."""
        return self._marks[: len(self.features), : -1 if self._with_probability else None]

    def full_marks(self) -> NDArray[np.float32]:
        """Each row's `marks` and then its `speech_probability`."""
        if not self._with_probability:
            return np.column_stack([self.marks, self.speech_probability])
        rows = len(self.features)
        return self._marks if len(self._marks) == rows else self._marks[:rows]

    def listed_marks(self) -> list[list[float]]:
        """The same as Python's own numbers."""
        rows: list[list[float]] = self.full_marks().tolist()
        return rows

    @property
    def speech(self) -> NDArray[np.bool_]:
        """Whether the frame lies inside an utterance."""
        return self._has(SPEECH)

    @property
    def speech_probability(self) -> NDArray[np.float32]:
        """From 0 to 1, before any smoothing into utterances.

        Frames that were given none, such as an older server's, have 1 inside an utterance.
        """
        if self._with_probability:
            return self._marks[: len(self.features), -1]
        return self.speech.astype(np.float32)

    @property
    def clipped(self) -> NDArray[np.bool_]:
        return self._has(CLIPPED)

    @property
    def lost(self) -> NDArray[np.bool_]:
        """Whether audio was lost just before the frame."""
        return self._has(LOST)

    @property
    def muted(self) -> NDArray[np.bool_]:
        return self._has(MUTED)

    @property
    def snr_db(self) -> NDArray[np.float32]:
        """The height above the noise floor, averaged in dB over the speech band."""
        return self.marks[:, SNR_DB]

    @property
    def level_db(self) -> NDArray[np.float32]:
        """The RMS level in dB relative to full scale."""
        return self.marks[:, LEVEL_DB]

    @property
    def floor_db(self) -> NDArray[np.float32]:
        """The level of the background, on the same scale."""
        return self.marks[:, FLOOR_DB]

    @property
    def environment(self) -> NDArray[np.uint8]:
        """An index into the front end's `environments`, or 255 for none."""
        return self.marks[:, ENVIRONMENT].astype(np.uint8)

    @property
    def events(self) -> list[Event]:
        """Utterance starts and ends, and changes of environment, in the order they became known.

        A split by `max_speech_ms` is an end and a start at one frame, which may lie before `start`.
        """
        events = []
        for row, value in enumerate(self._marks[: len(self.features), FLAGS].tolist()):
            if value < SPEECH_CHANGED:
                continue
            flags, frame = int(value), self.start + row
            if flags & SPEECH_CHANGED:
                events.append(
                    Event("utterance_start" if flags & SPEECH else "utterance_end", frame)
                )
            if since_cut := flags >> SPLIT_SHIFT:
                cut = frame + 1 - since_cut
                events += [Event("utterance_end", cut), Event("utterance_start", cut)]
            if flags & ENVIRONMENT_CHANGED:
                name = self._environments[int(self._marks[row, ENVIRONMENT])]
                events.append(Event("environment", frame, name))
        if self._closes_utterance:
            events.append(Event("utterance_end", self.start + len(self)))
        return events

    def _has(self, flag: int) -> NDArray[np.bool_]:
        return (self.marks[:, FLAGS].astype(np.int32) & flag).astype(np.bool_)


def joined(parts: Sequence[Frames]) -> Frames:
    """Consecutive pieces of one stream as one. Of the ends that flushes made, the last is kept."""
    last = parts[-1]
    audio = [part.audio for part in parts if part.audio is not None]
    return Frames(
        np.concatenate([part.features for part in parts]),
        parts[0].start,
        np.concatenate([part.full_marks() for part in parts]),
        last._environments,
        last._closes_utterance,
        with_probability=True,
        audio=np.concatenate(audio) if len(audio) == len(parts) else None,
        audio_start=parts[0].audio_start,
    )
