"""Gives a stream's checked units to a decoder in C, through which an exception cannot pass."""

from collections.abc import Iterator
from contextlib import contextmanager

from streamfe.audio.containers.units import MAX_UNIT_BYTES
from streamfe.audio.report import Report
from streamfe.errors import AudioError

_MOST_UNREAD_BYTES = 1 << 16


class Feed:
    def __init__(self, units: Iterator[bytes]) -> None:
        self._units = units
        self._rest = memoryview(b"")
        self._failure: Exception | None = None

    def read(self, count: int) -> bytes:
        try:
            self._rest = self._rest or memoryview(next(self._units, b""))
        except Exception as error:
            self._failure = error
        taken, self._rest = self._rest[:count], self._rest[count:]
        return bytes(taken)

    @contextmanager
    def decoding(self, decoder_error: type[Exception], report: Report) -> Iterator[None]:
        """Raises a fault in the units rather than the decoder's, since it is the cause."""
        try:
            yield
        except AudioError:
            if not self._failure:
                raise
        except decoder_error:
            if not self._failure:
                report.damage("is damaged, or is in a codec that cannot be decoded")
        if not self._failure and not report.is_cut_off:
            # A decoder stops before an index at the end, and also where it gives up.
            unread = 0
            while data := self.read(MAX_UNIT_BYTES):
                if (unread := unread + len(data)) > _MOST_UNREAD_BYTES:
                    raise report.error("is damaged: its decoder cannot go on")
        if self._failure:
            raise self._failure
