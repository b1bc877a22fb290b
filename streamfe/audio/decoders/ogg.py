"""Ogg Opus and Vorbis, a page at a time: for live streams, and for files with holes.

libsndfile decodes whole Ogg files, and must decode these too if the samples are to be the same. But
it takes no hole and no page out of place. So the pages go through the clock and are written anew as
an unbroken stream, and the silence of each hole is put in after decoding.
"""

import os
from collections import deque
from collections.abc import Iterator
from itertools import chain

import soundfile

from streamfe.audio.clock import Clock, origin_of
from streamfe.audio.containers import units
from streamfe.audio.containers.ogg_pages import (
    FIRST,
    LAST,
    MAX_SEGMENTS,
    Page,
    PageWriter,
    segments_of,
)
from streamfe.audio.containers.ogg_times import Audio, NotTimedError, Opus, PacketReader, Vorbis
from streamfe.audio.decoders.feed import Feed
from streamfe.audio.decoders.libsndfile import UnseekableSound
from streamfe.audio.decoders.pieces import Form, Piece, silence
from streamfe.audio.pcm import MAX_CHANNELS
from streamfe.audio.report import Jump, Report
from streamfe.audio.surround import vorbis_to_wav_order

_BLOCKS_A_SECOND = 100  # libsndfile returns nothing until it has all that it was asked for
_PRETENDED_BYTES = _PRETENDED_SAMPLES = 1 << 40


def decode(read: units.Read, report: Report) -> Iterator[Piece]:
    """Every link of a chain. `read` may wait for bytes."""
    pages = units.ogg_stream(read, report)
    for page in pages:
        if page.flags & FIRST:
            yield from _decode_link(_UnbrokenStream(page, pages, report), report)
        else:  # it came after the last page of its link
            report.too_late()


class _UnbrokenStream:
    """Turns the pages of one link into an unbroken stream.

    `jumps` says where time jumps: after how many seconds of decoded audio, and how.
    """

    def __init__(self, first: Page, rest: Iterator[Page], report: Report) -> None:
        self.serial = first.serial
        self.reader = PacketReader()
        self.jumps: deque[tuple[float, Jump]] = deque()
        self._pages, self._report = chain([first], rest), report

    def pages(self) -> Iterator[bytes]:
        audio = self._audio()
        if (first := next(audio, None)) is None or (codec := self.reader.codec) is None:
            return
        writer = PageWriter(self.serial)
        for header in self.reader.headers:
            yield from writer.write([header], 0)
        # Only Vorbis may start before zero. Pion's Opus does, since it stamps a packet's start.
        granule = min(first.start, 0) if isinstance(codec, Vorbis) else 0
        for item in self._on_the_clock(first, audio, codec):
            if isinstance(item, Jump):
                self.jumps.append(((granule - codec.pre_skip) / codec.rate, item))
                continue
            packets = item.packets
            if len(packets) > 1 and len(segments_of(packets)) > MAX_SEGMENTS:
                yield from writer.write(packets[:1], granule + item.samples[0])
                packets = packets[1:]
            granule += sum(item.samples)
            yield from writer.write(packets, granule - item.padding, last=item.is_last)

    def _audio(self) -> Iterator[Audio]:
        for page in self._pages:
            try:
                audio = self.reader.take(page)
            except NotTimedError:
                raise self._report.error(
                    "is damaged, or is Ogg with neither Opus nor Vorbis"
                ) from None
            if audio:
                yield audio
            if page.flags & LAST:
                return

    def _on_the_clock(
        self, first: Audio, rest: Iterator[Audio], codec: Opus | Vorbis
    ) -> Iterator[Audio | Jump]:
        rate = codec.rate
        clock: Clock[Audio] = Clock(self._report, origin_of(first.start / rate, self._report))
        for audio in chain([first], rest):
            step_s = min(audio.samples) / rate if codec.has_even_packets else 0.0
            yield from clock.take(audio, audio.start / rate, sum(audio.samples) / rate, step_s)
        yield from clock.flush()


def _decode_link(stream: _UnbrokenStream, report: Report) -> Iterator[Piece]:
    feed, jumps = Feed(stream.pages()), stream.jumps
    with (
        feed.decoding(soundfile.LibsndfileError, report),
        UnseekableSound(_StreamAsFile(feed, stream.serial)) as sound,
    ):
        if sound.channels > MAX_CHANNELS:
            raise report.error(f"has more than {MAX_CHANNELS} channels")
        rate, codec = sound.samplerate, stream.reader.codec
        order, speakers = vorbis_to_wav_order(sound.channels if codec and codec.has_layout else 0)
        form, done = Form(rate, sound.channels, speakers=speakers), 0
        size = max(rate // _BLOCKS_A_SECOND, 1)
        while len(block := sound.read(size, dtype="float32", always_2d=True)):
            block = block[:, order] if order else block
            while jumps and (before := max(round(jumps[0][0] * rate) - done, 0)) < len(block):
                yield Piece(form, block[:before])
                yield from silence(jumps.popleft()[1], form, report)
                block, done = block[before:], done + before
            yield Piece(form, block)
            done += len(block)


class _StreamAsFile:
    """Makes a stream look like a very long file, which is all that libsndfile will open.

    It opens one by looking for the last page and then going back to the first audio. So it is shown
    a made-up last page far away, and the first bytes are kept for its return.
    """

    def __init__(self, feed: Feed, serial: int) -> None:
        self._feed = feed
        self._kept = bytearray()  # the stream from `_kept_from` on
        self._kept_from = self._at = 0
        self._last_page = bytes(Page(LAST, _PRETENDED_SAMPLES, serial, 1 << 31, b"\x01", b"\0"))
        self._has_seen_the_end = False

    def tell(self) -> int:
        return self._at

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._at = offset + (0, self._at, _PRETENDED_BYTES)[whence]
        return self._at

    def read(self, count: int) -> bytes:
        data = (
            self._read_the_end(count)
            if self._at > _PRETENDED_BYTES // 2
            else self._read_stream(count)
        )
        self._at += len(data)
        return data

    def _read_the_end(self, count: int) -> bytes:
        self._has_seen_the_end = True
        return (
            self._last_page.rjust(_PRETENDED_BYTES - self._at, b"\0")[:count]
            if self._at < _PRETENDED_BYTES
            else b""
        )

    def _read_stream(self, count: int) -> bytes:
        if self._at == self._kept_from + len(self._kept):
            if self._has_seen_the_end or len(self._kept) > units.MAX_UNIT_BYTES:
                self._kept, self._kept_from = bytearray(), self._at
            self._kept += self._feed.read(units.MAX_UNIT_BYTES)
        start = self._at - self._kept_from
        return bytes(self._kept[start : start + count]) if start >= 0 else b""
