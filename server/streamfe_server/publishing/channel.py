"""The recent past of one published stream, which each subscriber reads at its own pace.

All subscribers share one bounded log and own only a place in it. The publisher never waits. A
subscriber whose place falls off the end is told of the gap, and carries on from what is left.
"""

import asyncio
from collections import deque
from collections.abc import AsyncIterator
from typing import Any

from streamfe.protocol import decode_text, drop_rows, encode_text
from streamfe_server.publishing.batch import Batch, gap_message

_GAP_ADVICE = {
    "slow_subscriber": "This subscriber fell behind and frames were dropped: read faster.",
    "interrupted": "Frames were lost while a connection or Redis was down.",
}


class Channel:
    def __init__(self, ready: dict[str, Any], backlog_frames: int) -> None:
        self.ready = ready
        self.next_frame = 0
        self.tracers = 0  # subscribers that want trace messages
        self._backlog = backlog_frames
        self._log: deque[Batch] = deque()
        self._dropped = 0  # batches, so the place of the first in the log
        self._numbered_from = 0  # the place at which frame numbers last started again
        self._weight = 0
        self._trimming = False
        self._changed = asyncio.Event()
        self._complete: bool | None = None

    @property
    def closed(self) -> bool:
        return self._complete is not None

    def append(self, batch: Batch) -> None:
        """Add what is new in `batch`. A publisher that resumes repeats itself."""
        if batch.rewinds:
            self._numbered_from = self._dropped + len(self._log)
        elif batch.start < self.next_frame:
            if batch.end <= self.next_frame:
                return
            batch = _since(batch, self.next_frame)
        self.next_frame = batch.end
        self._log.append(batch)
        self._weight += _weigh(batch)
        self._wake()
        if self._weight > self._backlog and not self._trimming:
            # After the subscribers that were just woken, so that a burst costs them nothing.
            self._trimming = True
            asyncio.get_running_loop().call_soon(self._trim)

    def close(self, *, complete: bool) -> None:
        if not self.closed:
            self._complete = complete
            self._wake()

    def follow(self, start: int | None, trace: bool) -> AsyncIterator[bytes | str]:
        """The messages from frame `start`, or from now, to `done`."""
        place = self._dropped + len(self._log)
        if start is None or start > self.next_frame + self._backlog:
            return self._read(place, self.next_frame if place else None, trace)
        first = max(self._dropped, self._numbered_from)
        while place > first and self._log[place - 1 - self._dropped].end > start:
            place -= 1
        return self._read(place, start, trace)

    async def _read(self, place: int, due: int | None, trace: bool) -> AsyncIterator[bytes | str]:
        while True:
            cause = "interrupted"
            if place < self._dropped:
                if place <= self._numbered_from < self._dropped and self._numbered_from:
                    due = 0
                    yield encode_text("reset")
                place, cause = self._dropped, "slow_subscriber"
            if place == self._dropped + len(self._log):
                if self.closed:
                    yield encode_text("done", frames=self.next_frame, complete=self._complete)
                    return
                await self._changed.wait()
                continue
            batch = self._log[place - self._dropped]
            place += 1
            if due is not None and not batch.rewinds:
                if batch.start > due:
                    yield gap_message(due, batch.start - due, cause, _GAP_ADVICE[cause])
                elif batch.start < due:
                    if batch.end <= due:
                        continue
                    batch = _since(batch, due)
            due = batch.end
            if trace and batch.trace:
                yield batch.trace
            for message in batch.messages:
                yield message

    def _wake(self) -> None:
        self._changed.set()
        self._changed.clear()

    def _trim(self) -> None:
        self._trimming = False
        while self._weight > self._backlog and len(self._log) > 1:
            self._weight -= _weigh(self._log.popleft())
            self._dropped += 1


def _weigh(batch: Batch) -> int:
    return max(1, batch.end - batch.start)


def _since(batch: Batch, frame: int) -> Batch:
    messages = [
        drop_rows(message, frame - batch.start) if isinstance(message, bytes) else message
        for message in batch.messages
        if isinstance(message, bytes) or decode_text(message)["frame"] >= frame
    ]
    return Batch(frame, batch.end, messages)
