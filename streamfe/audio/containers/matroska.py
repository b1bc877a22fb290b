"""Matroska and WebM (RFC 9559): nested elements, each an ID and a size of variable width."""

from streamfe.audio.containers.scan import Extent, Scan
from streamfe.audio.containers.signatures import Format

_SEGMENT, _CLUSTER = 0x18538067, 0x1F43B675
_OTHERS = {  # what may stand in a segment or in a cluster
    *(0x114D9B74, 0x1549A966, 0x1654AE6B, 0x1C53BB6B, 0x1941A469, 0x1043A770, 0x1254C367),
    *(0xE7, 0x5854, 0xA7, 0xAB, 0xA3, 0xA0, 0xAF, 0xEC, 0xBF),
}


def measure(scan: Scan, format: Format, start: int) -> Extent:
    """Steps into the segment and its clusters, whose sizes a live recorder leaves unknown."""
    at, stated_end = start, 0
    while at < scan.size and at != (stated_end or None):
        element, body, size = _element(scan, at)
        if element == _SEGMENT and size is not None:
            stated_end = body + size
            scan.report.check_length(stated_end, scan.size, "bytes")
        if element in (_SEGMENT, _CLUSTER):
            at = body
        elif size is None or (element not in _OTHERS and at != start):
            return scan.interrupted(format, at)
        elif stated_end and body + size > stated_end:
            return scan.damaged(format, at)
        else:
            at = body + size
    if at > scan.size and not stated_end:
        scan.report.broken_off()
    return Extent(min(at, scan.size))


def _element(scan: Scan, start: int) -> tuple[int, int, int | None]:
    """An element's ID, where its body begins, and the body's size if that is known."""
    header = scan.read(start, 18).ljust(18, b"\0")
    id_width = _width(header[0])
    size_width = _width(header[id_width])
    unknown = (1 << 7 * size_width) - 1
    size = int.from_bytes(header[id_width : id_width + size_width]) & unknown
    body = start + id_width + size_width
    return int.from_bytes(header[:id_width]), body, None if size == unknown else size


def _width(first_byte: int) -> int:
    """The bytes of a number, which its leading zeros count."""
    return 9 - first_byte.bit_length()
