"""Takes each part of a file or pipe to its decoder."""

import io
import tempfile
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import IO

from streamfe.audio import wav
from streamfe.audio.blocks import as_float
from streamfe.audio.containers import frames
from streamfe.audio.containers.chunks import after_wav_tags
from streamfe.audio.containers.parts import Part, find_parts, parts_from
from streamfe.audio.containers.scan import Scan
from streamfe.audio.containers.signatures import HEAD_BYTES, UNLISTED, identify
from streamfe.audio.decoders import libsndfile, plain
from streamfe.audio.decoders.pieces import Piece
from streamfe.audio.decoders.plain import ByteStream
from streamfe.audio.report import NoHeaderError, Report
from streamfe.audio.wav import PcmLayout

_COPY_BYTES = 1 << 20
_SIGNATURE_BYTES = 16


def decode(file: IO[bytes], raw: PcmLayout | None, report: Report) -> Generator[Piece, None, None]:
    """All the audio from the file's position on. `raw` describes it if it has no header."""
    start = file.tell() if file.seekable() else None
    stream = ByteStream(file)
    if not (head := stream.read(_SIGNATURE_BYTES)):
        raise report.error("is empty")
    if raw is not None:  # a live stream must not wait for more than has arrived
        head += stream.read_some(HEAD_BYTES) if stream.piped else stream.read(HEAD_BYTES)
    stream.give_back(head)

    if raw is not None and not identify(head):
        if start is not None:
            raw = _with_size(raw, file, start, len(head), report)
        yield from plain.decode(stream, raw, report)
    elif start == 0:
        scan = Scan(file, report)
        yield from _decode_parts(scan, find_parts(scan))
    else:
        yield from _decode_in_order(stream, report)


def _with_size(raw: PcmLayout, file: IO[bytes], start: int, read: int, report: Report) -> PcmLayout:
    available = Scan(file, report).size - start
    file.seek(start + read)
    return replace(raw, size=available) if raw.size is None else raw


def _decode_in_order(stream: ByteStream, report: Report) -> Iterator[Piece]:
    """Plain WAV is decoded as it arrives. Other formats need seeking, and so a temporary copy."""
    after_wav = False
    while layout := _wav_header(stream):
        yield from plain.decode(stream, layout, report, until_next_wav=True)
        after_wav = True
    if not (data := stream.read_some(_COPY_BYTES)):
        return
    with tempfile.TemporaryFile() as copy:
        while data:
            copy.write(data)
            data = stream.read_some(_COPY_BYTES)
        scan = Scan(copy, report)
        if after_wav:
            yield from _decode_parts(scan, parts_from(scan, after_wav_tags(scan, 0)))
        else:
            yield from _decode_parts(scan, find_parts(scan))


def _wav_header(stream: ByteStream) -> PcmLayout | None:
    """Consumes a plain WAV's header, and nothing of any other."""
    seen = bytearray()

    def read(count: int) -> bytes:
        seen.extend(data := stream.read(count))
        return data

    if (layout := wav.read_header(read)) is None:
        stream.give_back(bytes(seen))
    return layout


def _decode_parts(scan: Scan, parts: list[Part]) -> Iterator[Piece]:
    for number, part in enumerate(parts, 1):
        count = 0
        for form, samples in _decode_part(scan, part):
            count += len(samples)
            if len(parts) > 1:  # the whole has no stated length, and needs one type of sample
                form, samples = form._replace(length=None), as_float(samples)
            yield Piece(form, samples)
        if not count and len(parts) > 1:
            scan.report.notice(f"is joined from {len(parts)} files, and number {number} is empty")


def _decode_part(scan: Scan, part: Part) -> Iterator[Piece]:
    if part.layout:
        scan.file.seek(part.start)
        yield from plain.decode(ByteStream(scan.file), part.layout, scan.report)
    else:
        with _by_itself(scan, part) as file:
            yield from _decode_encoded(file, part, scan.report)


def _decode_encoded(file: IO[bytes], part: Part, report: Report) -> Iterator[Piece]:
    """libsndfile reads what it can, as it is the quicker to load. FFmpeg goes on from there."""
    form, done = None, 0
    if part.format.decoder == "libsndfile" and part.extent.ordinary:
        try:
            for piece in libsndfile.decode(file, part):
                form, done = piece.form, done + len(piece.samples)
                yield piece
            return
        except libsndfile.GaveUpError as cause:
            if part.format is UNLISTED:
                raise _unreadable(file, cause, report) from None

    from streamfe.audio.decoders import ffmpeg

    decoded = 0
    for piece in ffmpeg.decode(file, part, report, form.sample_rate if form else None):
        yield piece._replace(samples=piece.samples[max(0, done - decoded) :])
        decoded += len(piece.samples)
    # The length in a compressed WAV's header may include its codec's delay.
    if (length := form.length if form else part.extent.samples) and part.format.demuxer != "wav":
        report.check_length(length, max(done, decoded), "samples")


@contextmanager
def _by_itself(scan: Scan, part: Part) -> Iterator[IO[bytes]]:
    """A file that holds only this part, since neither library can be told where to stop."""
    if (part.start, part.extent.end) == (0, scan.size):
        yield scan.file
        return
    with io.BytesIO() if isinstance(scan.file, io.BytesIO) else tempfile.TemporaryFile() as copy:
        for at in range(part.start, part.extent.end, _COPY_BYTES):
            copy.write(scan.read(at, min(_COPY_BYTES, part.extent.end - at)))
        copy.flush()
        yield copy


def _unreadable(file: IO[bytes], cause: libsndfile.GaveUpError, report: Report) -> Exception:
    head = Scan(file, report).read(0, HEAD_BYTES)
    if cause.recognised or identify(head) or frames.frame_bytes(head):
        return report.error(f"is truncated, damaged or in an unsupported encoding ({cause})")
    return NoHeaderError(
        f"{report.name} is in an unsupported format: it has no header of WAV, FLAC, Ogg, MP3, MP4, "
        "WebM, AIFF, SPHERE or the like"
    )
