"""The hub of several processes, through Redis Streams.

    streamfe:1:name:NAME    hash: the stream's id, the holder's claim, `ready`; a lease
    streamfe:1:log:ID       stream: the latest batches, trimmed
    streamfe:1:ready:ID     `ready` again, for a subscriber that resumes after the end
    streamfe:1:traced:ID    present while a subscriber wants trace messages

Every key expires unless it is renewed, so a replica that dies leaves nothing behind. One task
writes for all of a process's publishers, who never wait for it. One task for each followed
stream reads its log into a Channel, which serves that process's subscribers.
"""

import asyncio
import json
import logging
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from prometheus_client import Gauge
from redis.asyncio import Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import RedisError

from streamfe.errors import OptionError
from streamfe.protocol import ServiceError
from streamfe_server.logs import log
from streamfe_server.publishing.batch import Batch
from streamfe_server.publishing.channel import Channel
from streamfe_server.publishing.hub import (
    LINGER_S,
    MAX_LISTED,
    Publication,
    name_in_use,
    no_such_stream,
)

_NAME, _LOG, _READY, _TRACED = (f"streamfe:1:{k}:" for k in ("name", "log", "ready", "traced"))
_BEAT_S = 1.0
_GATHER_S = 0.005  # between writes, so that one round trip serves many streams
_LEASE_S = 10
_KEEP_S = 30
_TIMEOUT_S = 3.0
_MAX_UNWRITTEN_FRAMES = 200_000
_FAILURES = (RedisError, OSError)
_UP = Gauge("streamfe_redis_up", "Whether Redis answers.", multiprocess_mode="livemin")

# Takes or renews a lease. The answer is -1 if it is another's, or else whether anyone traces.
_HOLD = """
local id, claim = unpack(redis.call('HMGET', KEYS[1], 'id', 'claim'))
if id and claim ~= ARGV[2] and not (id == ARGV[1] and ARGV[6] == 'take over') then return -1 end
redis.call('HSET', KEYS[1], 'id', ARGV[1], 'claim', ARGV[2], 'ready', ARGV[3])
redis.call('EXPIRE', KEYS[1], ARGV[4])
redis.call('EXPIRE', KEYS[2], ARGV[5])
redis.call('SET', KEYS[3], ARGV[3], 'EX', ARGV[5])
return redis.call('EXISTS', KEYS[4])
"""
_LET_GO = "if redis.call('HGET', KEYS[1], 'claim') == ARGV[1] then redis.call('DEL', KEYS[1]) end"


@dataclass(eq=False)
class _Mirror:
    channel: Channel
    subscribers: int = 0
    caught_up: asyncio.Event = field(default_factory=asyncio.Event)
    reader: asyncio.Task[None] = field(init=False)


class RedisHub:
    def __init__(self, url: str, backlog_frames: int, max_subscribers: int) -> None:
        try:
            self._redis: Any = Redis.from_url(
                url,
                protocol=2,
                socket_timeout=_TIMEOUT_S,
                socket_connect_timeout=_TIMEOUT_S,
                retry=Retry(NoBackoff(), 1),  # for a connection that a restart has left dead
                max_connections=2 * max_subscribers + 1000,
            )
        except ValueError:
            raise OptionError("--redis: give a URL such as redis://localhost:6379") from None
        self._backlog_frames = backlog_frames
        self._live: dict[str, Publication] = {}
        self._mirrors: dict[str, _Mirror] = {}
        self._unwritten: list[tuple[Any, ...]] = []
        self._unwritten_frames = 0
        self._waiting: list[asyncio.Event] = []
        self._due = asyncio.Event()
        self._up: bool | None = None

    async def claim(self, publication: Publication) -> None:
        name = publication.name
        await self.settle()  # the name may have been released a moment ago
        if self._up is not False:  # or else the stream goes ahead, and gets its lease later
            with self._watching():
                held = await self._redis.execute_command(*_hold(publication, "take over"))
                if held < 0:
                    raise name_in_use(name)
                publication.traced = bool(held)
        if holder := self._live.get(name):
            if holder.stream_id != publication.stream_id:
                raise name_in_use(name)
            holder.replaced = True
        self._live[name] = publication

    def publish(self, publication: Publication, batch: Batch) -> None:
        if self._up is not False and self._unwritten_frames < _MAX_UNWRITTEN_FRAMES:
            self._unwritten_frames += max(1, batch.end - batch.start)
            self._append(publication, batch.end - batch.start, *_pack(batch))

    async def settle(self) -> None:
        if self._up is not False:
            written = asyncio.Event()
            self._waiting.append(written)
            self._due.set()
            with suppress(TimeoutError):
                await asyncio.wait_for(written.wait(), _BEAT_S)

    def release(self, publication: Publication, *, complete: bool, may_return: bool) -> None:
        if self._live.get(publication.name) is not publication:
            return
        del self._live[publication.name]
        if not (may_return or publication.replaced):
            self._append(publication, 0, "done", int(complete))
        self._let_go(publication)

    @asynccontextmanager
    async def subscribe(
        self, name: str, stream_id: str | None, trace: bool
    ) -> AsyncIterator[Channel]:
        ready = await self._find(name, stream_id)
        stream_id = str(ready["stream_id"])
        if (mirror := self._mirrors.get(stream_id)) is None:
            mirror = self._mirrors[stream_id] = _Mirror(Channel(ready, self._backlog_frames))
            mirror.reader = asyncio.create_task(self._read(mirror))
        mirror.subscribers += 1
        mirror.channel.tracers += trace
        try:
            await mirror.caught_up.wait()
            yield mirror.channel
        finally:
            mirror.subscribers -= 1
            mirror.channel.tracers -= trace
            if not mirror.subscribers:
                self._mirrors.pop(stream_id).reader.cancel()

    async def streams(self) -> list[dict[str, Any]]:
        with self._watching():
            keys = set()
            async for key in self._redis.scan_iter(match=_NAME + "*", count=1000):
                keys.add(key)
                if len(keys) == MAX_LISTED:
                    break
            found = await self._execute([("HGET", key, "ready") for key in keys])
            return [json.loads(ready) for ready in found if ready]
        raise _unavailable()

    async def run(self) -> None:
        try:
            await asyncio.gather(self._write(), self._beat())
        finally:
            await self._redis.aclose()

    def _append(self, publication: Publication, rows: int, *fields: object) -> None:
        key = _LOG + publication.stream_id
        # Redis trims by entries. A file's are larger than live audio's, and come much faster.
        length = max(self._backlog_frames // max(rows, 1), self._backlog_frames // 4, 16)
        self._unwritten.append(("XADD", key, "MAXLEN", "~", length, "*", *fields))
        self._due.set()

    def _let_go(self, publication: Publication) -> None:
        self._unwritten.append(("EVAL", _LET_GO, 1, _NAME + publication.name, publication.claim))
        self._due.set()

    async def _write(self) -> None:
        while True:
            await self._due.wait()
            self._due.clear()
            commands, self._unwritten, self._unwritten_frames = self._unwritten, [], 0
            waiting, self._waiting = self._waiting, []
            logs = {command[1] for command in commands if command[0] == "XADD"}
            if commands:
                with self._watching():
                    await self._execute(commands + [("EXPIRE", key, _KEEP_S) for key in logs])
            for written in waiting:
                written.set()
            await asyncio.sleep(_GATHER_S)

    async def _beat(self) -> None:
        while True:
            live = [publication for publication in self._live.values() if not publication.replaced]
            commands = [_hold(publication, "renew") for publication in live]
            commands += [
                ("SET", _TRACED + stream_id, 1, "EX", _LEASE_S)
                for stream_id, mirror in self._mirrors.items()
                if mirror.channel.tracers
            ]
            with self._watching():
                answers = await self._execute([*commands, ("PING",)])
                for publication, held in zip(live, answers, strict=False):
                    publication.traced = held > 0
                    publication.replaced |= held < 0
                    if self._live.get(publication.name) is not publication:  # gone meanwhile
                        self._let_go(publication)
                self._report(up=True)
            await asyncio.sleep(_BEAT_S)

    async def _find(self, name: str, stream_id: str | None) -> dict[str, Any]:
        await self.settle()
        with self._watching():
            lookups = [("GET", _READY + (stream_id or "")), ("HGET", _NAME + name, "ready")]
            for found in await self._execute(lookups):
                ready: dict[str, Any] = json.loads(found or "{}")
                if ready.get("name") == name:
                    return ready
            raise no_such_stream(name)
        raise _unavailable()

    async def _read(self, mirror: _Mirror) -> None:
        channel, position = mirror.channel, b"0"
        name, stream_id = channel.ready["name"], channel.ready["stream_id"]
        last_held = time.monotonic()
        while not channel.closed:
            try:
                block = round(1000 * _BEAT_S) if mirror.caught_up.is_set() else None
                found = await self._redis.xread({_LOG + stream_id: position}, block=block)
                for entry_id, entry in found[0][1] if found else ():
                    position = entry_id
                    if b"done" in entry:
                        channel.close(complete=entry[b"done"] == b"1")
                    else:
                        channel.append(_unpack(entry))
                if found or await self._redis.hget(_NAME + name, "id") == stream_id.encode():
                    last_held = time.monotonic()
                elif time.monotonic() - last_held > LINGER_S:
                    channel.close(complete=False)
            except _FAILURES:
                await asyncio.sleep(_BEAT_S / 4)
                last_held = time.monotonic()
            mirror.caught_up.set()

    async def _execute(self, commands: list[Any]) -> Any:
        pipeline = self._redis.pipeline(transaction=False)
        for command in commands:
            pipeline.execute_command(*command)
        return await pipeline.execute()

    @contextmanager
    def _watching(self) -> Iterator[None]:
        """Swallows a failure of Redis, and notes it."""
        try:
            yield
        except _FAILURES as error:
            self._report(up=False, reason=str(error)[:200])

    def _report(self, *, up: bool, reason: str | None = None) -> None:
        if up != self._up:
            self._up = up
            _UP.set(up)
            level = logging.INFO if up else logging.WARNING
            log("redis up" if up else "redis down", level, reason=reason)


def _unavailable() -> ServiceError:
    return ServiceError("redis_unavailable", "published streams are out of reach: Redis is down")


def _hold(publication: Publication, mode: str) -> tuple[Any, ...]:
    stream_id, ready = publication.stream_id, json.dumps(publication.ready)
    keys = [_NAME + publication.name, *(kind + stream_id for kind in (_LOG, _READY, _TRACED))]
    return ("EVAL", _HOLD, 4, *keys, stream_id, publication.claim, ready, _LEASE_S, _KEEP_S, mode)


def _pack(batch: Batch) -> tuple[object, ...]:
    frames = b"".join(message for message in batch.messages if isinstance(message, bytes))
    texts = [message for message in batch.messages if isinstance(message, str)]
    about = [batch.start, batch.end, texts, batch.trace, batch.rewinds]
    return ("frames", frames, "about", json.dumps(about))


def _unpack(entry: dict[bytes, bytes]) -> Batch:
    start, end, texts, trace, rewinds = json.loads(entry[b"about"])
    messages = [entry[b"frames"], *texts] if entry[b"frames"] else texts
    return Batch(start, end, messages, trace, rewinds=rewinds)
