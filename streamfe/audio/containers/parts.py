"""Divides a file into the recordings that it holds: one as a rule, several if files were joined."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from streamfe.audio import wav
from streamfe.audio.containers import chunks, flac, matroska, mp4, mpeg, ogg
from streamfe.audio.containers.scan import Extent, Scan
from streamfe.audio.containers.signatures import HEAD_BYTES, UNLISTED, WAV, Format, identify
from streamfe.audio.wav import PcmLayout

MAX_PARTS = 10_000

_MEASURES: dict[str, Callable[[Scan, Format, int], Extent]] = {  # by demuxer
    **dict.fromkeys(chunks.CHUNKED, chunks.measure),
    "wav": chunks.measure_wav,
    "avi": chunks.measure_avi,
    "au": chunks.measure_au,
    "nistsphere": chunks.measure_sphere,
    "flac": flac.measure,
    "mov": mp4.measure,
    "ogg": ogg.measure,
    "matroska": matroska.measure,
    "mp3": mpeg.measure,
    "aac": mpeg.measure,
}


@dataclass(frozen=True, slots=True)
class Part:
    """Plain WAV has a `layout`, and then `start` is that of its samples."""

    format: Format
    start: int
    extent: Extent
    layout: PcmLayout | None = None


def find_parts(scan: Scan) -> list[Part]:
    """The parts of a whole file. One in no listed format is left for libsndfile to judge."""
    known = identify(scan.read(0, HEAD_BYTES)) or scan.is_padding(0, min(HEAD_BYTES, scan.size))
    if known and scan.next_part(0)[0] < scan.size:
        return parts_from(scan, 0)
    return [Part(UNLISTED, 0, Extent(scan.size))]


def parts_from(scan: Scan, start: int) -> list[Part]:
    parts = []
    for part in _parts(scan, start):
        parts.append(part)
        if len(parts) > MAX_PARTS:
            raise scan.report.error(f"is joined from over {MAX_PARTS} files: split it")
    return parts


def _parts(scan: Scan, at: int) -> Iterator[Part]:
    while True:
        start, junk = scan.next_part(at)
        if junk:
            place = "at its end" if start == scan.size else "inside" if at else "at its start"
            scan.report.notice(f"has {junk} bytes {place} that were not decoded")
        if (format := scan.format_at(start)) is None:
            return
        part = (format is WAV and _plain_wav(scan, start)) or _part(scan, format, start)
        if junk and not format.unique:  # its first frames lack the data that they refer back to
            part = replace(part, extent=replace(part.extent, suits_libsndfile=False, samples=None))
        yield part
        at = max(part.extent.end, start + 1)


def _part(scan: Scan, format: Format, start: int) -> Part:
    if measure := _MEASURES.get(format.demuxer):
        return Part(format, start, measure(scan, format, start))
    end = scan.before_tags(start, scan.next_file_start(format, start + 1))
    return Part(format, start, Extent(end, checked=False))


def _plain_wav(scan: Scan, start: int) -> Part | None:
    scan.file.seek(start)
    if (layout := wav.read_header(scan.file.read)) is None:
        return None
    start = scan.file.tell()
    size, available = layout.size, scan.size - start
    if size is None or available >= 1 << 32:  # past 4 GB, the header's count has overflowed
        size = scan.next_file_start(WAV, start) - start
    scan.report.check_length(size // layout.frame_bytes, available // layout.frame_bytes, "samples")
    layout = replace(layout, size=min(size, available))
    return Part(
        WAV, start, Extent(chunks.after_wav_tags(scan, start + min(size, available))), layout
    )
