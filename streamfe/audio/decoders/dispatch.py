"""Takes each part of a file or pipe to its decoder."""

import io
import tempfile
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from itertools import chain
from typing import IO

from streamfe.audio import telephone, wav
from streamfe.audio.blocks import as_float
from streamfe.audio.containers import frames
from streamfe.audio.containers.chunks import after_wav_tags
from streamfe.audio.containers.parts import Part, find_parts, parts_from
from streamfe.audio.containers.scan import Scan
from streamfe.audio.containers.signatures import HEAD_BYTES, UNLISTED, identify
from streamfe.audio.decoders import libsndfile, ogg, plain
from streamfe.audio.decoders.pieces import Piece
from streamfe.audio.decoders.plain import ByteStream
from streamfe.audio.decoders.tracks import Track, check_sole_track
from streamfe.audio.report import NoHeaderError, Report
from streamfe.audio.wav import PcmLayout

_COPY_BYTES = 1 << 20
_SIGNATURE_BYTES = 16


def decode(
    file: IO[bytes], raw: PcmLayout | None, track: Track, report: Report
) -> Generator[Piece, None, None]:
    """All the audio from the file's position on. `raw` describes it if it has no header."""
    start = file.tell() if file.seekable() else None
    stream = ByteStream(file)
    if not (head := stream.read(_SIGNATURE_BYTES)):
        raise report.error("is empty")
    if raw is not None:  # a live stream must not wait for more than has arrived
        head += stream.read_some(HEAD_BYTES) if stream.piped else stream.read(HEAD_BYTES)
    stream.give_back(head)

    if raw is not None and not identify(head):
        check_sole_track(track, report)
        if raw.encoding in telephone.CODECS:
            yield from _decode_headerless(stream, raw, report)
        else:
            sized = raw if start is None else _with_size(raw, file, start, len(head), report)
            yield from plain.decode(stream, sized, report)
    elif start == 0:
        scan = Scan(file, report)
        yield from _decode_parts(scan, find_parts(scan), track)
    else:
        yield from _decode_in_order(stream, track, report)
    report.sum_up()


def _decode_headerless(stream: ByteStream, layout: PcmLayout, report: Report) -> Iterator[Piece]:
    from streamfe.audio.decoders import headerless  # loads FFmpeg

    return headerless.decode(stream, layout, report)


def _with_size(raw: PcmLayout, file: IO[bytes], start: int, read: int, report: Report) -> PcmLayout:
    available = Scan(file, report).size - start
    file.seek(start + read)
    return replace(raw, size=available) if raw.size is None else raw


def _decode_in_order(stream: ByteStream, track: Track, report: Report) -> Iterator[Piece]:
    """Plain WAV is decoded as it arrives. Other formats need seeking, and so a temporary copy."""
    after_wav = False
    while layout := _wav_header(stream):
        check_sole_track(track, report)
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
            yield from _decode_parts(scan, parts_from(scan, after_wav_tags(scan, 0)), track)
        else:
            yield from _decode_parts(scan, find_parts(scan), track)


def _wav_header(stream: ByteStream) -> PcmLayout | None:
    """Consumes a plain WAV's header, and nothing of any other."""
    seen = bytearray()

    def read(count: int) -> bytes:
        seen.extend(data := stream.read(count))
        return data

    if (layout := wav.read_header(read)) is None:
        stream.give_back(bytes(seen))
    return layout


def _decode_parts(scan: Scan, parts: list[Part], track: Track) -> Iterator[Piece]:
    for number, part in enumerate(parts, 1):
        count = 0
        for form, samples in _decode_part(scan, part, track):
            count += len(samples)
            if len(parts) > 1:  # the whole has no stated length, and needs one type of sample
                form, samples = form._replace(length=None), as_float(samples)
            yield Piece(form, samples)
        if not count and len(parts) > 1:
            scan.report.notice(f"is joined from {len(parts)} files, and number {number} is empty")


def _decode_part(scan: Scan, part: Part, track: Track) -> Iterator[Piece]:
    if part.layout:
        check_sole_track(track, scan.report)
        scan.file.seek(part.start)
        yield from plain.decode(ByteStream(scan.file), part.layout, scan.report)
    elif part.format is UNLISTED and telephone.is_gsm(scan.read(0, HEAD_BYTES)):
        check_sole_track(track, scan.report)
        scan.file.seek(0)
        yield from _decode_headerless(
            ByteStream(scan.file), telephone.SUFFIXES[".gsm"], scan.report
        )
    else:
        with _as_own_file(scan, part) as file:
            yield from _decode_encoded(file, part, track, scan.report)


def _decode_encoded(file: IO[bytes], part: Part, track: Track, report: Report) -> Iterator[Piece]:
    """libsndfile reads what it can, as it is the quicker to load. FFmpeg goes on from there."""
    form, done = None, 0
    if part.format.decoder == "libsndfile" and part.extent.suits_libsndfile:
        check_sole_track(track, report)
        if part.extent.by_pages:
            file.seek(0)
            yield from ogg.decode(file.read, report)
            return
        try:
            for piece in _from_libsndfile(file, part):
                form, done = piece.form, done + len(piece.samples)
                yield piece
            return
        except libsndfile.GaveUpError as cause:
            if part.format is UNLISTED:
                raise _unreadable(file, cause, report) from None

    from streamfe.audio.decoders import ffmpeg

    decoded = 0
    for piece in ffmpeg.decode(file, part, track, report, form.sample_rate if form else None):
        yield piece._replace(samples=piece.samples[max(0, done - decoded) :])
        decoded += len(piece.samples)
    # The length in a compressed WAV's header may include its codec's delay.
    if (length := form.length if form else part.extent.samples) and part.format.demuxer != "wav":
        report.check_length(length, max(done, decoded), "samples")


def _from_libsndfile(file: IO[bytes], part: Part) -> Iterator[Piece]:
    """With more than two channels, FFmpeg is asked which loudspeakers they are for."""
    with closing(libsndfile.decode(file, part)) as pieces:
        first = next(pieces)
        if first.form.channels <= 2 or part.format is UNLISTED:
            yield from chain([first], pieces)
            return

    from streamfe.audio.decoders import ffmpeg

    speakers = ffmpeg.speakers_in(file, part.format.demuxer)
    speakers = speakers if len(speakers) == first.form.channels else ()
    for form, samples in libsndfile.decode(file, part):  # anew, since FFmpeg has moved in the file
        yield Piece(form._replace(speakers=speakers), samples)


@contextmanager
def _as_own_file(scan: Scan, part: Part) -> Iterator[IO[bytes]]:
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
