"""Compressed audio that is decoded as it arrives, to the same samples as a file of its bytes."""

from collections.abc import Iterator
from itertools import chain
from types import SimpleNamespace

import av

from streamfe.audio.blocks import Block
from streamfe.audio.channels import Selection
from streamfe.audio.containers import units
from streamfe.audio.decoders import ffmpeg, ogg
from streamfe.audio.decoders.feed import Feed
from streamfe.audio.decoders.pieces import Piece
from streamfe.audio.decoders.tracks import Track, check_sole_track
from streamfe.audio.joining import check_channels, join
from streamfe.audio.report import Jump, Report
from streamfe.errors import OptionError

OPUS_RATE = 48000
MAX_OPUS_PACKET_BYTES = 61_440  # RFC 7845, section 6

_SIGNATURE_BYTES = 8


class LiveReport(Report):
    """Nobody can listen to a live stream afterwards, so damage ends it.

    Each jump in its timestamps is put in `gaps`, just before the block that follows is given out.
    """

    def __init__(self) -> None:
        super().__init__("the stream", log=False)
        self.gaps: list[Jump] = []

    def damage(self, predicate: str) -> None:
        if not self.is_cut_off:
            raise self.error(predicate)

    def jump(self, jump: Jump) -> None:
        self.gaps.append(jump)


def decode_container(
    read: units.Read, wanted: Selection, report: LiveReport
) -> Iterator[tuple[int, Block]]:
    """Blocks of (samples, channels), each with the stream's rate. `read` may wait for bytes."""
    pieces = _pieces(read, wanted.track, report)
    if first := next(pieces, None):
        check_channels(wanted, first.form.channels, report)
        form = first.form._replace(piped=True)
        for block in join(chain([first], pieces), form, wanted, report):
            yield form.sample_rate, block


def _pieces(source: units.Read, track: Track, report: LiveReport) -> Iterator[Piece]:
    signature = unread = source(_SIGNATURE_BYTES)

    def read(count: int) -> bytes:
        nonlocal unread
        taken, unread = unread[:count], unread[count:]
        return taken + source(count - len(taken))

    if signature.startswith(b"OggS"):
        check_sole_track(track, report)
        yield from ogg.decode(read, report)
    elif signature.startswith(units.EBML_HEADER):
        yield from _from_ffmpeg(Feed(units.webm_elements(read, report)), "matroska", track, report)
    elif signature[4:] == b"ftyp":
        yield from _from_ffmpeg(Feed(units.mp4_boxes(read, report)), "mov", track, report)
    elif signature:
        raise report.error(
            "does not start as WebM, Ogg or MP4 do: send the recorder's first slice first, "
            "since only that has the header"
        )


def _from_ffmpeg(feed: Feed, demuxer: str, track: Track, report: LiveReport) -> Iterator[Piece]:
    with (
        feed.decoding(av.FFmpegError, report),
        ffmpeg.opened(SimpleNamespace(read=feed.read), demuxer, ffmpeg.HASTY) as container,
    ):
        yield from ffmpeg.decode_as_it_comes(container, demuxer, track, report)


class OpusDecoder:
    """Bare Opus packets (RFC 6716). Nothing is skipped at the start, since no header says to."""

    def __init__(self, channels: int, wanted: Selection) -> None:
        if channels not in (1, 2):
            raise OptionError(f"encoding=opus has 1 or 2 channels, not {channels}")
        self._report = LiveReport()
        check_channels(wanted, channels, self._report)
        self._wanted = wanted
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
            yield self._wanted.pick(frame.to_ndarray().T)
