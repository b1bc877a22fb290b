"""What a client remembers so that a stream can outlive its connection. No sockets or clocks.

The journal holds the latest snapshot and every message sent since. A new connection is given
that snapshot and those messages, and as the engine is deterministic, it answers with the same
frames, audio and events. The journal counts them, and lets through only those that are new.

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
    samples: int = 0
    others: int = 0


class Journal:
    """It asks for a snapshot after every `snapshot_bytes` of audio.

    Snapshots that are larger than that are asked for less often, so that they take no more of the
    network than the audio does; but at least after every `most_bytes`.
    """

    def __init__(self, snapshot_bytes: int, state: str | None = None, most_bytes: int = 0) -> None:
        self.unsent_bytes = 0
        self._snapshot_bytes, self._most_bytes = snapshot_bytes, most_bytes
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
        if self._since_request >= max(
            self._snapshot_bytes, min(len(self._state or ""), self._most_bytes)
        ):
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
            return self._new_part(item)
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
        if item.type in ("trace", "echo") and seen.rows < delivered.rows:
            return None
        return None if item.type == "restored" else item

    def _new_part(self, frames: Frames) -> Frames | None:
        """A replay may cut the rows and the audio differently, so each is counted by itself."""
        seen, delivered = self._seen, self._delivered
        old_rows = min(delivered.rows - seen.rows, len(frames))
        seen.rows += len(frames)
        delivered.rows = max(delivered.rows, seen.rows)
        new = frames[old_rows:] if old_rows else frames
        if (audio := frames.audio) is not None:
            old_samples = delivered.samples - seen.samples
            seen.samples += len(audio)
            delivered.samples = max(delivered.samples, seen.samples)
            new.audio, new.audio_start = audio[old_samples:], frames.audio_start + old_samples
        return new or None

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
