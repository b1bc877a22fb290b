"""One connection to a server: opening it, reading it, and when to try again."""

import asyncio
import json
import random
import re
import ssl
import time
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from http.client import HTTPException
from typing import Any
from urllib import request
from urllib.parse import parse_qsl, unquote, urlencode, urlsplit

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import (
    ConnectionClosed,
    InvalidProxy,
    InvalidStatus,
    InvalidURI,
    WebSocketException,
)
from websockets.headers import build_authorization_basic
from websockets.typing import Subprotocol

from streamfe.errors import OptionError
from streamfe.frames import Event, Frames
from streamfe.protocol import (
    ERRORS,
    FULL_FLAGS,
    TRY_AGAIN_LATER,
    WITH_AUDIO,
    ServiceError,
    decode_frames,
    decode_text,
)

_EVENTS = ("utterance_start", "utterance_end", "environment")
_SCHEMES = {"ws": "ws", "wss": "wss", "http": "ws", "https": "wss"}
_MAX_MESSAGE_BYTES = 2**26  # a snapshot may hold a whole utterance
_READY_S = 300.0  # a server's first run compiles its kernels
_ANSWER_S = 30.0
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.05, 2.0
_PROVEN_S = 5.0
_PING_S = 5.0
_SILENT_PINGS = 6  # which is longer than a server leaves between its own pings


@dataclass(frozen=True, slots=True)
class Notice:
    """A text message other than an event, or the client's own `reconnecting` and `reconnected`."""

    type: str
    fields: dict[str, Any]


Item = Frames | Event | Notice


class _Connection(ClientConnection):
    """Gives up when nothing at all arrives for a while.

    Waiting for a pong would not do: on a slow uplink the ping queues behind minutes of audio.
    """

    _silent_pings = 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._next_check = self.loop.call_later(_PING_S, self._check)

    def data_received(self, data: bytes) -> None:
        self._silent_pings = 0
        super().data_received(data)

    def connection_lost(self, exc: Exception | None) -> None:
        self._next_check.cancel()
        super().connection_lost(exc)

    def _check(self) -> None:
        self._next_check = self.loop.call_later(_PING_S, self._check)
        if self.transport.is_reading():  # not while the user lags behind
            self._silent_pings += 1
        if self._silent_pings > _SILENT_PINGS:
            self.transport.abort()


@dataclass(frozen=True)
class Link:
    socket: ClientConnection
    ready: dict[str, Any]
    opened: float = field(default_factory=time.monotonic)

    async def receive(self) -> Item:
        return parse(await _receive(self.socket), bool(self.ready.get("speech_probability")))

    async def close(self) -> None:
        await self.socket.close()

    def abandon(self) -> None:
        """Leave without a goodbye, which tells the server that the stream may be back."""
        self.socket.transport.abort()


class Endpoint:
    def __init__(self, url: str, token: str | None, tls: ssl.SSLContext | None) -> None:
        try:
            parts = urlsplit(url if "://" in url else f"ws://{url}")
            scheme, _ = _SCHEMES[parts.scheme], parts.port
            host = (parts.hostname or "").encode("idna").decode()
        except (KeyError, ValueError):
            host = ""
        if not host:
            shown = re.sub(r"^(\w+://)?.*@", r"\1", url, flags=re.DOTALL)  # without a password
            raise OptionError(f"{shown!r} is not a server's URL, such as ws://127.0.0.1:8000")
        if token and not re.fullmatch(r"[!-~]+", token := token.strip()):
            raise OptionError("a token is ASCII, without spaces")
        prefix = re.sub(r"/v1/stream$", "", parts.path.rstrip("/"))
        self._base = f"{scheme}://{parts.netloc}{prefix}"
        self.label = f"{scheme}://{parts.netloc.rpartition('@')[2]}{prefix}"  # without a password
        self._query = dict(parse_qsl(parts.query))
        self._settings: dict[str, Any] = {
            "additional_headers": {"Authorization": f"Bearer {token}"} if token else None,
            "proxy": None if re.fullmatch(r"localhost|127\.[\d.]+|::1", host) else True,
            **({"ssl": tls} if tls and scheme == "wss" else {}),
        }

    async def open(self, path: str, query: Mapping[str, object]) -> Link:
        given = {name: value for name, value in query.items() if value is not None}
        url = f"{self._base}{path}?{urlencode(self._query | given, errors='replace')}"
        try:
            socket = await connect(
                url,
                subprotocols=[Subprotocol(WITH_AUDIO), Subprotocol(FULL_FLAGS)],
                compression=None,
                max_size=_MAX_MESSAGE_BYTES,
                create_connection=_Connection,
                ping_interval=_PING_S,
                ping_timeout=None,
                close_timeout=2,
                **self._settings,
            )
        except InvalidStatus as error:
            raise self._refusal(error.response.status_code, bytes(error.response.body)) from None
        except ssl.SSLCertVerificationError as error:  # which is a ValueError too
            raise self._unreachable(error) from None
        except InvalidURI as error:  # its own text has the password, and the stream's key
            raise OptionError(f"{self.label} is not a server's URL: {error.msg}") from None
        except (ImportError, InvalidProxy, ValueError) as error:
            raise self._bad_proxy(error) from None
        except (OSError, WebSocketException) as error:
            raise self._unreachable(error) from None
        try:
            ready = parse(await asyncio.wait_for(_receive(socket), _READY_S))
            if not (isinstance(ready, Notice) and ready.type == "ready"):
                raise ServiceError("not_streamfe", f"{self.label} is not a streamfe server")
        except BaseException as error:
            socket.transport.abort()
            if isinstance(error, TimeoutError):
                raise self._unreachable(error) from None
            raise
        return Link(socket, ready.fields)

    def get(self, path: str, query: Mapping[str, object]) -> Any:
        """The JSON of an HTTP route. It follows no redirect, which would pass the token on."""
        settings, parts = self._settings, urlsplit(self._base)
        headers = settings["additional_headers"] or {}
        if parts.username and not headers:
            login = unquote(parts.username), unquote(parts.password or "")
            headers = {"Authorization": build_authorization_basic(*login)}
        opener = request.OpenerDirector()
        opener.add_handler(request.ProxyHandler(None if settings["proxy"] else {}))
        opener.add_handler(request.HTTPHandler())
        opener.add_handler(request.HTTPSHandler(context=settings.get("ssl")))
        url = f"http{self.label.removeprefix('ws')}{path}?{urlencode({**self._query, **query})}"
        try:
            with opener.open(request.Request(url, headers=headers), timeout=_ANSWER_S) as response:
                status, body = response.status, response.read(_MAX_MESSAGE_BYTES)
        except (OSError, HTTPException, ValueError) as error:
            cause = getattr(error, "reason", None)
            raise self._unreachable(cause if isinstance(cause, OSError) else error) from None
        if status == 200:
            with suppress(ValueError):
                return json.loads(body)
        raise self._refusal(status, body)

    def _unreachable(self, error: Exception) -> ServiceError:
        if isinstance(error, ssl.SSLCertVerificationError):
            why = error.verify_message
            return ServiceError("bad_certificate", f"{self.label} is not trusted: {why}")
        if isinstance(error, ConnectionRefusedError) or "Connect call failed" in str(error):
            advice = "nothing listens there. Start a server with `streamfe serve`"
        elif isinstance(error, ssl.SSLError | WebSocketException | ConnectionResetError):
            advice = f"{error or 'it hung up'}. Check the port, and ws:// against wss://"
        else:
            advice = str(error) or "it did not answer"
        return ServiceError("unreachable", f"cannot reach {self.label}: {advice}")

    def _bad_proxy(self, error: Exception) -> ServiceError:
        """The error's own text may hold the proxy's password, so it is not repeated."""
        if isinstance(error, ImportError):
            problem = "is SOCKS, which needs `pip install python-socks[asyncio]`"
        else:
            problem = (
                f"is not valid ({error.msg if isinstance(error, InvalidProxy) else 'bad URL'})"
            )
        return ServiceError(
            "bad_proxy",
            f"cannot reach {self.label}: the proxy in the environment or the system's settings "
            f"{problem}. To go without it, add the server's host to no_proxy",
        )

    def _refusal(self, status: int, body: bytes) -> ServiceError:
        try:
            return _error(decode_text(body.decode(errors="replace")))
        except ServiceError:
            answer = f"{self.label} answered HTTP {status}"
            if status in (429, 500, 502, 503, 504):
                return ServiceError("unreachable", f"{answer}: no server behind it is ready")
            return ServiceError("not_streamfe", f"{answer}: is it a streamfe server?")


class Outage:
    """Reconnects with back-off, for `seconds` from the start of the trouble."""

    def __init__(self, seconds: float, also_passing: tuple[str, ...] = ()) -> None:
        self._seconds = seconds
        self._also_passing = also_passing
        self.end()

    def end(self) -> None:
        """Call when a connection has proved itself."""
        self._began: float | None = None
        self._pause = 0.0

    def lost(self, link: Link) -> None:
        """Call when a connection fails. One that lasted a while has proved itself."""
        if time.monotonic() - link.opened > _PROVEN_S:
            self.end()

    def passes(self, error: ServiceError) -> bool:
        """Whether trying again may help."""
        refusal = ERRORS.get(error.code)
        passing = ("unreachable", "disconnected", "idle_timeout", *self._also_passing)
        return error.code in passing or bool(refusal and refusal.close_code == TRY_AGAIN_LATER)

    async def reconnect(self, open_link: Callable[[], Awaitable[Link]], why: ServiceError) -> Link:
        self._began = self._began or time.monotonic()
        while self.passes(why):
            if time.monotonic() - self._began >= self._seconds:
                raise ServiceError(why.code, f"gave up after {self._seconds:g} s: {why}")
            # The jitter spreads out the clients of a replica that has died.
            await asyncio.sleep(self._pause * random.uniform(0.5, 1))
            self._pause = min(max(2 * self._pause, _FIRST_PAUSE_S), _LONGEST_PAUSE_S)
            try:
                return await open_link()
            except ServiceError as error:
                why = error
        raise why


async def _receive(socket: ClientConnection) -> bytes | str:
    try:
        return await socket.recv()
    except ConnectionClosed as closed:
        if closed.rcvd and closed.rcvd.code == ERRORS["too_large"].close_code:
            raise ServiceError("too_large", closed.rcvd.reason) from None
        restarting = closed.rcvd and closed.rcvd.code == 1012
        why = "the server shut down" if restarting else "the connection was lost"
        raise ServiceError("disconnected", why) from None


def parse(message: bytes | str, with_probability: bool = False) -> Item:
    if isinstance(message, bytes):
        return decode_frames(message, with_probability)
    fields = decode_text(message)
    kind = fields.pop("type")
    if kind == "error":
        raise _error(fields)
    if kind in _EVENTS:
        return Event(kind, fields["frame"], fields.get("environment"))
    return Notice(kind, fields)


def _error(fields: dict[str, Any]) -> ServiceError:
    return ServiceError(str(fields.get("code")), str(fields.get("message")))
