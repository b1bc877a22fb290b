"""A live WebM, Ogg or fragmented MP4 stream, cut into whole elements, pages or boxes.

Decoders skip damage without a word, and believe any size that they are told. So each unit is
checked here before a decoder sees it.
"""

import io
from collections.abc import Callable, Iterator

from streamfe.audio.clock import Repeats
from streamfe.audio.containers import mp4, ogg_pages
from streamfe.audio.containers.chunks import CHUNK_NAME
from streamfe.audio.containers.ogg_pages import FIRST, HEADER_BYTES, LAST, Page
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
_STARTS_AGAIN = "starts again with a new header: open a stream for each recording"


def webm_elements(read: Read, report: Report) -> Iterator[bytes]:
    def number() -> bytes:
        """Its first set bit gives its length."""
        return (first := read(1)) and first + read(8 - max(first[0].bit_length(), 1))

    allowed = {EBML_HEADER}
    while name := number():
        if not (size := number()) or len(size) < 9 - size[0].bit_length() <= 8:
            return report.broken_off()
        if name == EBML_HEADER and name not in allowed:
            raise report.error(_STARTS_AGAIN)
        if name not in allowed:
            raise report.error("is damaged: it holds bytes that are no part of WebM")
        allowed = _ENTERED | _ELEMENTS
        length = 0 if name in _ENTERED else int.from_bytes(size) & (1 << 7 * len(size)) - 1
        yield name + size + _body(read, length, report)
    return None


def mp4_boxes(read: Read, report: Report) -> Iterator[bytes]:
    packets, has_header, is_fragmented = 0, False, False
    while head := read(8):
        head += read(8) if head.startswith(b"\0\0\0\x01") else b""
        if len(head) not in (8, 16):
            return report.broken_off()
        size, name = int.from_bytes(head[8:] or head[:4]), head[4:8]
        if size < len(head) or not CHUNK_NAME.match(name):
            raise report.error("is damaged: it holds bytes that are no part of MP4")
        if has_header and name in (b"ftyp", b"moov"):
            raise report.error(_STARTS_AGAIN)
        has_header |= name == b"moov"
        is_fragmented |= name == b"moof"
        if name == b"mdat" and not is_fragmented:
            raise report.error("is an MP4 that is not fragmented: upload it to /v1/extract")
        box = head + _body(read, size - len(head), report)
        if name != b"mdat":
            packets = mp4.count_packets(Scan(io.BytesIO(box), report), 0, len(box), packets)
        yield box
    return None


def ogg_stream(read: Read, report: Report) -> Iterator[Page]:
    """The pages of one track, which may be a chain of links. A page that comes twice is dropped."""
    serial, has_ended, repeats = None, True, Repeats(report)
    while data := read(HEADER_BYTES):
        if not ogg_pages.CAPTURE.startswith(data[: len(ogg_pages.CAPTURE)]):
            raise report.error("is damaged: it holds bytes that are no part of Ogg")
        if len(data) < HEADER_BYTES:
            return report.broken_off()
        data += read(data[-1])
        data += read(ogg_pages.page_bytes(data) - len(data))
        if len(data) < ogg_pages.page_bytes(data):
            return report.broken_off()
        if not ogg_pages.is_intact(data):
            raise report.error("is damaged: the checksum of an Ogg page is wrong")
        page = Page.parse(data)
        if begins_link := has_ended and page.flags & FIRST:
            serial, has_ended, repeats = page.serial, False, Repeats(report)
        if repeats.has_seen(page.number, data):
            continue
        if page.serial != serial or (page.flags & FIRST and not begins_link):
            raise report.error(
                "lacks its first Ogg page, starts again or holds several tracks: send one track, "
                "from its start"
            )
        has_ended |= bool(page.flags & LAST)
        yield page
    return None


def _body(read: Read, length: int, report: Report) -> bytes:
    if length > MAX_UNIT_BYTES:
        raise report.error(f"is damaged, or has a part of over {MAX_UNIT_BYTES >> 20} MiB")
    if len(body := read(length)) < length:
        report.broken_off()
    return body
