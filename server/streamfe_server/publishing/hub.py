"""Published streams: who holds each name, and how subscribers find its frames.

A stream has an id. A publisher that comes back with the same key gets the same id, takes its
name over from its old connection, and carries on for the same subscribers.
"""

import asyncio
import hashlib
import json
import secrets
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from dataclasses import dataclass, field
from typing import Any, Protocol

from streamfe.protocol import ServiceError
from streamfe_server.publishing.batch import Batch
from streamfe_server.publishing.channel import Channel

LINGER_S = 15.0  # how long subscribers wait for a publisher that may come back
MAX_LISTED = 1000


@dataclass(eq=False)
class Publication:
    """One connection's claim to a name."""

    name: str
    stream_id: str
    ready: dict[str, Any]
    claim: str = field(default_factory=lambda: secrets.token_hex(8))
    traced: bool = False  # a subscriber wants trace messages
    replaced: bool = False  # the name has passed to another connection

    @classmethod
    def of(cls, name: str, ready: dict[str, Any], key: str | None = None) -> "Publication":
        identity = [name, key or secrets.token_hex(), ready["fingerprint"], ready["dtype"]]
        stream_id = hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:32]
        return cls(name, stream_id, {**ready, "name": name, "stream_id": stream_id})


class Hub(Protocol):
    async def claim(self, publication: Publication) -> None: ...

    def publish(self, publication: Publication, batch: Batch) -> None:
        """Never waits."""

    async def settle(self) -> None:
        """Wait until what was published would survive this process."""

    def release(self, publication: Publication, *, complete: bool, may_return: bool) -> None: ...

    def subscribe(
        self, name: str, stream_id: str | None, trace: bool
    ) -> AbstractAsyncContextManager[Channel]:
        """The stream `stream_id` if any of it is left, or else whichever has the name."""

    async def streams(self) -> list[dict[str, Any]]:
        """The `ready` of each live stream, up to MAX_LISTED."""

    async def run(self) -> None:
        """Work in the background until cancelled."""


def name_in_use(name: str) -> ServiceError:
    return ServiceError("name_in_use", f"the name {name!r} is in use by another connection")


def no_such_stream(name: str) -> ServiceError:
    return ServiceError(
        "no_such_stream", f"no stream is named {name[:128]!r}: GET /v1/streams lists them"
    )


class LocalHub:
    """The hub of a server that is one process."""

    def __init__(self, backlog_frames: int, max_lingering: int) -> None:
        self._backlog_frames = backlog_frames
        self._max_lingering = max_lingering
        self._live: dict[str, Publication] = {}
        self._channels: dict[str, Channel] = {}
        self._lingering: dict[str, asyncio.TimerHandle] = {}

    async def claim(self, publication: Publication) -> None:
        name = publication.name
        channel = self._channels.get(name)
        resumes = channel and channel.ready["stream_id"] == publication.stream_id
        if holder := self._live.get(name):
            if not resumes:
                raise name_in_use(name)
            holder.replaced = True
        if channel and (channel.closed or not resumes):
            self._forget(name)
        elif timer := self._lingering.pop(name, None):
            timer.cancel()
        if name not in self._channels:
            self._channels[name] = Channel(publication.ready, self._backlog_frames)
        self._live[name] = publication
        self._update_tracing(name)

    def publish(self, publication: Publication, batch: Batch) -> None:
        self._channels[publication.name].append(batch)

    async def settle(self) -> None:
        pass

    def release(self, publication: Publication, *, complete: bool, may_return: bool) -> None:
        name = publication.name
        if self._live.get(name) is not publication:
            return
        del self._live[name]
        if not may_return:
            self._channels[name].close(complete=complete)
        self._lingering[name] = asyncio.get_running_loop().call_later(LINGER_S, self._forget, name)
        if len(self._lingering) > self._max_lingering:
            self._forget(next(iter(self._lingering)))

    @asynccontextmanager
    async def subscribe(
        self, name: str, stream_id: str | None, trace: bool
    ) -> AsyncIterator[Channel]:
        channel = self._channels.get(name)
        if not channel or (channel.closed and channel.ready["stream_id"] != stream_id):
            raise no_such_stream(name)
        channel.tracers += trace
        self._update_tracing(name)
        try:
            yield channel
        finally:
            channel.tracers -= trace
            self._update_tracing(name)

    async def streams(self) -> list[dict[str, Any]]:
        return [publication.ready for publication in self._live.values()][:MAX_LISTED]

    async def run(self) -> None:
        pass

    def _update_tracing(self, name: str) -> None:
        if name in self._live:
            self._live[name].traced = self._channels[name].tracers > 0

    def _forget(self, name: str) -> None:
        self._lingering.pop(name).cancel()
        self._channels.pop(name).close(complete=False)
