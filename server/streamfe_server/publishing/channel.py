"""The recent past of one published stream, which each subscriber reads at its own pace.

All subscribers share one bounded log, so the publisher never waits. Each has a place that is due
next. What lies before it is skipped, and whatever is missing up to the next batch becomes a `gap`.
That is the subscribers' rule: every frame arrives once and in order, or a gap says that it did not.
The same holds for each sample of a stream's audio.
"""

import asyncio
import math
from collections import deque
from collections.abc import AsyncIterator, Iterator
from typing import Any

from streamfe.protocol import TimedEvents, decode_frames, decode_text, encode_text
from streamfe_server.publishing.batch import Batch, Place, gap_message

_GAP_ADVICE = {
    "slow_subscriber": "This subscriber fell behind and frames were dropped: read faster.",
    "interrupted": "Frames were lost: a connection or Redis was down, or they are no longer kept.",
}
_MAYBE_RENUMBERED = "Frames may have been lost: the stream was reset, and no `epoch` was given."
_MAYBE_CUT_SHORT = "The publisher has gone, and its last frames may have been lost."


class Channel:
    def __init__(self, ready: dict[str, Any], backlog_frames: int) -> None:
        self.ready = ready
        self.reached = Place()
        self.complete: bool | None = None  # once closed: whether the publisher sent `end`
        self.tracers = 0  # subscribers that want trace messages
        self._backlog = backlog_frames
        self._log: deque[Batch] = deque()
        self._dropped = 0  # batches, and so the index of the first one in the log
        self._longest_past_epoch = -math.inf  # in frames; infinite if the end of one was missed
        self._events = TimedEvents(ready)
        self._weight = 0
        self._trimming = False
        self._changed = asyncio.Event()
        self._next_sample: int | None = None  # of the audio in this epoch, once there is any

    @classmethod
    def ended(cls, ready: dict[str, Any], end: Place, *, complete: bool) -> "Channel":
        """A stream of which only the end is left, so that its subscribers get a gap and `done`."""
        channel = cls(ready, backlog_frames=1)
        channel.close(end, complete=complete)
        return channel

    @property
    def closed(self) -> bool:
        return self.complete is not None

    def append(self, batch: Batch) -> None:
        """Add what is new in `batch`. A publisher that resumes repeats itself."""
        new = batch.since(self.reached, self._next_sample)
        if new is None or self.closed:
            return
        if new.after.epoch != self.reached.epoch:
            ended = new.before.frame if new.before.epoch == self.reached.epoch else math.inf
            self._longest_past_epoch = max(self._longest_past_epoch, ended)
            self._next_sample = None
        if new.audio:
            self._next_sample = new.audio.end
        elif new.messages and not new.rows:
            self._note_format(decode_text(str(new.messages[0])))
        if new.before > self.reached:
            self._events.speaking = None
        if self._events.speaking is None and new.rows and isinstance(new.messages[0], bytes):
            self._events.speaking = bool(decode_frames(new.messages[0]).speech[-1])
        self.reached = new.after
        self._log.append(new.with_timed_events(self._events))
        self._weight += new.weight
        self._wake()
        if self._weight > self._backlog and not self._trimming:
            # Subscribers that were just woken read first, so that a burst costs them nothing.
            self._trimming = True
            asyncio.get_running_loop().call_soon(self._trim)

    def close(self, end: Place | None, *, complete: bool) -> None:
        """`end` is how far the publisher got, or None if nobody knows."""
        if self.closed:
            return
        if end is None:
            unknown = gap_message(self.reached.frame, None, "interrupted", _MAYBE_CUT_SHORT)
            self.append(Batch(self.reached, self.reached, [unknown]))
        else:
            self.append(Batch(end, end, []))
        # A successor that ends short of its predecessor was not replaying the same stream.
        self.complete = complete and end is not None and end[:2] == self.reached[:2]
        self._wake()

    def follow(
        self,
        start: int | None = None,
        epoch: int | None = None,
        sample: int | None = None,
        *,
        returning: bool,
        trace: bool,
    ) -> tuple[Place, AsyncIterator[bytes | str]]:
        """Where a subscriber begins, and its messages from there to `done`.

        It begins at the frame `start`, or else now. A `returning` one has followed this stream
        before. If it knows its `epoch`, all text since its last frames comes again. `sample` is
        the next one that it needs of the audio.
        """
        opening: list[str] = []
        if start is None or (not returning and start > self.reached.frame + self._backlog):
            return self.reached, self._read(self._end, self.reached, None, opening, trace)
        if epoch is not None:
            due = Place(epoch, start)
        elif returning:
            due, certain = self._guess_place(start)
            if not certain:
                opening.append(gap_message(start, None, "interrupted", _MAYBE_RENUMBERED))
        else:
            due = Place(self.reached.epoch, start)
        index = self._end
        for batch in reversed(self._log):
            if batch.after < due or batch.after < batch.before:
                break
            if epoch is None and batch.after[:2] == due[:2]:
                due = batch.after
                break
            index -= 1
        return due, self._read(index, due, sample, opening, trace, repeat_events=epoch is not None)

    @property
    def _end(self) -> int:
        return self._dropped + len(self._log)

    def _note_format(self, fields: dict[str, Any]) -> None:
        """Those who subscribe after a `format` message find its news in `ready`."""
        if fields.pop("type") == "format":
            self.ready = self.ready | fields

    def _guess_place(self, start: int) -> tuple[Place, bool]:
        """The place of a subscriber that gives no epoch, and whether it can be no other."""
        epoch = self.reached.epoch
        if start > self._longest_past_epoch:
            return Place(epoch, start), True
        if start > self.reached.frame:
            return Place(epoch - 1, start), epoch == 1
        return Place(epoch, start), False

    async def _read(
        self,
        index: int,
        due: Place,
        sample: int | None,
        opening: list[str],
        trace: bool,
        repeat_events: bool = False,
    ) -> AsyncIterator[bytes | str]:
        for text in opening:
            yield text
        while True:
            cause = "interrupted"
            if index < self._dropped:
                index, cause = self._dropped, "slow_subscriber"
            if index == self._end:
                if self.closed:
                    yield encode_text("done", frames=self.reached.frame, complete=self.complete)
                    return
                await self._changed.wait()
                continue
            batch = self._log[index - self._dropped]
            index += 1
            if batch.before > due:
                for text in _gaps(due, batch.before, cause):
                    yield text
                sample = None  # that gap stands for any audio that is missing too
            if repeat_events and batch.rows and batch.after == due:
                batch = Batch(due, due, batch.messages[1:])
            elif rest := batch.since(due, sample):
                batch = rest
            else:
                continue
            if batch.audio:
                if sample is not None and batch.audio.start > sample:
                    yield gap_message(due.frame, 0, cause, _GAP_ADVICE[cause])
                sample = batch.audio.end
            elif batch.after.epoch != due.epoch:
                sample = None
            due = batch.after
            if trace and batch.trace:
                yield batch.trace
            for message in batch.outgoing(self.ready):
                yield message

    def _wake(self) -> None:
        self._changed.set()
        self._changed.clear()

    def _trim(self) -> None:
        self._trimming = False
        while self._weight > self._backlog and len(self._log) > 1:
            self._weight -= self._log.popleft().weight
            self._dropped += 1


def _gaps(due: Place, found: Place, cause: str) -> Iterator[str]:
    """The messages that bring a subscriber from `due` to the later place `found`."""
    if found.epoch != due.epoch:
        yield gap_message(due.frame, None, cause, _GAP_ADVICE[cause])
        yield encode_text("reset", epoch=found.epoch)
        due = Place(found.epoch)
    if found != due:
        yield gap_message(due.frame, found.frame - due.frame, cause, _GAP_ADVICE[cause])
