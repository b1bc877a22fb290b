"""A WebSocket as a client of the core: PCM and control messages in, frames and events out."""

from contextlib import suppress
from typing import Any

from starlette.types import Receive, Scope, Send
from starlette.websockets import WebSocket

from streamfe.config import Config
from streamfe.protocol import (
    FULL_FLAGS,
    SUBPROTOCOL,
    WITH_AUDIO,
    encode_text,
    with_basic_flags,
    without_audio,
)
from streamfe_server.core.conversation import converse
from streamfe_server.core.query import StreamQuery
from streamfe_server.core.service import Disconnected, Service
from streamfe_server.logs import address_text

_NORMAL_CLOSURE = 1000
_AUDIO_NOT_ASKED_FOR = (
    f"audio=true sends audio only to a client that offers the WebSocket subprotocol {WITH_AUDIO}, "
    "as the current Python and JavaScript clients do"
)
# The first release's subscriber, which knows only basic flags, refuses any other option.
_BASIC_OPTIONS = """
    feature analysis_rate window_ms hop_ms edges remove_dc preemphasis preemphasis_scope window
    fft_size bank bands low_hz high_hz noise_removal log cepstra lifter energy lifter_type
    lifter_deviations lp_order band_rasta band_rasta_pole band_rasta_j pfl_alpha pfl_beta
    qss_max_ms qss_threshold dither seed track_silence cmn cmn_variance cmn_frames cmn_window
    cmn_prior cmn_prior_frames compensation model environment environment_frames rasta rasta_pole
    deltas delta_mode delta_window max_held_frames
""".split()  # noqa: SIM905
_OF_THE_LAYOUT = ("sample_scale", "log_floor", "stack_", "cmvn", "cmn_")
_DEFAULTS = Config().model_dump(mode="json")


class Socket:
    """Gives a client only what its subprotocol shows that it can read.

    `receive` and `send` run for every message, so they skip Starlette's bookkeeping.
    """

    def __init__(self, scope: Scope, receive: Receive, send: Send) -> None:
        self.request = WebSocket(scope, receive, send)
        self.address = address_text(scope.get("client"))
        self._receive, self._send = receive, send
        known = (WITH_AUDIO, FULL_FLAGS, SUBPROTOCOL)
        self._subprotocol = next((name for name in known if name in scope["subprotocols"]), None)
        self._takes_audio = self._subprotocol == WITH_AUDIO
        self._full_flags = self._subprotocol in (WITH_AUDIO, FULL_FLAGS)

    async def accept(self) -> None:
        await self._receive()  # websocket.connect
        await self._act({"type": "websocket.accept", "subprotocol": self._subprotocol})

    async def receive(self) -> bytes | str:
        event = await self._receive()
        if event["type"] == "websocket.disconnect":
            raise Disconnected(on_purpose=event["code"] == _NORMAL_CLOSURE)
        audio = event.get("bytes")
        message: bytes | str = event["text"] if audio is None else audio
        return message

    async def send_ready(self, fields: dict[str, Any]) -> None:
        if self._takes_audio or "config" not in fields:
            await self.send(encode_text("ready", **fields))
            return
        ready = fields | {"audio_rate": None, "speech_probability": self._full_flags}
        if "frames" in fields:  # a subscriber, which did not choose the options
            ready["config"] = _for_older_subscriber(fields["config"], self._full_flags)
        await self.send(encode_text("ready", **ready))
        if fields.get("audio_rate") and "audio" in self.request.query_params:
            await self.send(encode_text("warning", code="no_audio", message=_AUDIO_NOT_ASKED_FOR))

    async def send(self, message: bytes | str) -> None:
        if isinstance(message, str):
            await self._act({"type": "websocket.send", "text": message})
        elif rows := message if self._takes_audio else without_audio(message):
            frames = rows if self._full_flags else with_basic_flags(rows)
            await self._act({"type": "websocket.send", "bytes": frames})

    async def close(self, code: int = _NORMAL_CLOSURE, reason: str = "") -> None:
        await self._act({"type": "websocket.close", "code": code, "reason": reason})

    async def _act(self, event: dict[str, Any]) -> None:
        # That the client has gone is left for `receive` to say, after the last that it sent.
        with suppress(OSError):
            await self._send(event)


def _for_older_subscriber(config: dict[str, Any], knows_full_flags: bool) -> dict[str, Any]:
    """Options that change what a row means stay, so that such a stream is refused, not misread."""
    if knows_full_flags:  # it passes over unknown options, but not over an unknown detector
        is_learned = str(config.get("detector")).startswith("learned")
        return config | {"detector": "learned"} if is_learned else config
    return {
        name: value
        for name, value in config.items()
        if name in _BASIC_OPTIONS
        or (name.startswith(_OF_THE_LAYOUT) and value != _DEFAULTS.get(name))
    }


async def stream(socket: Socket, service: Service) -> None:
    query = StreamQuery.parse(socket.request.query_params.multi_items())
    await converse(service, query, socket)
