"""A live WebM, Ogg or fragmented MP4 stream, cut into whole elements, pages or boxes.

Decoders skip damage without a word, and believe any size that they are told. So each unit is
checked here before a decoder sees it.
"""

import io
import struct
import zlib
from collections.abc import Callable, Iterator

from streamfe.audio.containers import mp4
from streamfe.audio.containers.chunks import CHUNK_NAME
from streamfe.audio.containers.scan import Scan
from streamfe.audio.report import Report

MAX_UNIT_BYTES = 8 << 20

Read = Callable[[int], bytes]  # gives fewer bytes than asked for only at the end of the stream

EBML_HEADER = b"\x1a\x45\xdf\xa3"
_ENTERED = {bytes.fromhex(name) for name in ("18538067", "1f43b675")}  # Segment and Cluster
# What else a Segment or a Cluster may hold (RFC 9559, section 5).
_ELEMENTS = {
    bytes.fromhex(name)
    for name in (
        *("114d9b74", "1549a966", "1654ae6b", "1c53bb6b", "1254c367", "1043a770", "1941a469"),
        *("ec", "bf", "e7", "a3", "a0", "a7", "ab", "5854"),
    )
}
OGG_HEADER = struct.Struct("<5sBqIIIB")  # mark, flags, granule, serial, number, checksum, segments
OGG_FIRST, OGG_LAST = 2, 4
_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


def webm_elements(read: Read, report: Report) -> Iterator[bytes]:
    def number() -> bytes:
        """Its first set bit gives its length."""
        return (first := read(1)) and first + read(8 - max(first[0].bit_length(), 1))

    allowed = {EBML_HEADER}
    while name := number():
        if not (size := number()) or len(size) < 9 - size[0].bit_length() <= 8:
            return report.broken_off()
        if name == EBML_HEADER and name not in allowed:
            raise report.error("starts again with a new header: open a stream for each recording")
        if name not in allowed:
            raise report.error("is damaged: it holds bytes that are no part of WebM")
        allowed = _ENTERED | _ELEMENTS
        length = 0 if name in _ENTERED else int.from_bytes(size) & (1 << 7 * len(size)) - 1
        yield name + size + _body(read, length, report)
    return None


def mp4_boxes(read: Read, report: Report) -> Iterator[bytes]:
    packets, is_fragmented = 0, False
    while head := read(8):
        head += read(8) if head.startswith(b"\0\0\0\x01") else b""
        if len(head) not in (8, 16):
            return report.broken_off()
        size, name = int.from_bytes(head[8:] or head[:4]), head[4:8]
        if size < len(head) or not CHUNK_NAME.match(name):
            raise report.error("is damaged: it holds bytes that are no part of MP4")
        is_fragmented |= name == b"moof"
        if name == b"mdat" and not is_fragmented:
            raise report.error("is an MP4 that is not fragmented: upload it to /v1/extract")
        box = head + _body(read, size - len(head), report)
        if name != b"mdat":
            packets = mp4.count_packets(Scan(io.BytesIO(box), report), 0, len(box), packets)
        yield box
    return None


def ogg_pages(read: Read, report: Report) -> Iterator[bytes]:
    """The pages of one link of a chain."""
    expected = None
    while head := read(OGG_HEADER.size):
        if not b"OggS\0".startswith(head[:5]):
            raise report.error("is damaged: it holds bytes that are no part of Ogg")
        table = read(head[-1]) if len(head) == OGG_HEADER.size else b""
        page = head + table + read(sum(table))
        if len(page) < OGG_HEADER.size + head[-1] + sum(table):
            return report.broken_off()
        _, flags, _, serial, number, *_ = OGG_HEADER.unpack(head)
        if page != with_ogg_checksum(page):
            raise report.error("is damaged: the checksum of an Ogg page is wrong")
        if (serial, number) != expected and (expected or not flags & OGG_FIRST):
            raise report.error("lacks an Ogg page, or holds several tracks: send one, whole")
        yield page
        if flags & OGG_LAST:
            break
        expected = serial, number + 1
    return None


def with_ogg_checksum(page: bytes) -> bytes:
    """Ogg's CRC (RFC 3533) is zlib's with its bits in the other order, and not inverted."""
    blank = (page[:22] + bytes(4) + page[26:]).translate(_REVERSED_BITS)
    checksum = zlib.crc32(blank, 0xFFFFFFFF) ^ 0xFFFFFFFF
    return page[:22] + checksum.to_bytes(4).translate(_REVERSED_BITS) + page[26:]


def _body(read: Read, length: int, report: Report) -> bytes:
    if length > MAX_UNIT_BYTES:
        raise report.error(f"is damaged, or has a part of over {MAX_UNIT_BYTES >> 20} MiB")
    if len(body := read(length)) < length:
        report.broken_off()
    return body
