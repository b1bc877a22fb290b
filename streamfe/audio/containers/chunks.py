"""Formats that state their sizes: as a series of chunks, or once in a header."""

import re
import struct
from collections.abc import Callable
from typing import NamedTuple

from streamfe.audio.containers.scan import Extent, Scan
from streamfe.audio.containers.signatures import WAV, Format
from streamfe.audio.wav import is_placeholder

_CHUNK_HEADER_BYTES = 24
CHUNK_NAME = re.compile(rb"[ -~\xa9]{4}")
_ASF_DATA = b"\x36\x26\xb2\x75"  # the start of the data object's GUID
_ASF_EMPTY_DATA_BYTES = 50


class Chunk(NamedTuple):
    """`size` includes the chunk's header, and is None where the writer could not know it."""

    size: int | None
    holds_audio: bool = False
    alignment: int = 1


def _named(name: bytes, size: int | None, audio: bytes, alignment: int = 1) -> Chunk | None:
    return Chunk(size, name == audio, alignment) if CHUNK_NAME.match(name) else None


def _iff(header: bytes, layout: str, audio: bytes) -> Chunk | None:
    name, size = struct.unpack_from(layout, header)
    unknown = name == audio and (size == 0 or is_placeholder(size))
    return _named(name, None if unknown else 8 + size, audio, 2)


def _w64(header: bytes) -> Chunk | None:
    name, size = struct.unpack_from("<4s12xQ", header)
    return _named(name, size if 24 < size < 1 << 62 else None, b"data", 8)


def _caf(header: bytes) -> Chunk | None:
    name, size = struct.unpack_from(">4sq", header)
    return _named(name, 12 + size if size >= 0 else None, b"data")


def _asf(header: bytes) -> Chunk | None:
    name, size = struct.unpack_from("<4s12xQ", header)
    if name == _ASF_DATA:
        return Chunk(size if size > _ASF_EMPTY_DATA_BYTES else None, holds_audio=True)
    return Chunk(size) if size >= 24 else None


def _wavpack(header: bytes) -> Chunk | None:
    name, size = struct.unpack_from("<4sI", header)
    return Chunk(8 + size, holds_audio=True) if name == b"wvpk" else None


# By demuxer: the offset of the first chunk, and how to read a chunk's header.
CHUNKED: dict[str, tuple[int, Callable[[bytes], Chunk | None]]] = {
    "wav": (12, lambda header: _iff(header, "<4sI", b"data")),
    "aiff": (12, lambda header: _iff(header, ">4sI", b"SSND")),
    "avi": (0, lambda header: _iff(header, "<4sI", b"RIFF")),
    "w64": (40, _w64),
    "caf": (8, _caf),
    "asf": (0, _asf),
    "wv": (0, _wavpack),
}


def measure(scan: Scan, format: Format, start: int) -> Extent:
    offset, read_chunk = CHUNKED[format.demuxer]
    return _walk(scan, format, start, start + offset, read_chunk)


def measure_wav(scan: Scan, format: Format, start: int) -> Extent:
    """RIFX is big-endian, and RF64 keeps the size of its audio in a chunk of its own."""
    head = scan.read(start, 36)

    def read_chunk(header: bytes) -> Chunk | None:
        chunk = _iff(header, ">4sI" if head.startswith(b"RIFX") else "<4sI", b"data")
        if chunk and chunk.holds_audio and head[12:16] == b"ds64":
            size = int.from_bytes(head[28:], "little")
            return chunk._replace(size=8 + size if size else None)
        return chunk

    return _walk(scan, format, start, start + 12, read_chunk)


def measure_avi(scan: Scan, format: Format, start: int) -> Extent:
    """FFmpeg skips damage in an AVI without a sign, so the chunks inside are followed as well."""
    extent, at = measure(scan, format, start), start
    while at + 8 <= extent.end:
        name, size = struct.unpack("<4sI", scan.read(at, 8))
        if not CHUNK_NAME.match(name):
            scan.tell_of_damage(at)
            break
        at += 12 if name in (b"RIFF", b"LIST") else 8 + size + size % 2
    return extent


def after_wav_tags(scan: Scan, start: int) -> int:
    """The end of the chunks that follow a WAV's samples, which end at `start`."""
    if scan.read(start, 1) == b"\0" and not scan.starts_file(start):  # pads an odd size
        start += 1
    return _walk(scan, WAV, start, start, CHUNKED["wav"][1], past_audio=True).end


def measure_au(scan: Scan, format: Format, start: int) -> Extent:
    offset, size = struct.unpack(">4xII", scan.read(start, 12).ljust(12, b"\xff"))
    return _sized(scan, format, start, offset + size if size and not is_placeholder(size) else None)


def measure_sphere(scan: Scan, format: Format, start: int) -> Extent:
    head = scan.read(start, 4096).partition(b"end_head")[0]
    header_bytes = re.match(rb"NIST_1A\n *(\d{1,9})", head)
    fields = dict(re.findall(rb"(\w+) -(?:i|s1) (\d{1,18})", head))
    if not header_bytes or b"sample_count" not in fields or b"embedded" in head:  # compressed
        return _sized(scan, format, start, None)
    size = int(fields[b"sample_count"]) * int(fields.get(b"channel_count", 1))
    size *= int(fields.get(b"sample_n_bytes", 1))
    return _sized(scan, format, start, int(header_bytes[1]) + size if size else None)


def _sized(scan: Scan, format: Format, start: int, size: int | None) -> Extent:
    if size is None:
        return Extent(scan.next_file_start(format, start + 1), states_length=False)
    scan.report.check_length(start + size, scan.size, "bytes")
    return Extent(min(start + size, scan.size))


def _walk(
    scan: Scan,
    format: Format,
    origin: int,
    at: int,
    read_chunk: Callable[[bytes], Chunk | None],
    *,
    past_audio: bool = False,
) -> Extent:
    """Follows the chunks from `at`, up to another file or to bytes that are no chunk."""
    while at < scan.size and not (past_audio and scan.starts_file(at)):
        header = scan.read(at, _CHUNK_HEADER_BYTES).ljust(_CHUNK_HEADER_BYTES, b"\0")
        if (chunk := read_chunk(header)) is None:
            break
        if chunk.holds_audio and past_audio and format.demuxer in ("wav", "w64", "aiff", "caf"):
            break  # decoders read only the first, so another must be reported as left over
        if chunk.size is None or at + chunk.size > scan.size:
            if chunk.holds_audio:
                return _sized(scan, format, at, chunk.size)
            break
        past_audio |= chunk.holds_audio
        at += chunk.size
        padding = -chunk.size % chunk.alignment
        if padding and scan.read(at, padding) == bytes(padding):  # some writers leave it out
            at += padding
    if not past_audio:  # the decoder may yet find some, or else it will name the fault
        return Extent(
            scan.next_file_start(format, origin + 1), suits_libsndfile=False, checked=False
        )
    return Extent(at)
