"""Twilio Media Streams: each track of a call becomes a published stream."""

import asyncio
import base64
import logging
from collections.abc import Iterator
from dataclasses import dataclass
from time import perf_counter
from typing import Any, Literal, NamedTuple

from pydantic import BaseModel, Field, ValidationError

from streamfe.audio.clock import Clock, Repeats
from streamfe.audio.report import Jump, Report
from streamfe.errors import OptionError, first_problem
from streamfe.protocol import ServiceError, decode_text, encode_text
from streamfe_server.core.conversation import converse
from streamfe_server.core.query import StreamQuery
from streamfe_server.core.service import Disconnected, Service
from streamfe_server.ingest.websocket import Socket
from streamfe_server.logs import log

MAX_PAUSE_S = 4 * 3600  # Twilio's own default limit on a call

_FORMAT = {"sample_rate": "8000", "encoding": "mulaw"}
_NOT_PARAMETERS = (*_FORMAT, "channels", "channel", "reference_channel", "track", "key", "trace")
_BYTES_A_SECOND = 8000
_SILENCE = b"\xff" * 800  # mu-law's zero, in a piece that any --max-message-bytes allows
_LONGEST_SETUP_S = 0.5  # a call's first timestamp is a little above zero
_PATIENCE_S = 0.2  # for the packets that would tell a hole from jitter
_KEEPALIVE, _GAP, _END = map(encode_text, ("keepalive", "gap", "end"))
_WAITING_MESSAGES = 8
_REMEMBERED_PACKETS = 256  # five seconds, which keeps a track's memory small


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
    streamSid: str = ""
    start: _Start | None = None
    media: _Media | None = None


class _Packet(NamedTuple):
    start_s: float
    audio: bytes


@dataclass
class _Call:
    """What its tracks share. Both are None until the first audio."""

    origin_s: float | None = None  # one for both tracks, so that their times agree
    heard_at: float | None = None


class _LoggedReport(Report):
    """Twilio shows nothing that we send it, so what the clock finds goes to the log."""

    def __init__(self, track: "_Track") -> None:
        super().__init__("the call", log=False)
        self._track = track

    def tell(self, sentence: str) -> None:
        self._track.warn(sentence)


class _Track:
    """One track, as a client of the core. Twilio takes no features, so only subscribers get any."""

    def __init__(self, query: StreamQuery, address: str | None, call: _Call, idle_s: float) -> None:
        self.query, self.address = query, address
        self.inbox: asyncio.Queue[_Packet | str | Disconnected] = asyncio.Queue(_WAITING_MESSAGES)
        self.is_published = False
        self._call, self._keepalive_s = call, idle_s / 3
        self._report = _LoggedReport(self)
        self._repeats = Repeats(self._report, _REMEMBERED_PACKETS)
        self._clock: Clock[bytes] | None = None
        self._messages: Iterator[bytes | str] = iter(())

    def warn(self, sentence: str) -> None:
        log("warning", logging.WARNING, name=self.query.name, message=sentence)

    async def receive(self) -> bytes | str:
        while (message := next(self._messages, None)) is None:
            self._messages = self._messages_for(await self._arrival())
        return message

    async def _arrival(self) -> _Packet | str | Disconnected | None:
        """None if nothing has come for a while."""
        is_holding = self._clock is not None and self._clock.is_holding
        try:
            async with asyncio.timeout(_PATIENCE_S if is_holding else self._keepalive_s):
                return await self.inbox.get()
        except TimeoutError:
            return None

    def _messages_for(self, arrival: _Packet | str | Disconnected | None) -> Iterator[bytes | str]:
        if isinstance(arrival, _Packet):
            start_s, audio = arrival
            self._clock = self._clock or Clock(self._report, self._call.origin_s)
            if self._repeats.has_seen(start_s, audio):
                yield _KEEPALIVE
            else:
                seconds = len(audio) / _BYTES_A_SECOND
                yield from self._played(self._clock.take(audio, start_s, seconds))
            return
        if self._clock:
            yield from self._played(self._clock.flush())
        if isinstance(arrival, Disconnected):
            raise arrival
        if arrival:
            yield arrival
        elif self._call.heard_at is not None:  # Twilio sends nothing while a side is on hold
            if perf_counter() - self._call.heard_at > MAX_PAUSE_S:
                raise ServiceError("idle_timeout", f"the call had no audio for {MAX_PAUSE_S} s")
            yield _KEEPALIVE

    def _played(self, items: Iterator[bytes | Jump]) -> Iterator[bytes | str]:
        for item in items:
            if isinstance(item, bytes):
                yield item
                continue
            self._report.jump(item)
            yield _GAP
            count = round(item.seconds * _BYTES_A_SECOND) if item.is_filled else 0
            yield from (_SILENCE[: count - done] for done in range(0, count, len(_SILENCE)))

    async def send_ready(self, fields: dict[str, Any]) -> None:
        self.is_published = True

    async def send(self, message: bytes | str) -> None:
        if isinstance(message, str) and (fields := decode_text(message))["type"] == "warning":
            self.warn(fields["message"])


async def call(socket: Socket, service: Service) -> None:
    with service.streams.occupy():  # a call that has yet to start counts as a stream too
        start, stream_sid = await _start(socket, service)
    shared, idle_s = _Call(), service.settings.idle_seconds
    sides = dict.fromkeys(track.removesuffix("_track") for track in start.tracks)
    tracks = {
        side: _Track(_query(start, start.callSid, side), socket.address, shared, idle_s)
        for side in sides
    }

    async def serve(side: str, track: _Track) -> None:
        try:
            await converse(service, track.query, track)
        except Disconnected:
            return
        except ServiceError as error:
            # A call may have several streams, and only the first can have the call's name.
            second = _query(start, f"{start.callSid}-{stream_sid}", side)
            if error.code != "name_in_use" or track.is_published or second == track.query:
                raise
            track.query = second
            await serve(side, track)

    try:
        async with asyncio.TaskGroup() as group:
            for side, track in tracks.items():
                group.create_task(serve(side, track))
            ending = await _relay(socket, service, tracks, shared)
            for track in tracks.values():
                await track.inbox.put(ending)
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None


async def _start(socket: Socket, service: Service) -> tuple[_Start, str]:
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
    return message.start, message.streamSid


def _query(start: _Start, default_name: str, side: str) -> StreamQuery:
    """Parameters that begin with x- are the caller's own."""
    given = {k: v for k, v in (start.customParameters or {}).items() if not k.startswith("x-")}
    for name in given.keys() & _NOT_PARAMETERS:
        raise OptionError(f"{name} cannot be set for a call: leave out that <Parameter>")
    name = f"{given.get('name') or default_name}-{side}"
    return StreamQuery.parse({**given, **_FORMAT, "name": name}.items())


async def _relay(
    socket: Socket, service: Service, tracks: dict[str, _Track], shared: _Call
) -> str | Disconnected:
    """Hand each track its audio. Returns how the call ended."""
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
        try:
            audio = base64.b64decode(message.media.payload, validate=True)
        except ValueError:
            raise ServiceError("bad_audio", "a media message's payload is not base64") from None
        if not audio:
            await asyncio.sleep(0)
            continue
        start_s, shared.heard_at = message.media.timestamp / 1000, perf_counter()
        if shared.origin_s is None:
            shared.origin_s = start_s if start_s < _LONGEST_SETUP_S else 0.0
        await track.inbox.put(_Packet(start_s, audio))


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
