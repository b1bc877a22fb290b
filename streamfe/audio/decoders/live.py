"""Compressed audio that is decoded as it arrives, to the same samples as a file of its bytes."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from types import SimpleNamespace

import av
import soundfile

from streamfe.audio.blocks import Block
from streamfe.audio.containers import units
from streamfe.audio.decoders import ffmpeg
from streamfe.audio.decoders.libsndfile import ReadOnce
from streamfe.audio.decoders.pieces import Form, Piece
from streamfe.audio.joining import check_channel, join
from streamfe.audio.pcm import MAX_CHANNELS
from streamfe.audio.report import Report
from streamfe.errors import AudioError, OptionError

OPUS_RATE = 48000
MAX_OPUS_PACKET_BYTES = 61_440  # RFC 7845, section 6

_OGG_BLOCKS_A_SECOND = 100  # libsndfile returns nothing until it has all that it was asked for
_FAR = 1 << 40


class LiveReport(Report):
    """Nobody can listen to a live stream afterwards, so damage ends it, and each hole is told."""

    def __init__(self) -> None:
        super().__init__("the stream", log=False)
        self.holes = 0
        self.is_cut_off = False

    def damage(self, predicate: str, consequence: str) -> None:
        if not self.is_cut_off:
            raise self.error(predicate)

    def hole(self, seconds: float, at_s: float) -> None:
        self.holes += 1

    def broken_off(self) -> None:
        self.is_cut_off = True
        super().broken_off()


def decode_container(
    read: units.Read, channel: int | None, report: LiveReport
) -> Iterator[tuple[int, Block]]:
    """Blocks of (samples, channels), each with the stream's rate. `read` may wait for bytes."""
    pieces = _pieces(read, report)
    if first := next(pieces, None):
        if channel is not None:
            check_channel(channel, first.form.channels, report)
        form = first.form._replace(piped=True)
        for block in join(chain([first], pieces), form, channel, report):
            yield form.sample_rate, block


def _pieces(source: units.Read, report: LiveReport) -> Iterator[Piece]:
    ahead = b""

    def read(count: int) -> bytes:
        nonlocal ahead
        taken, ahead = ahead[:count], ahead[count:]
        return taken + source(count - len(taken))

    while ahead := source(8):  # Ogg may be a chain of several streams
        if ahead.startswith(b"OggS"):
            yield from _from_libsndfile(_Feed(units.ogg_pages(read, report)), report)
        elif ahead.startswith(units.EBML_HEADER):
            yield from _from_ffmpeg(_Feed(units.webm_elements(read, report)), "matroska", report)
        elif ahead[4:] == b"ftyp":
            yield from _from_ffmpeg(_Feed(units.mp4_boxes(read, report)), "mov", report)
        else:
            raise report.error(
                "does not start as WebM, Ogg or MP4 do: send the recorder's first slice first, "
                "since only that has the header"
            )


class _Feed:
    """Gives units to a decoder in C, through which an exception cannot pass."""

    def __init__(self, parts: Iterator[bytes]) -> None:
        self._parts = parts
        self._rest = memoryview(b"")
        self._failure: Exception | None = None

    def read(self, count: int) -> bytes:
        try:
            self._rest = self._rest or memoryview(next(self._parts, b""))
        except Exception as error:
            self._failure = error
        taken, self._rest = self._rest[:count], self._rest[count:]
        return bytes(taken)

    @contextmanager
    def decoding(self, report: LiveReport) -> Iterator[None]:
        """A fault in the units comes first, since it is the cause of the decoder's."""
        try:
            yield
        except (av.FFmpegError, soundfile.LibsndfileError, AudioError) as error:
            if not self._failure and isinstance(error, AudioError):
                raise
            if not self._failure:
                report.damage("is damaged, or is in a codec that cannot be decoded", "")
        if not self._failure and not report.is_cut_off:
            # A decoder stops before an index at the end, and also where it gives up.
            unread = 0
            while data := self.read(units.MAX_UNIT_BYTES):
                if (unread := unread + len(data)) > 1 << 16:
                    raise report.error("is damaged: its decoder cannot go on")
        if self._failure:
            raise self._failure


def _from_ffmpeg(feed: _Feed, demuxer: str, report: LiveReport) -> Iterator[Piece]:
    file = SimpleNamespace(read=feed.read)
    # Without these, FFmpeg would hold back the first seconds to learn about a video track.
    hasty = {"probesize": "32", "analyzeduration": "1", "fpsprobesize": "0"}
    with feed.decoding(report), ffmpeg.opened(file, demuxer, hasty) as container:
        track = ffmpeg.main_track(container, demuxer, report)
        yield from ffmpeg.decode_packets(ffmpeg.demux(container, track), track, demuxer, report)


def _from_libsndfile(feed: _Feed, report: LiveReport) -> Iterator[Piece]:
    with feed.decoding(report), ReadOnce(_EndlessOgg(feed)) as sound:
        if sound.channels > MAX_CHANNELS:
            raise report.error(f"has more than {MAX_CHANNELS} channels")
        form = Form(sound.samplerate, sound.channels)
        size = max(sound.samplerate // _OGG_BLOCKS_A_SECOND, 1)
        while len(block := sound.read(size, dtype="float32", always_2d=True)):
            yield Piece(form, block)


class _EndlessOgg:
    """A live stream made to look like a very long file.

    libsndfile, which decodes Ogg files, opens one by looking for its last page and then going back
    to its first audio. Here it finds a last page far away, and the first bytes are kept for it.
    """

    def __init__(self, feed: _Feed) -> None:
        self._feed = feed
        self._kept = bytearray()  # the stream from `_kept_from` on
        self._kept_from = self._at = 0
        self._last_page = b""
        self._has_seen_the_end = False

    def tell(self) -> int:
        return self._at

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._at = offset + (0, self._at, _FAR)[whence]
        return self._at

    def read(self, count: int) -> bytes:
        if self._at > _FAR // 2:
            self._has_seen_the_end = True
            data = self._last_page.rjust(max(_FAR - self._at, 0), b"\0")[:count]
            data = data if self._at < _FAR else b""
        else:
            data = self._read_stream(count)
        self._at += len(data)
        return data

    def _read_stream(self, count: int) -> bytes:
        if self._at == self._kept_from + len(self._kept):
            if self._has_seen_the_end or len(self._kept) > units.MAX_UNIT_BYTES:
                self._kept, self._kept_from = bytearray(), self._at
            self._kept += self._feed.read(units.MAX_UNIT_BYTES)
        if not self._last_page and len(self._kept) >= units.OGG_HEADER.size:
            serial = units.OGG_HEADER.unpack_from(self._kept)[3]
            head = units.OGG_HEADER.pack(b"OggS", units.OGG_LAST, _FAR, serial, 1 << 31, 0, 1)
            self._last_page = units.with_ogg_checksum(head + b"\x01\0")
        start = self._at - self._kept_from
        return bytes(self._kept[start : start + count]) if start >= 0 else b""


class OpusDecoder:
    """Bare Opus packets (RFC 6716). Nothing is skipped at the start, since no header says to."""

    def __init__(self, channels: int, channel: int | None) -> None:
        if channels not in (1, 2):
            raise OptionError(f"encoding=opus has 1 or 2 channels, not {channels}")
        self._report = LiveReport()
        if channel is not None:
            check_channel(channel, channels, self._report)
        self._channel = channel
        self._codec = av.CodecContext.create("opus", "r")
        self._codec.layout = "mono" if channels == 1 else "stereo"

    def decode(self, packet: bytes) -> Iterator[Block]:
        """Samples at 48 kHz. An empty packet is passed over, since it would end the decoder."""
        if packet.startswith((b"OggS", units.EBML_HEADER, b"OpusHead", b"OpusTags")):
            raise self._report.error("has a header: send bare packets, or use encoding=container")
        try:
            if len(packet) > MAX_OPUS_PACKET_BYTES:
                raise ValueError
            frames = self._codec.decode(av.Packet(packet)) if packet else []
        except (av.FFmpegError, ValueError):
            raise self._report.error("has a message that is not one Opus packet") from None
        for frame in frames:
            planes = frame.to_ndarray()
            yield (
                planes[self._channel or 0]
                if self._channel is not None or len(planes) == 1
                else planes.T
            )
