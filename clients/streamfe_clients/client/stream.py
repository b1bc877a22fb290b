"""Sending audio and receiving its frames, both at once."""

import asyncio
import base64
import secrets
import ssl
from collections import deque
from collections.abc import AsyncIterable, AsyncIterator, Callable, Iterable
from contextlib import suppress
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import NDArray
from websockets.exceptions import ConnectionClosed

from streamfe.errors import OptionError, SnapshotError
from streamfe.frames import FRAME_RATE, Frames
from streamfe.protocol import ServiceError, TimedEvents, encode_text
from streamfe_clients.client.encoding import Audio, Encoder
from streamfe_clients.client.journal import GAP, SNAPSHOT, Journal
from streamfe_clients.client.link import Endpoint, Item, Link, Notice, Outage
from streamfe_clients.client.timed import with_timed_events

_MESSAGE_BYTES = 2**16
_MAX_UNREAD_FRAMES = 3600 * FRAME_RATE
_READ_AHEAD = 64  # items
_SNAPSHOT_S, _LONGEST_SNAPSHOT_S = 5, 30  # the second is for snapshots that are large


class Block(Protocol):
    """What a microphone yields."""

    @property
    def samples(self) -> NDArray[np.float32]: ...
    @property
    def lost(self) -> bool: ...


Input = Audio | Block | tuple[Audio, Audio]  # the pair is audio and its reference


class Stream:
    """A stream through a server: an async context manager that yields items until `done`.

    `options` are the preset, its options and the protocol's other parameters. `name` publishes
    the stream. `state` is a snapshot to start from, as bytes or as the base64 text of a
    `snapshot` notice. `ready` holds the server's first message.

    A lost connection is tried again for `retry_seconds`, while up to `buffer_seconds` of audio
    wait. When they are full, `send` waits too; but if the audio is `live` it cannot, so the oldest
    is dropped and a `gap` follows.
    """

    def __init__(
        self,
        url: str,
        sample_rate: int,
        *,
        encoding: str = "s16le",
        channels: int = 1,
        name: str | None = None,
        token: str | None = None,
        tls: ssl.SSLContext | None = None,
        state: bytes | str | None = None,
        live: bool = False,
        retry_seconds: float = 60,
        buffer_seconds: float = 60,
        snapshot_seconds: float | None = None,
        **options: object,
    ) -> None:
        usual_s = _SNAPSHOT_S if snapshot_seconds is None else snapshot_seconds
        if not (sample_rate > 0 and buffer_seconds > 0 and usual_s > 0):
            raise OptionError("sample_rate, buffer_seconds and snapshot_seconds must be positive")
        self.ready: dict[str, Any] = {}
        self._endpoint = Endpoint(url, token, tls)
        self._live = live
        cancels_echo = options.get("echo") not in (None, "none")
        adds_reference = cancels_echo and options.get("reference_channel") is None
        self._encoder = Encoder(encoding, channels, adds_reference)
        self._query = {
            "sample_rate": sample_rate,
            "encoding": encoding,
            "channels": channels,
            "name": name,
            "key": secrets.token_urlsafe(16) if name else None,
            **options,
        }
        if adds_reference:
            self._query |= {"channels": channels + 1, "reference_channel": channels}
        self._bytes_per_second = int(sample_rate) * self._encoder.stride
        self._buffer_bytes = round(buffer_seconds * self._bytes_per_second)
        self._journal = Journal(
            max(1, round(usual_s * self._bytes_per_second)),
            None if state is None else _as_text(state),
            round((snapshot_seconds or _LONGEST_SNAPSHOT_S) * self._bytes_per_second),
        )
        if state is None:
            self._journal.checkpoint()  # tells the server from the start that this client replays
        self._outage = Outage(retry_seconds)
        self._inbox: deque[Item] = deque()
        self._unread = 0
        self._ending = self._done = False
        self._changed = asyncio.Event()
        self._runner: asyncio.Task[None] | None = None
        self._failure: BaseException | None = None

    async def __aenter__(self) -> Self:
        self._link = await self._open()
        self.ready = self._link.ready
        self._query["fingerprint"] = self.ready["fingerprint"]
        self._events = TimedEvents(self.ready)
        self._runner = asyncio.create_task(self._run())
        self._runner.add_done_callback(lambda _: self._wake())
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._runner:
            self._runner.cancel()
            await asyncio.wait([self._runner])
            await self._link.close()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Item:
        await self._until(lambda: bool(self._inbox))
        if self._inbox:
            item = self._inbox.popleft()
            self._unread -= _weigh(item)
            self._wake()
            return item
        raise self._failure or StopAsyncIteration

    async def process(self, blocks: Iterable[Input] | AsyncIterable[Input]) -> AsyncIterator[Item]:
        """Send all of `blocks`, then `end`, while yielding what comes back.

        A block may be a pair: audio, and its reference.
        """

        async def feed() -> None:
            try:
                if isinstance(blocks, AsyncIterable):
                    async for block in blocks:
                        await self._feed(block)
                else:
                    for block in blocks:
                        await self._feed(block)
                await self.end()
            except Exception as error:
                await self._fail(error)

        feeder = asyncio.create_task(feed())
        try:
            async for item in self:
                yield item
        finally:
            feeder.cancel()

    async def send(self, audio: Audio, reference: Audio | None = None) -> None:
        """Queue bytes in the stream's encoding, cut anywhere, or an int16 or float array.

        With `echo="cancel"`, `reference` is what the loudspeaker played meanwhile, in the same
        form and of the same length. Left out, it is silence. A refusal leaves the stream as it was.
        """
        self._check_open()
        data = self._encoder.encode(audio, reference)
        step = min(_MESSAGE_BYTES, self._bytes_per_second, self.ready["max_message_bytes"])
        step -= step % self._encoder.stride
        for start in range(0, len(data), step):
            if not self._live:
                await self._until(lambda: self._journal.unsent_bytes < self._buffer_bytes)
            self._queue(data[start : start + step])
            if self._live:
                self._journal.shed(max(self._buffer_bytes, step))
        await asyncio.sleep(0)

    async def flush(self) -> None:
        """End the utterance and keep the adaptation. `flushed` follows its last frames."""
        self._queue(encode_text("flush"))

    async def reset(self) -> None:
        """Forget everything. `reset` follows, and frame numbers start again."""
        self._queue(encode_text("reset"))
        self._encoder.partial = b""
        self._journal.checkpoint()  # older servers would publish a replayed reset again

    async def snapshot(self) -> None:
        """Ask for a `snapshot` notice. Its `state` starts another stream."""
        self._queue(SNAPSHOT)

    async def mark_gap(self) -> None:
        """Say that audio was lost here. The next frame is marked, and subscribers are told."""
        self._queue(GAP)

    async def end(self) -> None:
        """No more audio. The last frames and `done` follow."""
        if not self._ending:
            # The server warns of a last sample that is not whole.
            self._journal.add(self._encoder.partial)
            self._queue(encode_text("end"))
            self._ending = True

    async def _feed(self, block: Any) -> None:
        if not self._live:
            await self._until(lambda: len(self._inbox) < _READ_AHEAD)
        if isinstance(block, tuple) and len(block) == 2 and not hasattr(block, "lost"):
            await self.send(*block)
        elif hasattr(block, "samples") and hasattr(block, "lost"):
            if block.lost:
                await self.mark_gap()
            await self.send(block.samples, getattr(block, "reference", None))
        else:
            await self.send(block)

    async def _fail(self, error: BaseException) -> None:
        if self._runner and not self._ending:  # `end` may be called to cut `process` short
            self._failure = self._failure or error
            self._runner.cancel()

    def _queue(self, message: bytes | str) -> None:
        self._check_open()
        self._journal.add(message)
        self._wake()

    def _check_open(self) -> None:
        if self._failure:
            raise self._failure
        if self._ending or self._runner is None or self._runner.done():
            raise ServiceError("closed", "the stream is not open: send inside `with`, before `end`")
        if self._unread > _MAX_UNREAD_FRAMES:
            raise ServiceError("unread", "an hour of frames lies unread: iterate while you send")

    async def _open(self) -> Link:
        return await self._endpoint.open("/v1/stream", self._query)

    async def _run(self) -> None:
        try:
            while successor := await self._converse(self._link):
                self._link.abandon()
                self._link = successor
                self._deliver(Notice("reconnected", {}))
        except Exception as error:
            self._failure = self._failure or error

    async def _converse(self, link: Link) -> Link | None:
        """Use a connection until `done`, or until there is another to go on with."""
        self._journal.rewind()
        draining = asyncio.Event()
        sender = asyncio.create_task(self._transmit(link))
        receiver = asyncio.create_task(self._receive(link, draining))
        mover = asyncio.create_task(self._move(draining))
        try:
            await asyncio.wait([receiver, mover], return_when=asyncio.FIRST_COMPLETED)
            if mover.done() and not self._done:
                return mover.result()
            if mover.done():
                await mover.result().close()
            if (error := receiver.result()) is None:
                return None
            mover.cancel()
            if error.code == "name_in_use" and draining.is_set():  # taken by our own next link
                error = ServiceError("draining", "the server is shutting down")
            if self._outage.passes(error):
                self._deliver(Notice("reconnecting", {"message": str(error)}))
            return await self._outage.reconnect(self._open, error)
        finally:
            for task in (sender, receiver, mover):
                task.cancel()

    async def _move(self, draining: asyncio.Event) -> Link:
        """Find another replica before leaving this one, as the stream may yet finish here."""
        await draining.wait()
        with suppress(ServiceError):
            leaving = ServiceError("draining", "")
            return await Outage(float("inf")).reconnect(self._open, leaving)
        return await asyncio.Future()

    async def _transmit(self, link: Link) -> None:
        journal, keepalive_s = self._journal, link.ready["idle_seconds"] / 3
        with suppress(ConnectionClosed):  # the receiver learns why
            while True:
                with suppress(TimeoutError):
                    async with asyncio.timeout(keepalive_s):
                        await self._until(lambda: journal.has_next)
                if not journal.has_next:
                    await link.socket.send(encode_text("keepalive"))
                while journal.has_next:
                    await link.socket.send(journal.next())
                    self._wake()

    async def _receive(self, link: Link, draining: asyncio.Event) -> ServiceError | None:
        try:
            while True:
                item = self._journal.admit(await link.receive())
                if item is None:
                    self._wake()
                    continue
                for news in with_timed_events(item, self._events):
                    self._deliver(news)
                if not isinstance(item, Notice):
                    self._outage.end()
                elif item.type == "draining":
                    draining.set()
                elif item.type == "done":
                    self._done = True
                    return None
        except ServiceError as error:
            self._outage.lost(link)
            return error

    def _deliver(self, item: Item) -> None:
        self._inbox.append(item)
        self._unread += _weigh(item)
        self._wake()

    def _wake(self) -> None:
        self._changed.set()
        self._changed.clear()

    async def _until(self, condition: Callable[[], bool]) -> None:
        """Wait for `condition`, or for the end of the stream."""
        while not condition() and self._runner and not self._runner.done():
            await self._changed.wait()


def _as_text(state: bytes | str) -> str:
    try:
        if isinstance(state, str):
            state = base64.b64decode(state.strip(), validate=True)
        return base64.b64encode(state).decode()
    except (TypeError, ValueError):
        raise SnapshotError("state is a snapshot's bytes, or their base64 text") from None


def _weigh(item: Item) -> int:
    return len(item) if isinstance(item, Frames) else 1
