"""The hub of a server that is one process."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from streamfe_server.publishing.batch import Batch, Place
from streamfe_server.publishing.channel import Channel
from streamfe_server.publishing.directory import Directory
from streamfe_server.publishing.hub import (
    LINGER_S,
    MAX_LISTED,
    Publication,
    name_in_use,
    no_such_stream,
)

_MAX_REMEMBERED = 1000  # ended streams, for subscribers that come back after the frames are gone


class LocalHub:
    """A stream is live, then lingers with its last frames, and then only its end is remembered."""

    trouble = None

    def __init__(self, backlog_frames: int, max_lingering: int) -> None:
        self._backlog_frames = backlog_frames
        self._max_lingering = max_lingering
        self._directory = Directory()
        # By name:
        self._live: dict[str, Publication] = {}
        self._open: dict[str, Channel] = {}  # of the publishers that are live or may return
        # By stream_id:
        self._channels: dict[str, Channel] = {}
        self._lingering: dict[str, asyncio.TimerHandle] = {}
        self._remembered: dict[str, Channel] = {}

    async def claim(self, publication: Publication) -> None:
        name, stream_id = publication.name, publication.stream_id
        if holder := self._live.get(name):
            if holder.stream_id != stream_id:
                raise name_in_use(name)
            holder.replaced = True
        if timer := self._lingering.pop(stream_id, None):
            timer.cancel()
        self._remembered.pop(stream_id, None)
        channel = self._open.get(name)
        if channel and channel.ready["stream_id"] != stream_id:
            self._close(channel, channel.reached, complete=False)
        if name not in self._open:
            channel = Channel(publication.ready, self._backlog_frames)
            self._open[name] = self._channels[stream_id] = channel
        self._live[name] = publication
        self._directory.opened(publication.ready)
        self._update_tracing(name)

    def revise(self, publication: Publication) -> None:
        if self._live.get(publication.name) is publication:
            self._directory.opened(publication.ready)

    def publish(self, publication: Publication, batch: Batch) -> None:
        if channel := self._channels.get(publication.stream_id):
            channel.append(batch)

    async def settle(self) -> None:
        pass

    def release(self, publication: Publication, *, complete: bool, may_return: bool) -> None:
        name, stream_id = publication.name, publication.stream_id
        if self._live.get(name) is not publication:
            return
        del self._live[name]
        if not may_return:
            self._close(self._open[name], publication.reached, complete=complete)
        loop = asyncio.get_running_loop()
        self._lingering[stream_id] = loop.call_later(LINGER_S, self._forget, stream_id)
        if len(self._lingering) > self._max_lingering:
            self._forget(next(iter(self._lingering)))

    @asynccontextmanager
    async def subscribe(
        self, name: str, stream_id: str | None, trace: bool
    ) -> AsyncIterator[Channel]:
        wanted = self._channels.get(stream_id or "") or self._remembered.get(stream_id or "")
        channel = wanted if wanted and wanted.ready["name"] == name else self._open.get(name)
        if channel is None:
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
        return [each.ready | {"quality": each.quality} for each in self._live.values()][:MAX_LISTED]

    async def run(self) -> None:
        pass

    def _update_tracing(self, name: str) -> None:
        if name in self._live:
            self._live[name].traced = self._open[name].tracers > 0

    def _close(self, channel: Channel, end: Place, *, complete: bool) -> None:
        del self._open[channel.ready["name"]]
        channel.close(end, complete=complete)
        self._directory.ended(channel.ready["stream_id"])

    def _forget(self, stream_id: str) -> None:
        self._lingering.pop(stream_id).cancel()
        channel = self._channels.pop(stream_id)
        if not channel.closed:  # its publisher may yet come back, so this end is not remembered
            self._close(channel, channel.reached, complete=False)
            return
        ended = Channel.ended(channel.ready, channel.reached, complete=bool(channel.complete))
        self._remembered[stream_id] = ended
        if len(self._remembered) > _MAX_REMEMBERED:
            del self._remembered[next(iter(self._remembered))]
