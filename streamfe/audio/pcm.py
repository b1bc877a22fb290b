"""Raw PCM bytes to samples. The bytes may be cut anywhere, even inside a sample."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamfe.audio.channels import CHANNELS_CANCEL, CancellationWatch, Selection
from streamfe.audio.containers.signatures import HEAD_BYTES, identify
from streamfe.errors import AudioError, OptionError

MAX_CHANNELS = 64
MIN_SAMPLE_RATE, MAX_SAMPLE_RATE = 8000, 192_000
SAMPLE_BYTES = {"s16le": 2, "s24le": 3, "s32le": 4, "f32le": 4, "mulaw": 1, "alaw": 1}

_SEARCH_STEP_BYTES = 512
_JUDGED_FLOATS = 1024


def _mulaw_table() -> NDArray[np.int16]:
    """ITU-T G.711: a sign, a 3-bit segment and a 4-bit step, with every bit inverted."""
    code = np.arange(256) ^ 0xFF
    segment, step = code >> 4 & 7, code & 15
    size = ((8 * step + 132) << segment) - 132
    return np.array(np.where(code & 128, -size, size), np.int16)


def _alaw_table() -> NDArray[np.int16]:
    """The same fields with the even bits inverted, and a first segment that is linear."""
    code = np.arange(256) ^ 0x55
    segment, step = code >> 4 & 7, code & 15
    size = np.where(segment, (8 * step + 132) << segment, 16 * step + 8)
    return np.array(np.where(code & 128, size, -size), np.int16)


def _from_s32(data: bytes) -> NDArray[np.float32]:
    return np.frombuffer(data, "<i4").astype(np.float32) * np.float32(2**-31)


def _from_s24(data: bytes) -> NDArray[np.float32]:
    widened = np.zeros((len(data) // 3, 4), np.uint8)
    widened[:, 1:] = np.frombuffer(data, np.uint8).reshape(-1, 3)
    return _from_s32(widened.tobytes())


_S16, _F32, _MULAW, _ALAW = np.dtype("<i2"), np.dtype("<f4"), _mulaw_table(), _alaw_table()
_CONVERTERS: dict[str, Callable[[bytes], NDArray[Any]]] = {
    "s16le": lambda data: np.frombuffer(data, _S16),
    "s24le": _from_s24,
    "s32le": _from_s32,
    "f32le": lambda data: np.frombuffer(data, _F32),
    "mulaw": lambda data: _MULAW[np.frombuffer(data, np.uint8)],
    "alaw": lambda data: _ALAW[np.frombuffer(data, np.uint8)],
}


class PcmDecoder:
    """Decodes one stream of interleaved PCM. `stride` is the bytes of a sample of all channels.

    `channel` picks one channel, counting from 0. With a `reference_channel`, samples come in two
    columns, for `split_reference`. `take_warnings` tells of audio that decodes, but is probably not
    what its sender meant.
    """

    def __init__(
        self,
        encoding: str = "s16le",
        channels: int = 1,
        channel: int | None = None,
        reference_channel: int | None = None,
    ) -> None:
        if encoding not in SAMPLE_BYTES:
            raise OptionError(f"unknown encoding {encoding!r}: use {', '.join(SAMPLE_BYTES)}")
        if not 1 <= channels <= MAX_CHANNELS:
            raise OptionError(f"channels must be from 1 to {MAX_CHANNELS}, not {channels}")
        self._selection = Selection(channel, reference_channel)
        if problem := self._selection.problem(channels):
            raise OptionError(f"the audio {problem}")
        self.has_reference = reference_channel is not None
        self.stride = SAMPLE_BYTES[encoding] * channels
        self._convert = _CONVERTERS[encoding]
        self._channels = channels
        self.warnings: list[str] = []
        self._cancellation = CancellationWatch()
        self._may_be_floats = encoding in ("s16le", "s32le")
        self._float_warning = (
            f"the audio was declared as {encoding}, but its bytes look like 32-bit floats, which "
            "gives features of noise: set the encoding to f32le"
        )
        self.reset()

    @property
    def pending_bytes(self) -> int:
        """The bytes of an unfinished sample. At the end of a sound stream there are none."""
        return len(self._partial)

    def reset(self) -> None:
        self._opening = b""
        self._partial = b""
        self._unjudged = b""

    def take_warnings(self) -> list[str]:
        """The warnings that arose since the last call. Each arises at most once a stream."""
        warnings, self.warnings = self.warnings, []
        return warnings

    def decode(self, data: bytes) -> NDArray[Any]:
        """The samples that `data` completes, int16 or float32, as `FrontEnd.push` takes them."""
        if len(self._opening) < HEAD_BYTES:
            self._refuse_a_file(data)
        if self._may_be_floats:
            self._look_for_floats(data)
        if self._partial or len(data) % self.stride:
            data = self._partial + data
            whole = len(data) - len(data) % self.stride
            data, self._partial = data[:whole], data[whole:]
        samples = self._convert(data)
        if self._channels == 1:
            return samples
        samples = samples.reshape(-1, self._channels)
        if self._cancellation.finds_it_in(self._selection.microphones(samples)):
            self.warnings.append(CHANNELS_CANCEL)
        samples = self._selection.pick(samples)
        return np.ascontiguousarray(samples[:, 0]) if samples.shape[1] == 1 else samples

    def _refuse_a_file(self, data: bytes) -> None:
        before = len(self._opening)
        self._opening += data[: HEAD_BYTES - before]
        # Most signatures show at once. Searching for MP3 frames is too slow for each tiny message.
        is_due = (
            before < 32 or before // _SEARCH_STEP_BYTES < len(self._opening) // _SEARCH_STEP_BYTES
        )
        if is_due and (format := identify(self._opening)):
            raise AudioError(
                f"the audio starts with the header of a file ({format.name}), but raw PCM is "
                "expected here: decode it first, for example with `ffmpeg -i FILE -f s16le -`"
            )

    def _look_for_floats(self, data: bytes) -> None:
        """Judges the first stretch that is not digital silence, and then looks no more.

        Read as floats, integer samples are spread over every exponent, and few are near [-1, 1].
        """
        self._unjudged += data
        if len(self._unjudged) < 4 * _JUDGED_FLOATS:
            return
        words = np.frombuffer(self._unjudged, "<u4", len(self._unjudged) // 4)
        sounding = words[words << 1 != 0]
        if len(sounding) < _JUDGED_FLOATS:
            self._unjudged = sounding.tobytes() + self._unjudged[words.nbytes :]
            return
        self._may_be_floats, self._unjudged = False, b""
        exponents = (sounding >> 23 & 0xFF).astype(int) - 127
        both_signs = 0 < np.count_nonzero(sounding >> 31) < len(sounding)
        if both_signs and np.mean((exponents > -32) & (exponents < 4)) > 0.98:
            self.warnings.append(self._float_warning)
