"""Raw PCM and the samples of plain WAV, read front to back so that a pipe will do."""

import re
from collections.abc import Iterator
from typing import IO

import numpy as np

from streamfe.audio.containers.signatures import WAV
from streamfe.audio.decoders.pieces import Form, Piece
from streamfe.audio.pcm import PcmDecoder
from streamfe.audio.report import Report
from streamfe.audio.wav import PcmLayout
from streamfe.errors import AudioError

_WAV = re.compile(WAV.signature, re.DOTALL)
_START_OF_WAV = re.compile(rb"R(?:I(?:F(?:F.{0,7})?)?)?\Z", re.DOTALL)


class ByteStream:
    """A file or pipe to which bytes can be given back."""

    def __init__(self, file: IO[bytes]) -> None:
        self.piped = not file.seekable()
        self._receive = getattr(file, "read1", file.read)
        self._returned = b""

    def read_some(self, most: int) -> bytes:
        """What has arrived. It waits only if that is nothing, and is empty only at the end."""
        data, self._returned = self._returned[:most], self._returned[most:]
        return data or self._receive(most)

    def read(self, count: int) -> bytes:
        data = bytearray()
        while len(data) < count and (more := self.read_some(count - len(data))):
            data += more
        return bytes(data)

    def give_back(self, data: bytes) -> None:
        self._returned = data + self._returned


def decode(
    stream: ByteStream, layout: PcmLayout, report: Report, *, until_next_wav: bool = False
) -> Iterator[Piece]:
    """Reads `layout.size` bytes. If that is None, it reads to the end or `until_next_wav`."""
    decoder, frame_bytes = PcmDecoder(layout.encoding), layout.frame_bytes
    length = None if layout.size is None else layout.size // frame_bytes
    form = Form(layout.sample_rate, layout.channels, length, stream.piped, layout.speakers)
    yield Piece(form, decoder.decode(b"").reshape(0, layout.channels))

    align = _Padded24BitAligner() if layout.padded_24_bit else bytes
    arrivals = _arrivals(stream, form.block_size() * frame_bytes, layout.size)
    if until_next_wav and layout.size is None:
        arrivals = _before_next_wav(arrivals, stream)
    partial, done = b"", 0
    for data in arrivals:
        data = partial + data
        whole = len(data) - len(data) % frame_bytes
        partial, done = data[whole:], done + whole // frame_bytes
        try:
            samples = decoder.decode(align(data[:whole]))
        except AudioError as error:
            raise AudioError(f"{report.name}: {error}") from None
        for warning in decoder.take_warnings():
            report.notice(f"may be misread: {warning}")
        yield Piece(form, samples.reshape(-1, layout.channels))
    report.check_length(length or 0, done, "samples")
    if any(partial) and done >= (length or 0):
        report.notice("ends inside a sample: it was cut off, or has another encoding or channels")


def _arrivals(stream: ByteStream, most: int, size: int | None) -> Iterator[bytes]:
    while size != 0 and (data := stream.read_some(most if size is None else min(most, size))):
        size = None if size is None else size - len(data)
        yield data


def _before_next_wav(arrivals: Iterator[bytes], stream: ByteStream) -> Iterator[bytes]:
    held = b""  # might be the start of a header
    for data in arrivals:
        data = held + data
        if header := _WAV.search(data):
            stream.give_back(data[header.start() :])
            yield data[: header.start()]
            return
        maybe = _START_OF_WAV.search(data, max(0, len(data) - 11))
        cut = maybe.start() if maybe else len(data)
        held = data[cut:]
        yield data[:cut]
    yield held


class _Padded24BitAligner:
    """Moves 24-bit samples to the top of their four bytes, if they lie at the bottom.

    The standard wants them at the top, and ALSA puts them at the bottom. Only the data tells which.
    """

    def __init__(self) -> None:
        self._at_bottom: bool | None = None

    def __call__(self, data: bytes) -> bytes:
        words = np.frombuffer(data, "<u4")
        if self._at_bottom is None and words.any():
            self._at_bottom = bool((words & 0xFF).any() and np.isin(words >> 24, (0, 0xFF)).all())
        return (words << 8).astype("<u4").tobytes() if self._at_bottom else data
