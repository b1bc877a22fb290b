"""A remote client's stream from its query to its end: admission, limits, draining and the log."""

import asyncio
from functools import partial
from importlib import import_module
from time import perf_counter
from typing import TYPE_CHECKING, Any, Protocol

from streamfe import FrontEnd
from streamfe.audio.pcm import PcmDecoder
from streamfe.protocol import ServiceError, decode_text
from streamfe_server.core.alarms import Alarm
from streamfe_server.core.query import COMPRESSED, StreamQuery
from streamfe_server.core.service import Disconnected, Service
from streamfe_server.core.session import SHORT_TEXT, Audio, Session
from streamfe_server.core.stream import Stream
from streamfe_server.logs import log

if TYPE_CHECKING:
    from streamfe_server.core.compressed import Decompression


class Client(Protocol):
    """What an adapter makes of its carrier.

    Once that is gone, `receive` gives what had arrived and then raises Disconnected.
    """

    @property
    def address(self) -> str | None: ...

    async def receive(self) -> Audio | str:
        """The next audio, as PCM bytes or as samples, or the next control message."""

    async def send_ready(self, fields: dict[str, Any]) -> None: ...

    async def send(self, message: bytes | str) -> None:
        """Waits while the client is not reading, which is what slows such a client down."""


async def converse(service: Service, query: StreamQuery, client: Client) -> None:
    """Serve a client until it sends `end`. Any other ending is an exception."""
    with service.streams.occupy():
        stream = await _open(service, query, client)
        session = stream.session
        who: dict[str, Any] = {"client": client.address, "name": query.name}
        log("stream opened", **who, preset=query.preset, sample_rate=query.sample_rate)
        may_return, decompression = False, None
        try:
            if query.encoding in COMPRESSED:
                decompression = await _decompression(service, query, stream)
            limits = service.settings.model_dump(include={"idle_seconds", "max_message_bytes"})
            await client.send_ready(stream.ready | limits)
            if query.name and (trouble := service.hub.trouble):
                await stream.deliver([session.warning("redis_unavailable", trouble)])
            for notice in session.front_end.config.notices:
                await stream.deliver([session.warning("unused_option", notice)])
            with stream.running(), service.told_of_draining(client.send):
                await _until_end_or_idle(service, stream, client, decompression)
        except Disconnected as gone:
            may_return = bool(query.key) and not gone.on_purpose
            raise
        finally:
            if decompression:
                decompression.close()
            stream.unpublish(may_return=may_return)
            log("stream closed", **who, frames=session.place.frame, complete=session.ended)


async def _open(service: Service, query: StreamQuery, client: Client) -> Stream:
    decoder = None
    if query.encoding not in COMPRESSED:
        decoder = PcmDecoder(query.encoding, query.channels, query.channel, query.reference_channel)
    front_end = await _build(service, query, query.sample_rate)
    which = service.settings.check_audio
    is_checked = query.trace or which == "all" or (which == "published" and query.name)
    session = Session(
        front_end,
        decoder,
        query.dtype,
        has_reference=query.reference_channel is not None,
        checkup=await service.checkup(front_end.sample_rate) if is_checked else None,
    )
    ready = session.describe(service.catalogue.public_config(front_end))
    ready |= {"preset": query.preset, "encoding": query.encoding, "channels": query.channels}
    stream = Stream(
        service, session, ready, client.send, trace=query.trace, timed_events=query.timed_events
    )
    if query.name:
        await stream.publish(query.name, query.key)
    return stream


async def _build(service: Service, query: StreamQuery, sample_rate: int) -> FrontEnd:
    return await service.build(query, sample_rate, query.trace or bool(query.name))


async def _decompression(service: Service, query: StreamQuery, stream: Stream) -> "Decompression":
    # FFmpeg's libraries are large, so they are loaded on first use, and not on the event loop.
    await asyncio.to_thread(import_module, "streamfe_server.core.compressed")
    from streamfe_server.core.compressed import Container, Packets

    if query.encoding == "opus":
        return Packets(stream, query)
    return Container(stream, query, partial(_build, service, query))


async def _until_end_or_idle(
    service: Service, stream: Stream, client: Client, decompression: "Decompression | None"
) -> None:
    seconds = service.settings.idle_seconds

    def check() -> None:
        # The alarm is moved only when it rings, and not for every message.
        if stream.active_at + seconds > perf_counter():
            idle.at = stream.active_at + seconds
        else:
            timeout.reschedule(0)

    idle = Alarm(check, perf_counter() + seconds)
    try:
        async with asyncio.timeout(None) as timeout:
            with service.alarms.watching(idle):
                await _until_end(stream, client, decompression, service.settings.max_message_bytes)
    except TimeoutError:
        raise ServiceError(
            "idle_timeout",
            f"nothing arrived for {seconds:g} s (--idle-seconds): "
            'send {"type": "keepalive"} in pauses, and keep reading',
        ) from None


async def _until_end(
    stream: Stream, client: Client, decompression: "Decompression | None", limit: int
) -> None:
    session = stream.session
    while not session.ended:
        message = await client.receive()
        if len(message) > limit:
            raise ServiceError(
                "too_large", f"a message is at most {limit} bytes (--max-message-bytes)"
            )
        if isinstance(message, str):
            if (
                decompression
                and len(message) <= SHORT_TEXT
                and decode_text(message)["type"] == "end"
            ):
                await decompression.finish()
            await stream.control(message)
            continue
        if decompression:
            await decompression.feed(bytes(message))
            continue
        await stream.audio(message)
