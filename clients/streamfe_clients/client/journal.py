"""What a client remembers so that a stream can outlive its connection. No sockets or clocks.

The journal holds the latest snapshot and every message sent since. A new connection is given
that snapshot and those messages, and as the engine is deterministic, it answers with the same
frames and events. The journal counts them, and lets through only those that are new.

What has been sent is never dropped, and sending pauses when too much of it awaits a snapshot.
An outage can therefore cost only audio that was never sent, and the frame numbers run on.
"""

from collections import deque
from dataclasses import dataclass, replace

from streamfe.frames import Event, Frames
from streamfe.protocol import AUDIO_STOPPED, encode_text
from streamfe_clients.client.link import Item, Notice

GAP, SNAPSHOT = encode_text("gap"), encode_text("snapshot")

_REPEATABLE = ("flushed", "reset", "gap")
_SNAPSHOTS_IN_FLIGHT = 4


class _Checkpoint(str):
    """A snapshot request of the journal's own, whose answer the user does not see."""


@dataclass
class _Count:
    rows: int = 0
    others: int = 0


class Journal:
    def __init__(self, snapshot_bytes: int, state: str | None = None) -> None:
        self.unsent_bytes = 0
        self._snapshot_bytes = snapshot_bytes
        self._state = state
        self._spared: deque[str] = deque()  # control messages from among dropped audio
        self._unsent: deque[bytes | str] = deque()
        self._unconfirmed: deque[bytes | str] = deque()
        self._replay: deque[bytes | str] = deque()
        self._since_request = 0
        self._in_flight = 0
        self._delivered, self._at_snapshot, self._seen = _Count(), _Count(), _Count()

    def add(self, message: bytes | str) -> None:
        self._unsent.append(message)
        self.unsent_bytes += len(message)

    def checkpoint(self) -> None:
        self.add(_Checkpoint(SNAPSHOT))

    def shed(self, keep_bytes: int) -> None:
        """Drop the oldest unsent audio, and leave a gap in its place."""
        while self.unsent_bytes > keep_bytes:
            message = self._take_unsent()
            message = GAP if isinstance(message, bytes) else message
            if message != GAP or not self._spared or self._spared[-1] != GAP:
                self._spared.append(message)

    def rewind(self) -> None:
        """Start again from the snapshot, for a new connection."""
        self._replay = self._unconfirmed.copy()
        if self._state is not None:
            self._replay.appendleft(encode_text("restore", state=self._state))
        self._seen = replace(self._at_snapshot)

    @property
    def has_next(self) -> bool:
        waiting = bool(self._spared or self._unsent)
        return bool(self._replay) or (waiting and self._in_flight < _SNAPSHOTS_IN_FLIGHT)

    def next(self) -> bytes | str:
        """The next message to send."""
        if self._replay:
            return self._replay.popleft()
        message: bytes | str
        if self._since_request >= self._snapshot_bytes:
            message = _Checkpoint(SNAPSHOT)
        else:
            message = self._spared.popleft() if self._spared else self._take_unsent()
        self._since_request += len(message)
        if _asks_snapshot(message):
            self._since_request = 0
            self._in_flight += 1
        self._unconfirmed.append(message)
        return message

    def admit(self, item: Item) -> Item | None:
        """What the user should see of something that the server sent."""
        seen, delivered = self._seen, self._delivered
        if isinstance(item, Frames):
            old = delivered.rows - seen.rows
            seen.rows += len(item)
            if old >= len(item):
                return None
            delivered.rows = seen.rows
            return item[old:] if old else item
        if isinstance(item, Event) or item.type in _REPEATABLE:
            seen.others += 1
            if seen.others <= delivered.others:
                return None
            delivered.others = seen.others
            return item
        if item.type == "snapshot":
            return self._confirm(item)
        if item.type == AUDIO_STOPPED:  # it comes by the clock, so a replay may add or omit one
            return item if seen == delivered else None
        repeated = item.type == "restored" or (item.type == "trace" and seen.rows < delivered.rows)
        return None if repeated else item

    def _confirm(self, snapshot: Notice) -> Notice | None:
        self._state = snapshot.fields["state"]
        self._at_snapshot = replace(self._seen)
        self._in_flight -= 1
        while not _asks_snapshot(request := self._unconfirmed.popleft()):
            pass
        return None if isinstance(request, _Checkpoint) else snapshot

    def _take_unsent(self) -> bytes | str:
        message = self._unsent.popleft()
        self.unsent_bytes -= len(message)
        return message


def _asks_snapshot(message: bytes | str) -> bool:
    return isinstance(message, str) and message == SNAPSHOT
