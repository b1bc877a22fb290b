"""Following a stream that someone else publishes."""

import ssl
from collections import Counter
from collections.abc import AsyncIterator
from typing import Any, Self
from urllib.parse import quote

from streamfe.frames import Event, Frames
from streamfe.protocol import ServiceError
from streamfe_clients.client.link import Endpoint, Item, Link, Notice, Outage

_REPLACED = "Another stream has taken the name. The last frames of the old one may be lost."


class Subscription:
    """An async context manager that yields a published stream's items until `done`.

    A lost connection is tried again for `retry_seconds`, and goes on from the next frame if the
    server still has it; otherwise a `gap` comes first. If another stream has the name by then, a
    `gap` ends the old one and a `ready` notice starts the new. `ready` holds the latest such
    message.

    It begins with the next frame. With an announced `stream_id` it follows that stream alone, from
    its first frame; a `gap` comes first if the server no longer has that.
    """

    def __init__(
        self,
        url: str,
        name: str,
        *,
        token: str | None = None,
        tls: ssl.SSLContext | None = None,
        trace: bool = False,
        retry_seconds: float = 60,
        stream_id: str | None = None,
    ) -> None:
        self.ready: dict[str, Any] = {}
        self._endpoint = Endpoint(url, token, tls)
        self._path = f"/v1/streams/{quote(name, safe='', errors='replace')}"
        self._trace = trace
        # After a restart, the subscriber may be back before the publisher is.
        self._outage = Outage(retry_seconds, also_passing=("no_such_stream",))
        self._wanted_id = stream_id
        self._next_frame: int | None = 0 if stream_id else None
        self._epoch: int | None = 0 if stream_id else None
        self._next_sample: int | None = None  # of the audio, once any has come
        # Text since the latest frames comes again after a reconnection, and is then passed over.
        self._since_frames: Counter[str] = Counter()
        self._expected_again: Counter[str] = Counter()
        self._closed = False
        self._items = self._follow()

    async def __aenter__(self) -> Self:
        self._link = await self._open()
        self._check_identity()
        self._adopt(self._link.ready)
        return self

    async def __aexit__(self, *_: object) -> None:
        self._closed = True
        self._link.abandon()  # a polite close would first have to read what is on its way

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Item:
        return await anext(self._items)

    async def _follow(self) -> AsyncIterator[Item]:
        while True:
            try:
                item = await self._link.receive()
            except ServiceError as error:
                if self._closed:
                    return
                self._outage.lost(self._link)
                if self._outage.passes(error):
                    yield Notice("reconnecting", {"message": str(error)})
                self._link = await self._outage.reconnect(self._open, error)
                self._check_identity()
                yield Notice("reconnected", {})
                if self._link.ready["stream_id"] != self.ready["stream_id"]:
                    lost = {"frame": self._next_frame, "frames": None, "cause": "interrupted"}
                    yield Notice("gap", {**lost, "message": _REPLACED})
                    self._adopt(self._link.ready)
                    yield Notice("ready", self.ready)
                self._expected_again = self._since_frames.copy()
                continue
            if not self._note(item):
                continue
            yield item
            if isinstance(item, Notice) and item.type == "done":
                return

    async def _open(self) -> Link:
        query = {
            "stream_id": self.ready.get("stream_id", self._wanted_id),
            "start": self._next_frame,
            "sample": self._next_sample,
        }
        query["trace"] = self._trace or None
        try:
            return await self._endpoint.open(self._path, {**query, "epoch": self._epoch})
        except ServiceError as error:
            if error.code != "bad_option" or self._epoch is None:
                raise
        self._epoch = None  # this replica is an older one, which has no epochs
        return await self._endpoint.open(self._path, query)

    def _check_identity(self) -> None:
        if self._wanted_id not in (None, self._link.ready["stream_id"]):
            self._link.abandon()
            raise ServiceError("no_such_stream", "that stream is over, and another has its name")

    def _adopt(self, ready: dict[str, Any]) -> None:
        self.ready, self._epoch, self._next_sample = ready, ready.get("epoch"), None
        self._move_to(ready["frames"])

    def _move_to(self, frame: int) -> None:
        self._next_frame = frame
        self._since_frames.clear()
        self._expected_again.clear()

    def _note(self, item: Item) -> bool:
        """Keep track of where the stream has got to. Returns whether the item is new."""
        if isinstance(item, Frames):
            if len(item):
                self._move_to(item.start + len(item))
            if item.audio is not None:
                self._next_sample = item.audio_start + len(item.audio)
            self._outage.end()
        elif isinstance(item, Event):
            return self._is_new(item)
        elif item.type in ("reset", "restored"):
            self._epoch, self._next_sample = item.fields.get("epoch"), None
            self._move_to(item.fields.get("frames", 0))
        elif item.type == "gap" and item.fields["frames"]:
            self._move_to(item.fields["frame"] + item.fields["frames"])
        elif item.type in ("flushed", "source") or item.fields.get("cause") == "audio_lost":
            return self._is_new(item)
        return True

    def _is_new(self, item: Event | Notice) -> bool:
        if self._expected_again[text := repr(item)]:
            self._expected_again[text] -= 1
            return False
        self._since_frames[text] += 1
        return True
