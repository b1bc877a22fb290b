"""Twilio Media Streams: each track of a call becomes a published stream."""

import asyncio
import base64
import logging
from time import perf_counter
from typing import Any, Literal

from pydantic import BaseModel, Field, ValidationError

from streamfe.errors import OptionError, first_problem
from streamfe.protocol import ServiceError, decode_text, encode_text
from streamfe_server.core.conversation import converse
from streamfe_server.core.query import StreamQuery
from streamfe_server.core.service import Disconnected, Service
from streamfe_server.ingest.websocket import Socket
from streamfe_server.logs import log

_FORMAT = {"sample_rate": "8000", "encoding": "mulaw"}
_NOT_PARAMETERS = (*_FORMAT, "channels", "channel", "reference_channel", "track", "key", "trace")
_BYTES_A_MS = 8
_JITTER_MS = 15  # one lost packet is 20
_KEEPALIVE, _GAP, _END = map(encode_text, ("keepalive", "gap", "end"))
_WAITING_MESSAGES = 8


class _MediaFormat(BaseModel):
    encoding: Literal["audio/x-mulaw"] = "audio/x-mulaw"
    sampleRate: Literal[8000, "8000"] = 8000
    channels: Literal[1, "1"] = 1


class _Start(BaseModel):
    callSid: str
    tracks: list[Literal["inbound", "outbound", "inbound_track", "outbound_track"]] = Field(
        min_length=1, max_length=2
    )
    customParameters: dict[str, str] | None = None
    mediaFormat: _MediaFormat = _MediaFormat()


class _Media(BaseModel):
    track: str = "inbound"
    timestamp: int = Field(ge=0, lt=2**53)
    payload: str


class _Message(BaseModel):
    event: str
    start: _Start | None = None
    media: _Media | None = None


class _Track:
    """One track, as a client of the core. Twilio takes no features, so only subscribers get any."""

    def __init__(self, query: StreamQuery, address: str | None) -> None:
        self.query, self.address = query, address
        self.inbox: asyncio.Queue[bytes | str | Disconnected] = asyncio.Queue(_WAITING_MESSAGES)
        self.heard_at = perf_counter()
        self._due_ms: float | None = None

    async def take(self, media: _Media) -> None:
        try:
            audio = base64.b64decode(media.payload, validate=True)
        except ValueError:
            raise ServiceError("bad_audio", "a media message's payload is not base64") from None
        if self._due_ms is not None and media.timestamp > self._due_ms + _JITTER_MS:
            await self.inbox.put(_GAP)
        self._due_ms = media.timestamp + len(audio) / _BYTES_A_MS
        await self.inbox.put(audio)

    async def receive(self) -> bytes | str:
        if isinstance(message := await self.inbox.get(), Disconnected):
            raise message
        return message

    async def send_ready(self, fields: dict[str, Any]) -> None:
        pass

    async def send(self, message: bytes | str) -> None:
        if isinstance(message, str) and (fields := decode_text(message))["type"] == "warning":
            log("warning", logging.WARNING, name=self.query.name, message=fields["message"])


async def call(socket: Socket, service: Service) -> None:
    with service.streams.occupy():  # a call that has yet to start counts as a stream too
        start = await _start(socket, service)
    names = dict.fromkeys(track.removesuffix("_track") for track in start.tracks)
    tracks = {name: _Track(_query(start, name), socket.address) for name in names}

    async def serve(track: _Track) -> None:
        try:
            await converse(service, track.query, track)
        except Disconnected:
            return

    try:
        async with asyncio.TaskGroup() as group:
            for track in tracks.values():
                group.create_task(serve(track))
            ending = await _relay(socket, service, tracks)
            for track in tracks.values():
                await track.inbox.put(ending)
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None


async def _start(socket: Socket, service: Service) -> _Start:
    seconds = service.settings.idle_seconds
    try:
        async with asyncio.timeout(seconds):
            message = await _receive(socket, service)
            if message.event == "connected":
                message = await _receive(socket, service)
    except TimeoutError:
        raise ServiceError("idle_timeout", f"no call started within {seconds:g} s") from None
    if message.event != "start" or message.start is None:
        raise ServiceError("bad_message", "a call must begin with Twilio's `start` message")
    return message.start


def _query(start: _Start, track: str) -> StreamQuery:
    """Parameters that begin with x- are the caller's own."""
    given = {k: v for k, v in (start.customParameters or {}).items() if not k.startswith("x-")}
    for name in given.keys() & _NOT_PARAMETERS:
        raise OptionError(f"{name} cannot be set for a call: leave out that <Parameter>")
    name = f"{given.get('name') or start.callSid}-{track}"
    return StreamQuery.parse({**given, **_FORMAT, "name": name}.items())


async def _relay(socket: Socket, service: Service, tracks: dict[str, _Track]) -> str | Disconnected:
    """Hand each track its audio. Returns how the call ended."""
    keepalive_s = service.settings.idle_seconds / 3
    while True:
        try:
            message = await _receive(socket, service)
        except Disconnected:
            return Disconnected(on_purpose=True)  # Twilio never comes back
        if message.event == "stop":
            return _END
        if message.event != "media":  # such as dtmf and mark, which hold no audio
            await asyncio.sleep(0)
            continue
        if not (
            message.media and (track := tracks.get(message.media.track.removesuffix("_track")))
        ):
            raise ServiceError(
                "bad_message", "a media message must be of a track that `start` named"
            )
        await track.take(message.media)
        now = track.heard_at = perf_counter()
        for other in tracks.values():  # one side may be silent for long, while the call goes on
            if now - other.heard_at > keepalive_s and message.media.payload:
                other.heard_at = now
                await other.inbox.put(_KEEPALIVE)


async def _receive(socket: Socket, service: Service) -> _Message:
    text, limit = await socket.receive(), service.settings.max_message_bytes
    if len(text) > limit:
        raise ServiceError("too_large", f"a message is at most {limit} bytes (--max-message-bytes)")
    try:
        return _Message.model_validate_json(text)
    except ValidationError as error:
        place = ".".join(map(str, error.errors()[0]["loc"])) or "its text"
        raise ServiceError(
            "bad_message", f"this is no message of Twilio's: {place}: {first_problem(error).reason}"
        ) from None
