"""Reading and writing the pages of Ogg (RFC 3533)."""

import struct
import zlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

CAPTURE = b"OggS\0"
CONTINUED, FIRST, LAST = 1, 2, 4  # a page's flags
MAX_SEGMENTS = 255
FULL_SEGMENT = 255  # bytes. A shorter segment ends its packet

_HEADER = struct.Struct("<5sBqIIIB")  # capture, flags, granule, serial, number, checksum, segments
HEADER_BYTES = _HEADER.size
_CHECKSUM = slice(22, 26)
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


class Page(NamedTuple):
    flags: int
    granule: int  # the time at which its last whole packet ends, in samples
    serial: int  # of its stream
    number: int
    segments: bytes  # the size of each
    body: bytes

    @classmethod
    def parse(cls, data: bytes) -> "Page":
        _, flags, granule, serial, number, _, count = _HEADER.unpack_from(data)
        body = HEADER_BYTES + count
        return cls(flags, granule, serial, number, data[HEADER_BYTES:body], data[body:])

    def __bytes__(self) -> bytes:
        fields = self.flags, self.granule, self.serial, self.number
        data = _HEADER.pack(CAPTURE, *fields, 0, len(self.segments)) + self.segments + self.body
        return data[: _CHECKSUM.start] + _checksum(data) + data[_CHECKSUM.stop :]

    def packets(self) -> tuple[list[bytes], bytes]:
        """The packets that end here, and the start of one that does not."""
        packets, start, end = [], 0, 0
        for size in self.segments:
            end += size
            if size < FULL_SEGMENT:
                packets.append(self.body[start:end])
                start = end
        return packets, self.body[start:]


def page_bytes(head: bytes) -> int:
    """The size of a page, from its header and its table of segments."""
    count = head[HEADER_BYTES - 1]
    return HEADER_BYTES + count + sum(head[HEADER_BYTES : HEADER_BYTES + count])


def is_intact(data: bytes) -> bool:
    return data[_CHECKSUM] == _checksum(data)


def segments_of(packets: Sequence[bytes]) -> bytes:
    sizes = (divmod(len(packet), FULL_SEGMENT) for packet in packets)
    return b"".join(bytes([FULL_SEGMENT] * full + [rest]) for full, rest in sizes)


class PageWriter:
    """Numbers the pages of one stream."""

    def __init__(self, serial: int) -> None:
        self._serial, self._number = serial, 0

    def write(
        self, packets: Sequence[bytes], granule: int, *, last: bool = False
    ) -> Iterator[bytes]:
        """The packets must fit one page, unless there is only one."""
        table, body, at = segments_of(packets), b"".join(packets), 0
        for first in range(0, len(table), MAX_SEGMENTS):
            segments, ends = table[first : first + MAX_SEGMENTS], first + MAX_SEGMENTS >= len(table)
            flags = CONTINUED * (first > 0) | FIRST * (self._number == 0) | LAST * (last and ends)
            part = body[at : (at := at + sum(segments))]
            yield bytes(
                Page(flags, granule if ends else -1, self._serial, self._number, segments, part)
            )
            self._number = (self._number + 1) % (1 << 32)


def _checksum(page: bytes) -> bytes:
    """Ogg's CRC is zlib's with the bits in the other order, and without its two inversions."""
    blanked = page[: _CHECKSUM.start] + bytes(4) + page[_CHECKSUM.stop :]
    mirrored = zlib.crc32(blanked.translate(_MIRRORED), 0xFFFF_FFFF) ^ 0xFFFF_FFFF
    return mirrored.to_bytes(4).translate(_MIRRORED)
