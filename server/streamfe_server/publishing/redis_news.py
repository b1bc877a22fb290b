"""The directory of all replicas' streams, kept up to date from Redis while anyone watches it.

Replicas write each opening and end to one log, so that even the shortest stream is announced. A
replica that dies writes nothing, and an outage loses entries, so the leases are also looked at.
"""

import asyncio
import json
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Any

from streamfe.protocol import ServiceError
from streamfe_server.publishing.directory import SUMMARY, Directory
from streamfe_server.publishing.hub import LINGER_S, MAX_LISTED
from streamfe_server.publishing.redis_link import (
    FAILURES,
    LONGEST_BLOCK_S,
    PREFIX,
    Command,
    RedisLink,
    unavailable,
)

NEWS = PREFIX + "news"
MAX_NEWS = 1000
_SURVEY_S = 2.0

Listing = Callable[[], Awaitable[list[dict[str, Any]]]]


def news_of_opening(ready: dict[str, Any]) -> Command:
    summary = json.dumps({key: ready[key] for key in SUMMARY})
    return ("XADD", NEWS, "MAXLEN", "~", MAX_NEWS, "*", "opened", summary)


class RedisNews:
    def __init__(self, redis: RedisLink, listing: Listing) -> None:
        self._redis, self._listing = redis, listing
        self._directory = Directory()
        self._last_seen: dict[str, float] = {}
        self._position = b"0"
        self._watchers = 0
        self._starting = asyncio.Lock()
        self._reader: asyncio.Task[None] | None = None

    @asynccontextmanager
    async def directory(self) -> AsyncIterator[Directory]:
        self._watchers += 1
        try:
            async with self._starting:
                if self._reader is None:
                    await self._start()
            yield self._directory
        finally:
            self._watchers -= 1
            if not self._watchers and self._reader:
                self._reader.cancel()
                self._reader = None

    async def _start(self) -> None:
        self._directory, self._last_seen, self._position = Directory(), {}, b"0"
        try:
            await self._new_entries(block_ms=None)  # what they tell of is over, or has a lease
        except FAILURES as error:
            raise unavailable(error) from None
        await self._survey()
        self._reader = asyncio.create_task(self._follow())

    async def _follow(self) -> None:
        surveyed = time.monotonic()
        while self._reader is asyncio.current_task():
            try:
                for entry in await self._new_entries(round(1000 * LONGEST_BLOCK_S)):
                    if b"opened" in entry:
                        self._note(json.loads(entry[b"opened"]))
                    else:
                        self._directory.ended(entry[b"ended"].decode())
                if time.monotonic() - surveyed > _SURVEY_S:
                    await self._survey()
                    surveyed = time.monotonic()
            except (*FAILURES, ServiceError):
                await asyncio.sleep(LONGEST_BLOCK_S / 4)
                self._last_seen = dict.fromkeys(self._last_seen, time.monotonic())

    async def _new_entries(self, block_ms: int | None) -> list[dict[bytes, bytes]]:
        found = await self._redis.client.xread({NEWS: self._position}, block=block_ms)
        entries = found[0][1] if found else []
        if entries:
            self._position = entries[-1][0]
        return [entry for _, entry in entries]

    async def _survey(self) -> None:
        live = await self._listing()
        for ready in live:
            self._note(ready)
        now = time.monotonic()
        for stream_id, seen in list(self._last_seen.items()):
            is_gone = now - seen > LINGER_S and len(live) < MAX_LISTED  # a full list omits some
            if is_gone or stream_id not in self._directory.live:
                self._directory.ended(stream_id)
                del self._last_seen[stream_id]

    def _note(self, ready: dict[str, Any]) -> None:
        self._last_seen[ready["stream_id"]] = time.monotonic()
        self._directory.opened(ready)
