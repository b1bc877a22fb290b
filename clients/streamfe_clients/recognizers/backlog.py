"""Frames that wait while a recogniser thinks."""

import threading
from collections.abc import Iterable, Iterator
from queue import Empty, Queue

from streamfe.frames import Frames

_BACKLOG = 6000  # blocks: a minute or more of live audio


class Backlog:
    """Reads frames on a thread of its own, so that a slow recogniser loses no live audio.

    None ends the open utterance. It also comes when there has been nothing for `stall_s`.
    """

    def __init__(self, frames: Iterable[Frames | None], stall_s: float | None = None) -> None:
        self._queue: Queue[Frames | Exception | None] = Queue(_BACKLOG)
        self._stall_s = stall_s
        self.is_empty = self._queue.empty
        threading.Thread(target=self._read, args=[frames], daemon=True).start()

    def _read(self, frames: Iterable[Frames | None]) -> None:
        try:
            for item in frames:
                self._queue.put(item)
            self._queue.put(StopIteration())
        except Exception as error:
            self._queue.put(error)

    def __iter__(self) -> Iterator[Frames | None]:
        while True:
            try:
                item = self._queue.get(timeout=self._stall_s)
            except Empty:
                item = None
            if isinstance(item, StopIteration):
                return
            if isinstance(item, Exception):
                raise item
            yield item
