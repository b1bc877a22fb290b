"""Ogg (RFC 3533): a series of pages, each with its length and a checksum."""

from streamfe.audio.containers import ogg_pages
from streamfe.audio.containers.ogg_pages import FIRST, HEADER_BYTES, LAST, MAX_SEGMENTS, Page
from streamfe.audio.containers.ogg_times import NotTimedError, PacketReader
from streamfe.audio.containers.scan import Extent, Scan
from streamfe.audio.containers.signatures import Format


def measure(scan: Scan, format: Format, start: int) -> Extent:
    """One link of a chain: its streams all begin together, and a later beginning is the next."""
    streams: set[int] = set()
    ended: set[int] = set()
    reader: PacketReader | None = PacketReader()
    at, opening = start, True

    def extent(end: int, *, suits_libsndfile: bool = True) -> Extent:
        codec = reader and reader.codec
        by_pages = bool(reader and codec and (codec.channels > 2 or not reader.is_continuous))
        return Extent(end, suits_libsndfile and len(streams) <= 1, by_pages=by_pages)

    while len(head := scan.read(at, HEADER_BYTES + MAX_SEGMENTS)) >= HEADER_BYTES:
        if not head.startswith(ogg_pages.CAPTURE) or (
            Page.parse(head).flags & FIRST and not opening
        ):
            break
        size = ogg_pages.page_bytes(head)
        if at + size > scan.size and scan.next_file_start(format, at + 1) == scan.size:
            scan.report.broken_off()
            return extent(scan.size)
        if not ogg_pages.is_intact(data := scan.read(at, size)):
            return scan.damaged(format, at)
        page = Page.parse(data)
        opening = bool(page.flags & FIRST)
        streams.add(page.serial)
        if page.flags & LAST:
            ended.add(page.serial)
        try:
            if reader and len(streams) == 1:
                reader.take(page)
        except NotTimedError:
            reader = None
        at += size
    if streams and streams == ended:
        return extent(at)
    rest = scan.interrupted(format, at)
    if rest.suits_libsndfile:
        scan.report.broken_off()
    return extent(rest.end, suits_libsndfile=rest.suits_libsndfile)
