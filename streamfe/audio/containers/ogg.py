"""Ogg (RFC 3533): a series of pages, each with its length and a checksum."""

import struct
import zlib

from streamfe.audio.containers.scan import Extent, Scan
from streamfe.audio.containers.signatures import Format

_HEADER = struct.Struct("<5sB8xI4xIB")  # capture pattern, flags, stream, checksum, segments
_FIRST_PAGE, _LAST_PAGE = 2, 4
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


def measure(scan: Scan, format: Format, start: int) -> Extent:
    """One link of a chain: its streams all begin together, and a later beginning is the next."""
    streams: set[int] = set()
    ended: set[int] = set()
    at, ordinary, opening = start, True, True
    while len(header := scan.read(at, _HEADER.size + 255)) >= _HEADER.size:
        capture, flags, stream, checksum, segments = _HEADER.unpack_from(header)
        if capture != b"OggS\0" or (flags & _FIRST_PAGE and not opening):
            break
        size = _HEADER.size + segments + sum(header[_HEADER.size :][:segments])
        if at + size > scan.size and scan.open_ended(format, at + 1) == scan.size:
            scan.report.broken_off()
            return Extent(scan.size, ordinary)
        if _checksum(scan.read(at, size)) != checksum:
            return scan.damaged(format, at)
        opening = bool(flags & _FIRST_PAGE)
        streams.add(stream)
        ordinary &= len(streams) == 1 and not ended
        if flags & _LAST_PAGE:
            ended.add(stream)
        at += size
    if streams and streams == ended:
        return Extent(at, ordinary)
    extent = scan.interrupted(format, at)
    if extent.ordinary:
        scan.report.broken_off()
    return Extent(extent.end, ordinary and extent.ordinary)


def _checksum(page: bytes) -> int:
    """Ogg's CRC is zlib's with the bits in the other order, and without its two inversions."""
    blanked = page[:22] + bytes(4) + page[26:]
    mirrored = zlib.crc32(blanked.translate(_MIRRORED), 0xFFFF_FFFF) ^ 0xFFFF_FFFF
    return int.from_bytes(mirrored.to_bytes(4, "little").translate(_MIRRORED))
