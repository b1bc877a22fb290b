"""Following a stream that someone else publishes."""

import ssl
from collections.abc import AsyncIterator
from typing import Any, Self
from urllib.parse import quote

from streamfe.frames import Frames
from streamfe.protocol import ServiceError
from streamfe_clients.client.link import Endpoint, Item, Link, Notice, Outage


class Subscription:
    """An async context manager that yields a published stream's items until `done`.

    A lost connection is tried again for `retry_seconds`, and goes on from the next frame if the
    server still has it; otherwise a `gap` comes first. If another stream has the name by then, a
    `ready` notice starts it. `ready` holds the latest such message.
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
    ) -> None:
        self.ready: dict[str, Any] = {}
        self._endpoint = Endpoint(url, token, tls)
        self._path = f"/v1/streams/{quote(name, safe='', errors='replace')}"
        self._trace = trace
        # After a restart, the subscriber may be back before the publisher is.
        self._outage = Outage(retry_seconds, also_passing=("no_such_stream",))
        self._next_frame: int | None = None
        self._closed = False
        self._items = self._follow()

    async def __aenter__(self) -> Self:
        self._link = await self._open()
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
                yield Notice("reconnected", {})
                if self._link.ready["stream_id"] != self.ready["stream_id"]:
                    self._adopt(self._link.ready)
                    yield Notice("ready", self.ready)
                continue
            self._note(item)
            yield item
            if isinstance(item, Notice) and item.type == "done":
                return

    async def _open(self) -> Link:
        query = {"stream_id": self.ready.get("stream_id"), "start": self._next_frame}
        return await self._endpoint.open(self._path, {**query, "trace": self._trace or None})

    def _adopt(self, ready: dict[str, Any]) -> None:
        self.ready, self._next_frame = ready, ready["frames"]

    def _note(self, item: Item) -> None:
        if isinstance(item, Frames):
            self._next_frame = item.start + len(item)
            self._outage.end()
        elif isinstance(item, Notice) and item.type in ("reset", "restored"):
            self._next_frame = item.fields.get("frames", 0)
