"""From what a user sends to the bytes of a stream. No sockets."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamfe.audio.pcm import SAMPLE_BYTES, PcmDecoder
from streamfe.errors import AudioError

Audio = bytes | bytearray | memoryview | NDArray[Any]

_SILENT_BYTE = {"mulaw": 0xFF, "alaw": 0xD5}
_LOUDEST_FLOAT = 16.0  # that a front end takes


class Encoder:
    """Gives only whole samples, so that a snapshot never leaves half of one on the server.

    With `adds_reference`, the reference travels as one more channel, after the microphone's.
    `stride` is the bytes of one sample of all the channels that travel.
    """

    def __init__(self, encoding: str, channels: int, adds_reference: bool) -> None:
        self.stride = PcmDecoder(encoding, channels + adds_reference).stride
        self.partial = b""  # the start of a sample that is not yet whole
        self._encoding, self._channels, self._adds_reference = encoding, channels, adds_reference
        self._sample_bytes = SAMPLE_BYTES[encoding]

    def encode(self, audio: Audio, reference: Audio | None = None) -> bytes:
        """What is refused changes nothing."""
        data = self.partial + self._to_bytes(audio, self._channels)
        width = self._sample_bytes * self._channels
        count, spare = divmod(len(data), width)
        if reference is None:
            silence = bytes([_SILENT_BYTE.get(self._encoding, 0)])
            played = silence * (count * self._sample_bytes * self._adds_reference)
        elif self.partial or spare:
            raise AudioError("with a reference, the audio must be cut between whole samples")
        else:
            played = self._checked_reference(reference, count)
        data, self.partial = data[: count * width], data[count * width :]
        if not (self._adds_reference and count):
            return data
        columns = [np.frombuffer(part, np.uint8).reshape(count, -1) for part in (data, played)]
        return np.hstack(columns).tobytes()

    def _checked_reference(self, reference: Audio, count: int) -> bytes:
        if not self._adds_reference:
            raise AudioError(
                'a reference needs a stream that was opened with echo="cancel", and without '
                "reference_channel"
            )
        try:
            played = self._to_bytes(_mixed_down(reference), channels=1)
        except AudioError as error:
            raise AudioError(f"the reference is refused: {error}") from None
        if len(played) != count * self._sample_bytes:
            raise AudioError(
                f"the reference has {len(played) / self._sample_bytes:.10g} samples and the audio "
                f"{count}: give what was played over the same time, at the same rate"
            )
        is_float = self._encoding == "f32le"
        if is_float and not (np.abs(np.frombuffer(played, "<f4")) <= _LOUDEST_FLOAT).all():
            raise AudioError("the reference holds NaN, infinity or floats far outside [-1, 1]")
        return played

    def _to_bytes(self, audio: Audio, channels: int) -> bytes:
        if isinstance(audio, bytes | bytearray | memoryview):
            return bytes(audio)
        if not isinstance(audio, np.ndarray):
            raise AudioError(f"audio is bytes or an array, not {type(audio).__name__}")
        if audio.shape[1:] != (channels,) and (audio.ndim, channels) != (1, 1):
            raise AudioError(
                f"with channels={channels}, an array is (samples, {channels}), not {audio.shape}"
            )
        is_int16 = audio.dtype.kind == "i" and audio.dtype.itemsize == 2
        if self._encoding == "s16le" and is_int16:
            return audio.astype("<i2", copy=False).tobytes()
        if self._encoding == "f32le" and (is_int16 or audio.dtype.kind == "f"):
            return (audio / np.float32(32768) if is_int16 else audio).astype("<f4").tobytes()
        raise AudioError(
            f"cannot send {audio.dtype} samples as {self._encoding}: int16 arrays go with "
            'encoding="s16le", floats in [-1, 1] with encoding="f32le", and the rest as bytes'
        )


def _mixed_down(audio: Audio) -> Audio:
    """The mean of the channels, in the type that they have."""
    if not isinstance(audio, np.ndarray) or audio.dtype.kind not in "if":
        return audio
    if audio.ndim != 2 or not audio.shape[1]:
        return audio
    mean: NDArray[Any] = audio.mean(axis=1)
    return (np.rint(mean) if audio.dtype.kind == "i" else mean).astype(audio.dtype)
