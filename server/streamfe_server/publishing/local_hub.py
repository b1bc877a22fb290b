"""The hub of a server that is one process."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from streamfe_server.publishing.batch import Batch
from streamfe_server.publishing.channel import Channel
from streamfe_server.publishing.directory import Directory
from streamfe_server.publishing.hub import (
    LINGER_S,
    MAX_LISTED,
    Publication,
    name_in_use,
    no_such_stream,
)


class LocalHub:
    trouble = None

    def __init__(self, backlog_frames: int, max_lingering: int) -> None:
        self._backlog_frames = backlog_frames
        self._max_lingering = max_lingering
        self._live: dict[str, Publication] = {}
        self._channels: dict[str, Channel] = {}
        self._lingering: dict[str, asyncio.TimerHandle] = {}
        self._directory = Directory()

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
        self._directory.opened(publication.ready)
        self._update_tracing(name)

    def publish(self, publication: Publication, batch: Batch) -> None:
        channel = self._channels.get(publication.name)
        if channel and channel.ready["stream_id"] == publication.stream_id:
            channel.append(batch)

    async def settle(self) -> None:
        pass

    def release(self, publication: Publication, *, complete: bool, may_return: bool) -> None:
        name = publication.name
        if self._live.get(name) is not publication:
            return
        del self._live[name]
        if not may_return:
            self._channels[name].close(publication.reached, complete=complete)
            self._directory.ended(publication.stream_id)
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

    @asynccontextmanager
    async def directory(self) -> AsyncIterator[Directory]:
        yield self._directory

    async def streams(self) -> list[dict[str, Any]]:
        return [publication.ready for publication in self._live.values()][:MAX_LISTED]

    async def run(self) -> None:
        pass

    def _update_tracing(self, name: str) -> None:
        if name in self._live:
            self._live[name].traced = self._channels[name].tracers > 0

    def _forget(self, name: str) -> None:
        self._lingering.pop(name).cancel()
        channel = self._channels.pop(name)
        channel.close(channel.reached, complete=False)
        self._directory.ended(channel.ready["stream_id"])
