"""FLAC (RFC 9639), whose header states a number of samples but no number of bytes."""

import re
from functools import cache

from streamfe.audio.containers.scan import Extent, Scan
from streamfe.audio.containers.signatures import UNIQUE_SIGNATURE, Format

_MAX_FRAME_BYTES = 1 << 17  # assumed where the header does not say


def measure(scan: Scan, format: Format, start: int) -> Extent:
    """libsndfile stops at the stated count, so it is trusted only if the last frame agrees."""
    audio, last = start + 4, False
    while not last and len(header := scan.read(audio, 4)) == 4:
        audio, last = audio + 4 + int.from_bytes(header[1:]), header[0] >= 0x80
    info = scan.read(start + 8, 18)
    samples, block_size = int.from_bytes(info[13:]) & (1 << 36) - 1, int.from_bytes(info[2:4])
    frame_bytes = min(int.from_bytes(info[7:10]) or _MAX_FRAME_BYTES, _MAX_FRAME_BYTES)
    last_frame = (samples - 1) // max(block_size, 1)

    def is_whole(end: int) -> bool:
        first = max(audio, end - frame_bytes)
        return _ends_with_frame(scan.read(first, max(0, end - first)), last_frame)

    following = scan.next_file_start(format, audio)
    end = scan.before_tags(audio, following)
    if is_whole(end):
        return Extent(end)
    # Searching for every signature is slow, so it is left for files that do not end as they should.
    end = scan.before_tags(audio, scan.find(UNIQUE_SIGNATURE, audio, following))
    if is_whole(end):
        return Extent(end)
    if samples and scan.read(audio, 2) == b"\xff\xf8":  # frames of one size, so the count is sure
        scan.report.notice("does not end where its header says: what can be decoded was read")
    return Extent(end, suits_libsndfile=False, samples=samples or None)


def _ends_with_frame(tail: bytes, number: int) -> bool:
    if not 0 <= number <= 0x10FFFF:
        return False
    coded = chr(number).encode(errors="surrogatepass")  # FLAC codes numbers as UTF-8 does
    starts = [sync.start() for sync in re.finditer(b"\xff\xf8", tail)]
    starts = [start for start in starts if tail.startswith(coded, start + 4)]
    return any(_checksum(tail[start:]) == 0 for start in starts[:-3:-1])


def _checksum(frame: bytes) -> int:
    """CRC-16, which is 0 over a frame that ends with its own."""
    crc, table = 0, _crc_table()
    for byte in frame:
        crc = (crc << 8 & 0xFFFF) ^ table[crc >> 8 ^ byte]
    return crc


@cache
def _crc_table() -> list[int]:
    table = [byte << 8 for byte in range(256)]
    for _ in range(8):
        table = [crc << 1 ^ (0x18005 if crc & 0x8000 else 0) for crc in table]
    return table
