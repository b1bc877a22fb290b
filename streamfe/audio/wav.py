"""The header of a WAV file, read front to back so that a pipe will do.

Plain WAV is read without a library, because libsndfile stops at a pipe's
placeholder length and misreads 24-bit samples that are stored in four bytes.
"""

import struct
from collections.abc import Callable
from dataclasses import dataclass

from streamfe.audio.pcm import SAMPLE_BYTES
from streamfe.audio.surround import Speakers, speakers_of_mask

_EXTENSIBLE = 0xFFFE
_ENCODINGS = {  # by format tag and bytes per sample
    (1, 2): "s16le",
    (1, 3): "s24le",
    (1, 4): "s32le",
    (3, 4): "f32le",
    (6, 1): "alaw",
    (7, 1): "mulaw",
}
_MAX_HEADER_BYTES = 1 << 24


@dataclass(frozen=True, slots=True)
class PcmLayout:
    """How samples lie in a stream of bytes. `size` is None if they run to its end."""

    sample_rate: int
    encoding: str = "s16le"
    channels: int = 1
    size: int | None = None
    padded_24_bit: bool = False
    speakers: Speakers = ()

    @property
    def frame_bytes(self) -> int:
        """The bytes of one sample of all channels."""
        return SAMPLE_BYTES[self.encoding] * self.channels


def is_placeholder(size: int) -> bool:
    """Whether this is a length that ffmpeg, sox or arecord write when they cannot know it."""
    return size >= 0xFFFF_FF00 or 0x7F00_0000 <= size <= 0x8000_0100


def read_header(read: Callable[[int], bytes]) -> PcmLayout | None:
    """Consume everything before the first sample. None means that this is not plain WAV."""
    start = read(12)
    if start[:4] != b"RIFF" or start[8:] != b"WAVE":
        return None
    riff_size = int.from_bytes(start[4:8], "little")
    position, description = 12, b""
    while len(chunk := read(8)) == 8:
        name, size = struct.unpack("<4sI", chunk)
        position += 8
        if name == b"data":
            # A recorder that died leaves the header as it was before the first sample.
            unfinished = size == 0 and (riff_size <= position or is_placeholder(riff_size))
            return _layout(description, None if unfinished or is_placeholder(size) else size)
        position += size + size % 2
        if position > _MAX_HEADER_BYTES:
            break
        body = read(size + size % 2)
        if name == b"fmt ":
            description = body
    return None


def _layout(description: bytes, size: int | None) -> PcmLayout | None:
    if len(description) < 16:
        return None
    tag, channels, sample_rate, _, frame_bytes, bits = struct.unpack_from("<HHIIHH", description)
    if not channels or frame_bytes % channels:
        return None
    width = frame_bytes // channels
    if -(-bits // 8) != width and (bits, width) != (24, 4):
        return None
    mask = 0
    if tag == _EXTENSIBLE and len(description) >= 26:
        bits, mask, tag = struct.unpack_from("<HIH", description, 18)
    if (tag, width) not in _ENCODINGS:
        return None
    padded = (tag, bits, width) == (1, 24, 4)
    speakers = speakers_of_mask(mask, channels)
    return PcmLayout(sample_rate, _ENCODINGS[tag, width], channels, size, padded, speakers)
