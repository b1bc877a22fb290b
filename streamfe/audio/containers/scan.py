"""Looking around in a seekable file, a little at a time."""

import os
import re
from dataclasses import dataclass
from typing import IO

from streamfe.audio.containers import frames
from streamfe.audio.containers.signatures import (
    HEAD_BYTES,
    ID3_TAG,
    UNIQUE_SIGNATURE,
    Format,
    format_at_start,
)
from streamfe.audio.report import Report

_WINDOW_BYTES = 1 << 16
_SIGNATURE_BYTES = 32
_NOT_ZERO = re.compile(rb"[^\0]")
_ID3_TAG = re.compile(ID3_TAG, re.DOTALL)


@dataclass(frozen=True, slots=True)
class Extent:
    """Where a part ends, and what was learnt on the way there."""

    end: int
    suits_libsndfile: bool = True  # False if it is damaged, or has several tracks
    samples: int | None = None  # how many a decoder must give, where that is known exactly
    states_length: bool = True  # False if it was written live, so that its header cannot tell
    checked: bool = True  # False if nothing shows that the audio goes on up to `end`
    by_pages: bool = False  # Ogg that needs its holes filled, or its channels put in order


class Scan:
    """A file's bytes, and the report to which their faults are told."""

    def __init__(self, file: IO[bytes], report: Report) -> None:
        self.file, self.report = file, report
        file.seek(0, os.SEEK_END)
        self.size = file.tell()
        # Real frames and chunks are far fewer, and this bounds the time that a file can take.
        self._reads_left = 4_000_000 + self.size // 64

    def read(self, start: int, count: int) -> bytes:
        self._reads_left -= 1
        if self._reads_left < 0:
            raise self.report.error("is damaged: it consists of millions of tiny pieces")
        if not 0 <= start < self.size:
            return b""
        self.file.seek(start)
        return self.file.read(count)

    def find(self, pattern: re.Pattern[bytes], start: int, stop: int) -> int:
        """Where a signature first begins between `start` and `stop`, or else `stop`."""
        for at in range(start, stop, _WINDOW_BYTES):
            window = self.read(at, min(_WINDOW_BYTES, stop - at) + _SIGNATURE_BYTES)
            if match := pattern.search(window):
                return min(at + match.start(), stop)
        return stop

    def format_at(self, start: int) -> Format | None:
        return format_at_start(self.read(start, HEAD_BYTES))

    def starts_file(self, start: int) -> bool:
        return bool(UNIQUE_SIGNATURE.match(self.read(start, _SIGNATURE_BYTES)))

    def next_part(self, start: int) -> tuple[int, int]:
        """Where a known format next begins (or the file ends), and the bytes of junk before it.

        Tags and zeros are passed over, and are not junk.
        """
        junk = 0
        while start < self.size and not self.format_at(start):
            if (after := self.after_tag(start)) == start:
                after = self._next_signature_or_frames(start + 1)
                if not self.is_padding(start, after):
                    junk += after - start
            start = after
        return start, junk

    def after_tag(self, start: int) -> int:
        """The end of the ID3v2 tag at `start`, or `start` if no whole tag is there."""
        header = self.read(start, 10)
        if not _ID3_TAG.match(header):
            return start
        size = sum(byte << 7 * place for place, byte in enumerate(reversed(header[6:])))
        end = start + 10 + size + (10 if header[5] & 0x10 else 0)  # that flag announces a footer
        return end if end <= self.size else start

    def before_tags(self, start: int, end: int) -> int:
        """`end`, moved back over the tags that programs append: ID3v1, APE and Lyrics3."""
        while end > start:
            footer = self.read(end - 32, 32)
            if footer.startswith(b"APETAGEX"):
                size = int.from_bytes(footer[12:16], "little") + (32 if footer[23] & 0x80 else 0)
            elif lyrics := re.search(rb"(\d{6})LYRICS200\Z", footer):
                size = int(lyrics[1]) + 15
            else:
                size = 128 if self.read(end - 128, 3) == b"TAG" else 0
            if not 0 < size <= end - start:
                break
            end -= size
        return end

    def is_padding(self, start: int, end: int) -> bool:
        end = self.before_tags(start, end)
        return self.find(_NOT_ZERO, start, end) == end

    def next_file_start(self, format: Format, start: int) -> int:
        """Where another file of this format begins, which ends audio of no stated length."""
        if not format.unique:
            return self.size
        return self.find(re.compile(format.signature, re.DOTALL), start, self.size)

    def interrupted(self, format: Format, start: int) -> Extent:
        """The extent of a part whose structure stops at `start`, with no proper end."""
        _, junk = self.next_part(start)
        # Damaged audio may well hold frames of MP3, so after junk only a like file ends it.
        if junk:
            return self.damaged(format, start)
        return Extent(start)

    def damaged(self, format: Format, start: int) -> Extent:
        self.tell_of_damage(start)
        return Extent(self.next_file_start(format, start + 1), suits_libsndfile=False)

    def tell_of_damage(self, start: int) -> None:
        self.report.damage(f"is damaged at byte {start}")

    def _next_signature_or_frames(self, start: int) -> int:
        for at in range(start, self.size, _WINDOW_BYTES):
            window = self.read(at, _WINDOW_BYTES + HEAD_BYTES)
            chain = frames.find_chain(window)
            if match := UNIQUE_SIGNATURE.search(window[:chain]):
                return at + match.start()
            if chain is not None:
                return at + chain
        return self.size
