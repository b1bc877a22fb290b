"""Raw PCM bytes to samples. The bytes may be cut anywhere, even inside a sample."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamfe.errors import AudioError, OptionError

MAX_CHANNELS = 64
SAMPLE_BYTES = {"s16le": 2, "s24le": 3, "s32le": 4, "f32le": 4, "mulaw": 1, "alaw": 1}

_HEADER_BYTES = 12
_HEADERS = {
    "WAV": rb"(RIFF|RIFX|RF64)....WAVE",
    "Ogg": rb"OggS\0",
    "WebM": rb"\x1a\x45\xdf\xa3",
    "FLAC": rb"fLaC",
    "MP3": rb"ID3[\2-\4]\0",
    "MP4": rb"\0\0..ftyp",
    "AIFF": rb"FORM....AIF[FC]",
    "SPHERE": rb"NIST_1A\n",
}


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
    """Decodes one stream of interleaved PCM. `stride` is the bytes of a sample of all channels."""

    def __init__(self, encoding: str = "s16le", channels: int = 1) -> None:
        if encoding not in SAMPLE_BYTES:
            raise OptionError(f"unknown encoding {encoding!r}: use {', '.join(SAMPLE_BYTES)}")
        if not 1 <= channels <= MAX_CHANNELS:
            raise OptionError(f"channels must be from 1 to {MAX_CHANNELS}, not {channels}")
        self.stride = SAMPLE_BYTES[encoding] * channels
        self._convert = _CONVERTERS[encoding]
        self._channels = channels
        self.reset()

    @property
    def pending_bytes(self) -> int:
        """The bytes of an unfinished sample. At the end of a sound stream there are none."""
        return len(self._partial)

    def reset(self) -> None:
        self._opening = b""
        self._partial = b""

    def decode(self, data: bytes) -> NDArray[Any]:
        """The samples that `data` completes, int16 or float32, as `FrontEnd.push` takes them."""
        if len(self._opening) < _HEADER_BYTES:
            self._refuse_a_file(data)
        if self._partial or len(data) % self.stride:
            data = self._partial + data
            whole = len(data) - len(data) % self.stride
            data, self._partial = data[:whole], data[whole:]
        samples = self._convert(data)
        return samples if self._channels == 1 else samples.reshape(-1, self._channels)

    def _refuse_a_file(self, data: bytes) -> None:
        self._opening += data[: _HEADER_BYTES - len(self._opening)]
        for kind, header in _HEADERS.items():
            if re.match(header, self._opening, re.DOTALL):
                raise AudioError(
                    f"the audio starts with the header of a file ({kind}), but raw PCM is expected "
                    "here: decode it first, for example with `ffmpeg -i FILE -f s16le -`"
                )
