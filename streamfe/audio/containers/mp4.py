"""MP4, M4A and QuickTime (ISO 14496-12): a series of boxes, with the audio in those named mdat."""

import re
import struct

from streamfe.audio.containers.chunks import CHUNK_NAME
from streamfe.audio.containers.scan import Extent, Scan
from streamfe.audio.containers.signatures import Format

MAX_PACKETS = 5_000_000  # 29 hours of AAC at 48 kHz, whose index takes FFmpeg about 200 MB

_TABLES = re.compile(rb"stts|stsz|stz2|trun|cmov")
_PCM_SAMPLES_A_PACKET = 1024


def measure(scan: Scan, format: Format, start: int) -> Extent:
    at, packets = start, 0
    has_audio = is_fragmented = False
    while at < scan.size and not (has_audio and scan.starts_file(at)):
        size, name, long_size = struct.unpack(">I4sQ", scan.read(at, 16).ljust(16, b"\0"))
        size = long_size if size == 1 else size or scan.size - at
        if size < 8 or not CHUNK_NAME.match(name):
            break
        if at + size > scan.size and name not in (b"mdat", b"moof", b"moov"):
            break
        has_audio |= name == b"mdat"
        is_fragmented |= name == b"moof"
        if name != b"mdat":
            packets = count_packets(scan, at, min(at + size, scan.size), packets)
        at += size
    if not has_audio:  # the decoder may yet find some, or else it will name the fault
        end = scan.next_file_start(format, start + 1)
        count_packets(scan, at, end, packets)
        return Extent(end, checked=False)
    if not is_fragmented:
        scan.report.check_length(at, scan.size, "bytes")
    elif at > scan.size:  # a live recorder writes fragments, and states no length for the whole
        scan.report.broken_off()
    return Extent(min(at, scan.size), states_length=not is_fragmented)


def count_packets(scan: Scan, at: int, end: int, packets: int) -> int:
    """Adds those that an index lists. FFmpeg believes it, so a few bytes could cost gigabytes."""
    is_pcm = False
    while (at := scan.find(_TABLES, at, end)) < end:
        name, *fields = struct.unpack(">4s4x3I", scan.read(at, 20).ljust(20, b"\0"))
        if int.from_bytes(scan.read(at - 4, 4)) > end - at + 4:
            pass  # no box, but a word in a tag or bytes of a picture
        elif name == b"cmov":
            raise scan.report.error("has a compressed index, which is unsupported: convert it")
        elif name == b"stts":
            is_pcm = fields[0] == fields[2] == 1  # one entry, in which each sample lasts one tick
        elif name == b"trun":
            packets += fields[0]
        else:
            is_held = is_pcm and fields[1] < 8 * scan.size
            packets += fields[1] // (_PCM_SAMPLES_A_PACKET if is_held else 1)
        if packets > MAX_PACKETS:
            raise scan.report.error(f"is damaged or too long: it lists over {MAX_PACKETS} packets")
        at += 4
    return packets
