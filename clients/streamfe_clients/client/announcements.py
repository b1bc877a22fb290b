"""Hearing of every published stream as it opens and ends."""

import ssl
from collections.abc import AsyncIterator
from typing import Any, Self

from streamfe.protocol import ServiceError
from streamfe_clients.client.link import Endpoint, Item, Link, Notice, Outage


class Announcements:
    """An async context manager that yields `opened` and `ended` notices, each once.

    The streams that are live come first. A lost connection is tried again for `retry_seconds`; a
    stream that opens and ends meanwhile is never heard of.
    """

    def __init__(
        self,
        url: str,
        *,
        token: str | None = None,
        tls: ssl.SSLContext | None = None,
        retry_seconds: float = 60,
    ) -> None:
        self.ready: dict[str, Any] = {}
        self._endpoint = Endpoint(url, token, tls)
        self._outage = Outage(retry_seconds)
        self._live: dict[str, str] = {}  # names, by stream_id
        self._closed = False
        self._items = self._follow()

    async def __aenter__(self) -> Self:
        self._link = await self._open()
        self.ready = self._link.ready
        return self

    async def __aexit__(self, *_: object) -> None:
        self._closed = True
        self._link.abandon()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Item:
        return await anext(self._items)

    async def _open(self) -> Link:
        return await self._endpoint.open("/v1/streams", {})

    async def _follow(self) -> AsyncIterator[Item]:
        while True:
            try:
                async for notice in self._of_one_connection():
                    yield notice
            except ServiceError as error:
                if self._closed:
                    return
                self._outage.lost(self._link)
                if self._outage.passes(error):
                    yield Notice("reconnecting", {"message": str(error)})
                self._link = await self._outage.reconnect(self._open, error)
                yield Notice("reconnected", {})

    async def _of_one_connection(self) -> AsyncIterator[Notice]:
        unlisted, to_be_listed = dict(self._live), self._link.ready["streams"]
        while True:
            while unlisted and to_be_listed <= 0:  # they ended while there was no connection
                stream_id, name = unlisted.popitem()
                if self._live.pop(stream_id, None):
                    yield Notice("ended", {"name": name, "stream_id": stream_id})
            if not isinstance(notice := await self._link.receive(), Notice):
                continue
            stream_id = notice.fields.get("stream_id", "")
            if notice.type == "opened":
                to_be_listed -= 1
                if unlisted.pop(stream_id, None):
                    continue
                self._live[stream_id] = notice.fields["name"]
            elif notice.type == "ended":
                self._live.pop(stream_id, None)
            yield notice
