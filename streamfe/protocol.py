"""Version 1 of the wire protocol, as both ends need it. docs/protocol.md is its description.

Binary messages are audio one way and frames the other. Text messages are JSON with a `type`.
"""

import json
import struct
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamfe.errors import StreamfeError
from streamfe.frames import (
    CLIPPED,
    ENVIRONMENT,
    FLAGS,
    LEVEL_DB,
    LOST,
    MARKS,
    MUTED,
    SNR_DB,
    SPEECH,
    SPEECH_CHANGED,
    Frames,
)

VERSION = 1
DTYPES = ("float32", "float16")  # a frames message names one by its index
SUBPROTOCOL = "streamfe"
FULL_FLAGS = "streamfe.full-flags"  # the subprotocol that asks for all eight bits of a row's flags
WITH_AUDIO = "streamfe.audio"  # the one that asks for those, and for the audio of `audio=true`
AUDIO_STOPPED = "audio_stopped"
MARK_BYTES = 4  # after the features, for each row: flags, environment, SNR and level
TO_BASIC_FLAGS = bytes(flags & (SPEECH | CLIPPED | LOST) for flags in range(256))

_HEADER = struct.Struct("<BBHIQ")  # version, dtype, dim, rows, index of the first row
_AUDIO_VERSION = 2  # of a frames message that goes on with audio
_AUDIO_HEADER = struct.Struct("<Q")  # the index of the first sample
_S16, _S16_SCALE = np.dtype("<i2"), 32768
_WIRE_FLAGS = SPEECH | CLIPPED | LOST | MUTED
_PROBABILITY_SHIFT, _PROBABILITY_STEPS = 4, 15  # it takes the upper half of the flags
_WIRE_DTYPES = _FLOAT32, _FLOAT16 = np.dtype("<f4"), np.dtype("<f2")
_FLOAT16_MAX = float(np.finfo(np.float16).max)


class Refusal(NamedTuple):
    """How an error ends a WebSocket, and how it answers an HTTP request."""

    close_code: int
    status: int


TRY_AGAIN_LATER = 1013
ERRORS = {
    "bad_option": Refusal(1008, 400),
    "bad_model": Refusal(1008, 400),
    "bad_audio": Refusal(1007, 400),
    "bad_message": Refusal(1007, 400),
    "bad_snapshot": Refusal(1007, 400),
    "wrong_fingerprint": Refusal(1008, 409),
    "unauthorized": Refusal(1008, 401),
    "forbidden": Refusal(1008, 403),
    "name_in_use": Refusal(1008, 409),
    "no_such_stream": Refusal(1008, 404),
    "needs_redis": Refusal(1008, 501),
    "too_large": Refusal(1009, 413),
    "too_long": Refusal(1009, 413),
    "idle_timeout": Refusal(1008, 408),
    "too_many_streams": Refusal(TRY_AGAIN_LATER, 503),
    "too_many_subscribers": Refusal(TRY_AGAIN_LATER, 503),
    "too_many_uploads": Refusal(TRY_AGAIN_LATER, 503),
    "draining": Refusal(TRY_AGAIN_LATER, 503),
    "redis_unavailable": Refusal(TRY_AGAIN_LATER, 503),
    "internal": Refusal(1011, 500),
}


class ServiceError(StreamfeError):
    """Something that went wrong between a client and a server. `code` says what."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code = code

    def __str__(self) -> str:
        return str(self.args[1])


class Pcm(NamedTuple):
    """A stretch of a stream's audio, as it travels: 16-bit samples, from the index `start` on."""

    start: int
    data: bytes

    @classmethod
    def of(cls, audio: NDArray[np.float32], start: int) -> "Pcm":
        steps = np.rint(audio * _S16_SCALE).clip(-_S16_SCALE, _S16_SCALE - 1)
        return cls(start, steps.astype(_S16).tobytes())

    @classmethod
    def decode(cls, encoded: bytes) -> "Pcm":
        return cls(_AUDIO_HEADER.unpack_from(encoded)[0], encoded[_AUDIO_HEADER.size :])

    def encode(self) -> bytes:
        return _AUDIO_HEADER.pack(self.start) + self.data

    @property
    def samples(self) -> int:
        return len(self.data) // _S16.itemsize

    @property
    def end(self) -> int:
        return self.start + self.samples

    def since(self, sample: int) -> "Pcm":
        if sample <= self.start:
            return self
        return Pcm(sample, self.data[_S16.itemsize * (sample - self.start) :])

    def floats(self) -> NDArray[np.float32]:
        return np.frombuffer(self.data, _S16).astype(np.float32) / np.float32(_S16_SCALE)


def encode_text(kind: str, /, **fields: object) -> str:
    return json.dumps({"type": kind, **fields}, separators=(",", ":"))


def decode_text(message: str) -> dict[str, Any]:
    try:
        fields = json.loads(message)
    except (ValueError, RecursionError):
        fields = None
    if not isinstance(fields, dict) or not isinstance(fields.get("type"), str):
        raise ServiceError(
            "bad_message",
            'a text message must be JSON with a type, such as {"type": "end"}; '
            "audio goes in binary messages",
        )
    return fields


def encode_rows(features: NDArray[np.float32], dtype: str) -> bytes:
    if dtype == "float16":
        return features.clip(-_FLOAT16_MAX, _FLOAT16_MAX).astype(_FLOAT16).tobytes()
    return (features if features.dtype is _FLOAT32 else features.astype(_FLOAT32)).tobytes()


def write_marks(marks: Any, out: Any) -> bool:
    """Fill the end of a frames message from rows of `full_marks`, and say if they have events.

    The server runs this compiled, on arrays. Here it runs on lists, so that clients need no numba.
    """
    has_events = False
    for i in range(len(marks)):
        row = marks[i]
        flags, steps = int(row[FLAGS]), round(_PROBABILITY_STEPS * row[-1])
        out[MARK_BYTES * i] = flags & _WIRE_FLAGS | steps << _PROBABILITY_SHIFT
        out[MARK_BYTES * i + 1] = int(row[ENVIRONMENT])
        out[MARK_BYTES * i + 2] = max(-128, min(round(row[SNR_DB]), 127)) & 255
        out[MARK_BYTES * i + 3] = max(-128, min(round(row[LEVEL_DB]), 127)) & 255
        has_events |= flags >= SPEECH_CHANGED
    return has_events


def frames_message(frames: Frames, dtype: str, marks: bytes | bytearray) -> bytes:
    """`marks` is what `write_marks` made."""
    features = frames.features
    rows, dim = features.shape
    header = _HEADER.pack(VERSION, DTYPES.index(dtype), dim, rows, frames.start)
    return header + encode_rows(features, dtype) + marks


def encode_frames(frames: Frames, dtype: str = "float32") -> bytes:
    """A frames message with full flags, and no audio."""
    marks = bytearray(MARK_BYTES * len(frames))
    write_marks(frames.listed_marks(), marks)
    return frames_message(frames, dtype, marks)


def no_rows(dtype: str, dim: int, start: int) -> bytes:
    """An empty frames message, to carry audio that completes no row."""
    return _HEADER.pack(VERSION, DTYPES.index(dtype), dim, 0, start)


def with_audio(message: bytes, audio: Pcm) -> bytes:
    return b"%c%b%b" % (_AUDIO_VERSION, message[1:], audio.encode())


def without_audio(message: bytes) -> bytes | None:
    """A frames message for a client that has not asked for audio. None if it has no rows."""
    if message[0] != _AUDIO_VERSION:
        return message
    *_, rows, _, end = _read_header(message)
    return b"%c%b" % (VERSION, message[1:end]) if rows else None


def decode_frames(message: bytes, with_probability: bool = False) -> Frames:
    """The frames of a binary message. Events travel as text, so these frames have none.

    `with_probability` is what `ready` gave as `speech_probability`.
    """
    index, dim, rows, start, end = _read_header(message)
    features = np.frombuffer(message, _WIRE_DTYPES[index], rows * dim, _HEADER.size)
    tail = np.frombuffer(message[end - MARK_BYTES * rows : end], np.uint8).reshape(rows, MARK_BYTES)
    marks = np.empty((rows, MARKS + with_probability), np.float32)
    marks[:, FLAGS] = tail[:, 0] & _WIRE_FLAGS
    marks[:, ENVIRONMENT] = tail[:, 1]
    marks[:, SNR_DB : LEVEL_DB + 1] = tail[:, 2:].view(np.int8)
    marks[:, LEVEL_DB + 1 :] = np.nan  # the noise floor does not travel
    if with_probability:
        marks[:, -1] = (tail[:, 0] >> _PROBABILITY_SHIFT) / _PROBABILITY_STEPS
    features = features.reshape(rows, dim).astype(np.float32)
    frames = Frames(features, start, marks, with_probability=with_probability)
    if message[0] == _AUDIO_VERSION:
        audio = Pcm.decode(message[end:])
        frames.audio, frames.audio_start = audio.floats(), audio.start
    return frames


def drop_rows(message: bytes, count: int) -> bytes:
    """A frames message without its first `count` rows."""
    rest = decode_frames(message, with_probability=True)[count:]
    return encode_frames(rest, DTYPES[_read_header(message)[0]])


def with_basic_flags(message: bytes | str) -> bytes | str:
    """A message for a client that has not asked for full flags."""
    if isinstance(message, str):
        return message
    first = len(message) - MARK_BYTES * _HEADER.unpack_from(message)[3]
    basic = bytearray(message)
    basic[first::MARK_BYTES] = message[first::MARK_BYTES].translate(TO_BASIC_FLAGS)
    return bytes(basic)


def pause_flags(config: Mapping[str, Any]) -> bytes:
    """Every value of full flags whose probability is too low to count as speech."""
    return bytes(range(_fewest_speech_steps(config) << _PROBABILITY_SHIFT))


class TimedEvents:
    """Ends an utterance when its audio stops, and keeps starts and ends alternating afterwards.

    The front end knows nothing of the stop, so its own utterance is still open when audio comes
    again. If the speech goes on, a new utterance starts. If not, the front end's end is withheld.
    Every receiver needs one of these, since a replay does not stop where the original did.
    """

    _SHORTEST_SPEECH_S = 0.1
    _MOST_HELD_FRAMES = 50

    def __init__(self, ready: Mapping[str, Any]) -> None:
        self.speaking: bool | None = False  # as the receiver has been told; None if not known
        self.interrupted = False  # the receiver's utterance has ended, and the front end's has not
        self._speech_steps = _fewest_speech_steps(ready["config"])
        # Frames that were held back at the stop are not enough to start an utterance again.
        held = min(ready["lookahead_frames"], self._MOST_HELD_FRAMES)
        self._needed = held + round(self._SHORTEST_SPEECH_S * ready["frame_rate"])
        self._run = 0

    def admits(self, kind: str) -> bool:
        """Whether to pass on a text message. `audio_stopped` passes as an `utterance_end`."""
        if kind == AUDIO_STOPPED:
            if not self.speaking:
                return False
            self.speaking, self.interrupted, self._run = False, True, 0
        elif kind in ("utterance_start", "utterance_end", "reset", "restored"):
            already_ended = self.interrupted and kind == "utterance_end"
            self.speaking = None if kind == "restored" else kind == "utterance_start"
            self.interrupted = False
            return not already_ended
        return True

    def restart(self, message: bytes) -> int | None:
        """While `interrupted`: the frame at which a new utterance starts, if a message shows one.

        It is a frames message with full flags. After a stall this runs for every stream at once,
        so the features are not decoded.
        """
        *_, rows, start = _HEADER.unpack_from(message)
        for row, flags in enumerate(message[len(message) - MARK_BYTES * rows :: MARK_BYTES]):
            if not flags & SPEECH:
                break
            self._run = self._run + 1 if flags >> _PROBABILITY_SHIFT >= self._speech_steps else 0
            if self._run >= self._needed:
                self.speaking, self.interrupted = True, False
                return int(start + row + 1 - self._run)
        return None


def _fewest_speech_steps(config: Mapping[str, Any]) -> int:
    return round(_PROBABILITY_STEPS * float(config.get("speech_threshold", 0.5)))


def _read_header(message: bytes) -> tuple[int, int, int, int, int]:
    """The dtype's index, dim, rows, the first row's index, and where the rows' marks end."""
    if len(message) >= _HEADER.size:
        version, index, dim, rows, start = _HEADER.unpack_from(message)
        if index < len(DTYPES):
            end = _HEADER.size + rows * (dim * _WIRE_DTYPES[index].itemsize + MARK_BYTES)
            audio_bytes = len(message) - end - _AUDIO_HEADER.size
            has_audio = version == _AUDIO_VERSION and audio_bytes >= 0 and audio_bytes % 2 == 0
            if has_audio or (version == VERSION and len(message) == end):
                return index, dim, rows, start, end
    raise ServiceError("bad_message", "a binary message is not frames of version 1 or 2")
