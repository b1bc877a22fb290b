"""The hub of several processes, through Redis Streams.

    streamfe:1:name:NAME    hash: the stream's id, the holder's claim, `ready`, quality; a lease
    streamfe:1:log:ID       stream: the latest batches, trimmed
    streamfe:1:ready:ID     `ready` again, for a subscriber that resumes after the end
    streamfe:1:ended:ID     `ready` and the last place, for one that comes back much later
    streamfe:1:traced:ID    present while a subscriber wants trace messages
    streamfe:1:news         stream: the latest openings and ends

Every key expires unless it is renewed, so a replica that dies leaves nothing behind. One task
writes for all of a process's publishers, who never wait for it. One task for each followed
stream reads its log into a Channel, which serves that process's subscribers. Batches that Redis
misses are not written later: the Channel sees the hole, and reports a gap.
"""

import asyncio
import json
import time
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from streamfe.protocol import Pcm
from streamfe.quality import Report
from streamfe_server.publishing.batch import Batch, Place
from streamfe_server.publishing.channel import Channel
from streamfe_server.publishing.hub import (
    LINGER_S,
    MAX_LISTED,
    Publication,
    name_in_use,
    no_such_stream,
)
from streamfe_server.publishing.redis_link import (
    FAILURES,
    LONGEST_BLOCK_S,
    PREFIX,
    PROBE,
    Command,
    RedisLink,
    unavailable,
)
from streamfe_server.publishing.redis_news import MAX_NEWS, NEWS, RedisNews, news_of_opening

_NAME, _LOG, _READY, _TRACED = (f"{PREFIX}{kind}:" for kind in ("name", "log", "ready", "traced"))
_ENDED = f"{PREFIX}ended:"
_RENEW_S = 1.0
_GATHER_S = 0.005  # between writes, so that one round trip serves many streams
_SETTLE_S = 1.0  # the longest that a publisher waits for a write
_LEASE_S = 10
_KEEP_S = 30
_REMEMBER_S = 600
_MAX_UNWRITTEN_FRAMES = 200_000
_MAX_UNWRITTEN_ENDS = 10_000

# Takes or renews a lease. The answer is -1 if it is another's, or else whether anyone traces.
# Two connections of one stream both renew if Redis missed the takeover: the younger one wins.
_HOLD = """
local id, claim, opened = unpack(redis.call('HMGET', KEYS[1], 'id', 'claim', 'opened'))
if claim ~= ARGV[2] then
  local younger = opened and tonumber(ARGV[7]) > tonumber(opened)
  if id and not (id == ARGV[1] and (ARGV[6] == 'take over' or younger)) then return -1 end
  if younger or not opened then opened = ARGV[7] end
  redis.call('HSET', KEYS[1], 'id', ARGV[1], 'claim', ARGV[2], 'ready', ARGV[3], 'opened', opened)
  redis.call('DEL', KEYS[5])
else
  redis.call('HSET', KEYS[1], 'ready', ARGV[3])
end
redis.call('HSET', KEYS[1], 'quality', ARGV[8])
redis.call('EXPIRE', KEYS[1], ARGV[4])
redis.call('EXPIRE', KEYS[2], ARGV[5])
redis.call('SET', KEYS[3], ARGV[3], 'EX', ARGV[5])
return redis.call('EXISTS', KEYS[4])
"""
_LET_GO = "if redis.call('HGET', KEYS[1], 'claim') == ARGV[1] then redis.call('DEL', KEYS[1]) end"
# Ends the log, unless another connection has taken the stream over.
_END = """
local id, claim = unpack(redis.call('HMGET', KEYS[1], 'id', 'claim'))
if id == ARGV[1] and claim ~= ARGV[2] then return end
redis.call('XADD', KEYS[2], '*', 'done', ARGV[3], 'place', ARGV[4])
redis.call('EXPIRE', KEYS[2], ARGV[5])
redis.call('XADD', KEYS[3], 'MAXLEN', '~', ARGV[6], '*', 'ended', ARGV[1])
redis.call('EXPIRE', KEYS[3], ARGV[5])
redis.call('SET', KEYS[4], ARGV[7], 'EX', ARGV[8])
"""


@dataclass(eq=False)
class _Mirror:
    """This process's copy of a stream's log."""

    channel: Channel
    subscribers: int = 0
    first_read: asyncio.Event = field(default_factory=asyncio.Event)
    failure: Exception | None = None  # of the latest read
    reader: asyncio.Task[None] = field(init=False)


class RedisHub:
    def __init__(self, url: str, backlog_frames: int, max_subscribers: int) -> None:
        self._redis = RedisLink(url, max_connections=2 * max_subscribers + 1000)
        self._backlog_frames = backlog_frames
        self._live: dict[str, Publication] = {}
        self._mirrors: dict[str, _Mirror] = {}
        self._unwritten: list[Command] = []
        self._unwritten_frames = 0
        self._unwritten_ends: deque[Command] = deque(maxlen=_MAX_UNWRITTEN_ENDS)
        self._waiting: list[asyncio.Event] = []
        self._due = asyncio.Event()
        self.directory = RedisNews(self._redis, self.streams).directory

    @property
    def trouble(self) -> str | None:
        return self._redis.trouble

    async def claim(self, publication: Publication) -> None:
        name = publication.name
        await self.settle()  # the name may have been released a moment ago
        if not self.trouble:  # or else the stream goes ahead, and gets its lease later
            try:
                [held] = await self._redis.execute([_hold(publication, "take over")])
            except FAILURES as error:
                self._redis.mark_down(error)
            else:
                if held < 0:
                    raise name_in_use(name)
                publication.traced = bool(held)
        if holder := self._live.get(name):
            if holder.stream_id != publication.stream_id:
                raise name_in_use(name)
            holder.replaced = True
        self._live[name] = publication
        if not self.trouble:
            self._write_soon(news_of_opening(publication.ready))

    def revise(self, publication: Publication) -> None:
        if not (self.trouble or publication.replaced):
            self._write_soon(_hold(publication, "renew"))

    def publish(self, publication: Publication, batch: Batch) -> None:
        if self.trouble or self._unwritten_frames >= _MAX_UNWRITTEN_FRAMES:
            return
        rows = batch.weight
        self._unwritten_frames += rows
        # Redis trims by entries. A file's are larger than live audio's, and come much faster.
        length = max(self._backlog_frames // rows, self._backlog_frames // 4, 16)
        key = _LOG + publication.stream_id
        self._write_soon(("XADD", key, "MAXLEN", "~", length, "*", *_pack(batch)))

    async def settle(self) -> None:
        if not self.trouble:
            written = asyncio.Event()
            self._waiting.append(written)
            self._due.set()
            with suppress(TimeoutError):
                async with asyncio.timeout(_SETTLE_S):
                    await written.wait()

    def release(self, publication: Publication, *, complete: bool, may_return: bool) -> None:
        if self._live.get(publication.name) is not publication:
            return
        del self._live[publication.name]
        if not (may_return or publication.replaced):
            self._write_soon(_end(publication, complete))
        self._write_soon(_let_go(publication))

    @asynccontextmanager
    async def subscribe(
        self, name: str, stream_id: str | None, trace: bool
    ) -> AsyncIterator[Channel]:
        channel = await self._find(name, stream_id)
        if channel.closed:
            yield channel
            return
        stream_id = str(channel.ready["stream_id"])
        if (mirror := self._mirrors.get(stream_id)) is None:
            mirror = self._mirrors[stream_id] = _Mirror(channel)
            mirror.reader = asyncio.create_task(self._read(mirror))
        mirror.subscribers += 1
        mirror.channel.tracers += trace
        try:
            await mirror.first_read.wait()
            if mirror.failure:
                raise unavailable(mirror.failure)
            yield mirror.channel
        finally:
            mirror.subscribers -= 1
            mirror.channel.tracers -= trace
            if not mirror.subscribers:
                del self._mirrors[stream_id]
                mirror.reader.cancel()

    async def streams(self) -> list[dict[str, Any]]:
        try:
            keys = set()
            async for key in self._redis.client.scan_iter(match=_NAME + "*", count=1000):
                keys.add(key)
                if len(keys) == MAX_LISTED:
                    break
            lookups = (("HMGET", key, "ready", "quality") for key in keys)
            *found, _ = await self._redis.execute([*lookups, PROBE])
        except FAILURES as error:
            raise unavailable(error) from None
        return [
            json.loads(ready) | {"quality": Report.from_json(quality) if quality else None}
            for ready, quality in found
            if ready
        ]

    async def run(self) -> None:
        try:
            await asyncio.gather(self._write(), self._renew())
        finally:
            await self._redis.close()

    def _write_soon(self, command: Command) -> None:
        self._unwritten.append(command)
        self._due.set()

    async def _write(self) -> None:
        while True:
            await self._due.wait()
            self._due.clear()
            commands, self._unwritten, self._unwritten_frames = self._unwritten, [], 0
            waiting, self._waiting = self._waiting, []
            logs = {command[1] for command in commands if command[0] == "XADD"}
            try:
                await self._redis.execute(commands + [("EXPIRE", key, _KEEP_S) for key in logs])
            except FAILURES as error:
                self._redis.mark_down(error)
                self._unwritten_ends += (command for command in commands if command[1] == _END)
            for written in waiting:
                written.set()
            await asyncio.sleep(_GATHER_S)

    async def _renew(self) -> None:
        """Keep the leases, learn of takeovers and tracers, and notice when Redis is back."""
        while True:
            live = [publication for publication in self._live.values() if not publication.replaced]
            commands = [_hold(publication, "renew") for publication in live]
            commands += [
                ("SET", _TRACED + stream_id, 1, "EX", _LEASE_S)
                for stream_id, mirror in self._mirrors.items()
                if mirror.channel.tracers
            ]
            try:
                answers = await self._redis.execute([*commands, PROBE])
            except FAILURES as error:
                self._redis.mark_down(error)
                self._redis.start_afresh()
            else:
                for publication, held in zip(live, answers, strict=False):
                    publication.traced = held > 0
                    publication.replaced |= held < 0
                    if self._live.get(publication.name) is not publication:  # gone meanwhile
                        self._write_soon(_let_go(publication))
                was_down = self.trouble
                self._redis.mark_up()
                if was_down:
                    self._catch_up()
            await asyncio.sleep(_RENEW_S)

    def _catch_up(self) -> None:
        """After an outage, write how far each stream has got, even one that is quiet or over."""
        for publication in self._live.values():
            self.publish(publication, Batch(publication.reached, publication.reached, []))
        while self._unwritten_ends:
            self._write_soon(self._unwritten_ends.popleft())

    async def _find(self, name: str, stream_id: str | None) -> Channel:
        """An empty channel for the stream's log, or a closed one if that log is gone."""
        await self.settle()
        wanted = stream_id or ""
        lookups: list[Command] = [("GET", _READY + wanted), ("GET", _ENDED + wanted)]
        try:
            for found in await self._redis.execute([*lookups, ("HGET", _NAME + name, "ready")]):
                ready: dict[str, Any] = json.loads(found or "{}")
                if ready.get("name") != name:
                    continue
                if end := ready.pop("end", None):
                    return Channel.ended(ready, Place(*end["place"]), complete=end["complete"])
                return Channel(ready, self._backlog_frames)
            await self._redis.execute([PROBE])  # Redis may have refused to store the name
        except FAILURES as error:
            raise unavailable(error) from None
        raise no_such_stream(name)

    async def _read(self, mirror: _Mirror) -> None:
        channel, position = mirror.channel, b"0"
        name, stream_id = channel.ready["name"], channel.ready["stream_id"]
        last_held = time.monotonic()
        while mirror.subscribers and not channel.closed:
            client = self._redis.client
            try:
                block = round(1000 * LONGEST_BLOCK_S) if mirror.first_read.is_set() else None
                if found := await client.xread({_LOG + stream_id: position}, block=block):
                    entries = found[0][1]
                    position = entries[-1][0]
                    _replay([entry for _, entry in entries], channel)
                if (
                    found
                    or self.trouble
                    or await client.hget(_NAME + name, "id") == stream_id.encode()
                ):
                    last_held = time.monotonic()
                elif time.monotonic() - last_held > LINGER_S:
                    channel.close(None, complete=False)
                mirror.failure = None
            except FAILURES as error:
                mirror.failure = error
                await asyncio.sleep(_RENEW_S / 4)
                last_held = time.monotonic()
            mirror.first_read.set()


def _hold(publication: Publication, mode: str) -> Command:
    stream_id, ready = publication.stream_id, json.dumps(publication.ready)
    keys = [_NAME + publication.name]
    keys += [kind + stream_id for kind in (_LOG, _READY, _TRACED, _ENDED)]
    values = [stream_id, publication.claim, ready, _LEASE_S, _KEEP_S, mode, publication.opened]
    quality = publication.quality.to_json() if publication.quality else ""
    return ("EVAL", _HOLD, len(keys), *keys, *values, quality)


def _let_go(publication: Publication) -> Command:
    return ("EVAL", _LET_GO, 1, _NAME + publication.name, publication.claim)


def _end(publication: Publication, complete: bool) -> Command:
    stream_id, place = publication.stream_id, json.dumps(publication.reached)
    keys = [_NAME + publication.name, _LOG + stream_id, NEWS, _ENDED + stream_id]
    values = [stream_id, publication.claim, int(complete), place, _KEEP_S, MAX_NEWS]
    ended = publication.ready | {"end": {"place": publication.reached, "complete": complete}}
    return ("EVAL", _END, len(keys), *keys, *values, json.dumps(ended), _REMEMBER_S)


def _replay(entries: list[dict[bytes, bytes]], channel: Channel) -> None:
    for entry in entries:
        if b"done" not in entry:
            channel.append(_unpack(entry, channel.reached))
        elif entry[b"done"] == b"1" or entry is entries[-1]:  # or else its publisher came back
            end = Place(*json.loads(entry[b"place"])) if b"place" in entry else channel.reached
            channel.close(end, complete=entry[b"done"] == b"1")


# During an upgrade, replicas that know nothing of places share these logs. They read and write
# only `frames` and `about`, so those two fields keep their form.


def _pack(batch: Batch) -> Command:
    frames = batch.messages[0] if batch.rows else b""
    texts = batch.messages[1:] if batch.rows else batch.messages
    end, renumbers = batch.after.frame, batch.after.epoch != batch.before.epoch
    about = json.dumps([end - batch.rows, end, texts, batch.trace, renumbers])
    places = "{} {} {} {} {} {}".format(*batch.before, *batch.after)
    audio = ("audio", batch.audio.encode()) if batch.audio else ()
    return ("frames", frames, "about", about, "places", places, *audio)


def _unpack(entry: dict[bytes, bytes], reached: Place) -> Batch:
    start, end, texts, trace, renumbers = json.loads(entry[b"about"])
    messages = [entry[b"frames"], *texts] if entry[b"frames"] else texts
    if b"places" in entry:
        numbers = [int(number) for number in entry[b"places"].split()]
        before, after = Place(*numbers[:3]), Place(*numbers[3:])
    else:
        before = reached if renumbers or start == reached.frame else Place(reached.epoch, start)
        after = Place(reached.epoch, end) if renumbers or end > start else before
    audio = Pcm.decode(entry[b"audio"]) if b"audio" in entry else None
    return Batch(before, after, messages, end - start, trace, audio=audio)
