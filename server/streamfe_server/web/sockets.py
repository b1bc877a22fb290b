"""The WebSocket routes: a thin asyncio shell around a Session, and around a Channel."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from time import perf_counter
from typing import Any

from starlette.types import Receive, Scope, Send
from starlette.websockets import WebSocket, WebSocketDisconnect

from streamfe.audio.pcm import PcmDecoder
from streamfe.protocol import (
    ERRORS,
    FULL_FLAGS,
    SUBPROTOCOL,
    ServiceError,
    decode_text,
    encode_text,
    with_basic_flags,
)
from streamfe_server import metrics
from streamfe_server.core.pacing import Pacer, RateWatch
from streamfe_server.core.query import StreamQuery, SubscriptionQuery, is_stream_name
from streamfe_server.core.service import SOCKET_CLOSED, Service, address, report
from streamfe_server.core.session import Session
from streamfe_server.logs import log
from streamfe_server.publishing.batch import Batch
from streamfe_server.publishing.hub import Publication, no_such_stream
from streamfe_server.web.access import check_token

_NORMAL_CLOSURE = 1000
_SHORT_TEXT = 100  # any message but `restore`
_FEW_FRAMES = 100
_SUBSCRIPTIONS = "/v1/streams/"


class Socket(WebSocket):
    """`read` and `write` skip Starlette's bookkeeping, as they run for every message."""

    def __init__(self, scope: Scope, receive: Receive, send: Send) -> None:
        super().__init__(scope, receive, send)
        self.read, self._write = receive, send
        self.full_flags = FULL_FLAGS in scope["subprotocols"]

    async def write_ready(self, **fields: Any) -> None:
        fields["speech_probability"] = self.full_flags and "speech_probability" in fields
        await self.write(encode_text("ready", **fields))

    async def write(self, message: bytes | str) -> None:
        """Waits while the client is not reading, which is what slows such a client down."""
        kind = "bytes" if isinstance(message, bytes) else "text"
        if isinstance(message, bytes) and not self.full_flags:
            message = with_basic_flags(message)
        try:
            await self._write({"type": "websocket.send", kind: message})
        except (OSError, RuntimeError):
            raise WebSocketDisconnect(1006) from None


_Handler = Callable[[Socket, Service], Awaitable[None]]


def handler_for(path: str) -> _Handler | None:
    if path.startswith(_SUBSCRIPTIONS):
        return _subscription
    return _stream if path == "/v1/stream" else None


async def converse(websocket: Socket, service: Service, handler: _Handler) -> None:
    """Run a handler. However it ends, the client hears why."""
    with suppress(*SOCKET_CLOSED):
        # A browser cannot read why a handshake failed, so errors come after it.
        offered = websocket.scope["subprotocols"]
        await websocket.accept(next((s for s in (FULL_FLAGS, SUBPROTOCOL) if s in offered), None))
        try:
            check_token(websocket, service.settings)
            await handler(websocket, service)
        except WebSocketDisconnect:
            return
        except Exception as error:
            problem = report(error, websocket)
            await websocket.send_text(encode_text("error", **problem))
            await websocket.close(ERRORS[problem["code"]].close_code, problem["code"])
        else:
            await websocket.close()


async def _stream(websocket: Socket, service: Service) -> None:
    with service.streams.take():
        query = StreamQuery.parse(websocket.query_params.multi_items())
        decoder = PcmDecoder(query.encoding, query.channels, query.channel)
        front_end = await service.build(query, query.sample_rate, query.trace or bool(query.name))
        await _Stream(websocket, service, query, Session(front_end, decoder, query.dtype)).run()


async def _subscription(websocket: Socket, service: Service) -> None:
    name = websocket.scope["path"].removeprefix(_SUBSCRIPTIONS)
    with service.subscribers.take():
        query = SubscriptionQuery.parse(websocket.query_params.multi_items())
        if not is_stream_name(name):
            raise no_such_stream(name)
        async with service.hub.subscribe(name, query.stream_id, query.trace) as channel:
            same = query.stream_id in (None, channel.ready["stream_id"])
            start = query.start if same else None
            messages = channel.follow(start, query.trace)
            frames = channel.next_frame if start is None else start
            await websocket.write_ready(**channel.ready, frames=frames)
            with service.told_of_draining(websocket):
                await _first_of(_forward(messages, websocket), _listen(websocket))


class _Stream:
    def __init__(
        self, websocket: Socket, service: Service, query: StreamQuery, session: Session
    ) -> None:
        self._websocket = websocket
        self._service = service
        self._query = query
        self._session = session
        bytes_per_second = query.sample_rate * session.decoder.stride
        self._pacer = Pacer(service.turns, bytes_per_second)
        self._rate = RateWatch(bytes_per_second)
        self._publication: Publication | None = None
        self._idle = asyncio.timeout(service.settings.idle_seconds)
        self._renew_idle_at = 0.0
        session.tracing = query.trace

    async def run(self) -> None:
        service, query, session = self._service, self._query, self._session
        ready = session.describe(service.catalogue.public_config(session.front_end))
        ready |= {"preset": query.preset, "encoding": query.encoding, "channels": query.channels}
        if query.name:
            publication = Publication.of(query.name, ready, query.key)
            await service.hub.claim(publication)
            self._publication, ready = publication, publication.ready
        self._log("stream opened", preset=query.preset, sample_rate=query.sample_rate)
        may_return = False
        try:
            limits = service.settings.model_dump(include={"idle_seconds", "max_message_bytes"})
            await self._websocket.write_ready(**ready, **limits)
            with service.told_of_draining(self._websocket):
                await self._until_end_or_idle()
        except WebSocketDisconnect as closed:
            may_return = bool(query.key) and closed.code != _NORMAL_CLOSURE
            raise
        finally:
            if self._publication:
                complete = session.ended
                may_return = may_return and not complete
                service.hub.release(self._publication, complete=complete, may_return=may_return)
            self._log("stream closed", frames=session.front_end.frame_count, complete=session.ended)

    def _log(self, event: str, **fields: Any) -> None:
        log(event, client=address(self._websocket), name=self._query.name, **fields)

    async def _until_end_or_idle(self) -> None:
        try:
            async with self._idle:
                await self._until_end()
        except TimeoutError:
            raise ServiceError(
                "idle_timeout",
                f"nothing arrived for {self._service.settings.idle_seconds:g} s (--idle-seconds): "
                'send {"type": "keepalive"} in pauses, and keep reading',
            ) from None

    async def _until_end(self) -> None:
        limit = self._service.settings.max_message_bytes
        while not self._session.ended:
            message = await self._websocket.read()
            if message["type"] == "websocket.disconnect":
                raise WebSocketDisconnect(message["code"])
            audio = message.get("bytes")
            if len(message["text"] if audio is None else audio) > limit:
                raise ServiceError(
                    "too_large", f"a message is at most {limit} bytes (--max-message-bytes)"
                )
            await (self._control(message["text"]) if audio is None else self._audio(audio))

    async def _audio(self, audio: bytes) -> None:
        session, pacer = self._session, self._pacer
        arrived = began = perf_counter()
        if ratio := self._rate.observe(len(audio), arrived):
            await self._deliver([session.warning("rate_mismatch", self._rate_advice(ratio))])
        offset = 0
        while True:
            piece = audio[offset : offset + pacer.slice]
            offset += len(piece)
            if self._publication:
                session.tracing = self._query.trace or self._publication.traced
            batches = session.audio(piece)
            in_debt = pacer.charge(began, perf_counter(), len(piece))
            if began > self._renew_idle_at:
                self._renew_idle(began)
            await self._deliver(batches)
            if offset == len(audio):
                metrics.LATENCY.observe(perf_counter() - arrived)
            if in_debt:
                await pacer.wait()
            if offset == len(audio):
                return
            began = perf_counter()

    async def _control(self, text: str) -> None:
        began = perf_counter()
        self._renew_idle(began)
        # Snapshots and flushes of held frames are the one job that cannot be cut into slices.
        if len(text) > _SHORT_TEXT or self._session.front_end.lookahead_frames > _FEW_FRAMES:
            batches = await asyncio.to_thread(self._session.control, text)
        else:
            batches = self._session.control(text)
        self._pacer.charge(began, perf_counter())
        if self._publication and batches and batches[-1].private and not self._session.ended:
            # The client forgets the audio before a snapshot, so its frames must be safe by then.
            await self._service.hub.settle()
        await self._deliver(batches)
        await self._pacer.wait()

    async def _deliver(self, batches: list[Batch]) -> None:
        if publication := self._publication:
            if publication.replaced:
                raise ServiceError("name_in_use", "another connection has taken the stream's name")
            for batch in batches:
                if not batch.private:
                    self._service.hub.publish(publication, batch)
        for batch in batches:
            metrics.FRAMES.inc(batch.end - batch.start)
            if batch.trace and self._query.trace:
                await self._websocket.write(batch.trace)
            for message in batch.messages:
                await self._websocket.write(message)

    def _renew_idle(self, now: float) -> None:
        # Moving a timer costs as much as computing a frame, so it is not done for every message.
        seconds = self._service.settings.idle_seconds
        slack = seconds / 20
        self._renew_idle_at = now + slack
        if not self._idle.expired():
            self._idle.reschedule(asyncio.get_running_loop().time() + seconds + slack)

    def _rate_advice(self, ratio: float) -> str:
        declared = self._query.sample_rate
        return (
            f"Audio arrives at {ratio:.2f} times the declared rate, as if sample_rate were "
            f"{declared * ratio:.0f} and not {declared}. If it is live, check sample_rate, "
            "encoding and channels."
        )


async def _forward(messages: AsyncIterator[bytes | str], websocket: Socket) -> None:
    async for message in messages:
        await websocket.write(message)


async def _listen(websocket: Socket) -> None:
    """uvicorn stops reading, and so misses a close, while a message lies unread."""
    while (message := await websocket.read())["type"] != "websocket.disconnect":
        text = message.get("text") or ""
        if not 0 < len(text) <= _SHORT_TEXT or decode_text(text)["type"] != "keepalive":
            raise ServiceError("bad_message", "a subscriber may send only keepalive")
        await asyncio.sleep(0)
    raise WebSocketDisconnect(message["code"])


async def _first_of(*jobs: Awaitable[None]) -> None:
    tasks = [asyncio.ensure_future(job) for job in jobs]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        for error in [task.exception() for task in done]:
            if error:
                raise error
    finally:
        for task in tasks:
            task.cancel()
