"""What the connections of one worker share: its limits, its hub, and whether it is stopping."""

import asyncio
import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from prometheus_client import Gauge
from starlette.requests import HTTPConnection
from starlette.websockets import WebSocket, WebSocketDisconnect

from streamfe import FrontEnd
from streamfe.errors import MissingExtraError, StreamfeError
from streamfe.protocol import ERRORS, ServiceError, encode_text
from streamfe_server import metrics
from streamfe_server.core.query import Catalogue, FrontEndQuery
from streamfe_server.logs import log
from streamfe_server.publishing.hub import Hub, LocalHub
from streamfe_server.settings import Settings

# Starlette raises the second for a socket that uvicorn has closed by itself.
SOCKET_CLOSED = (WebSocketDisconnect, RuntimeError)

_MAX_MESSAGE_CHARS = 2000
_TICK_S = 0.1


class Seats:
    """A limit on how many of something run at once."""

    def __init__(self, kind: str, limit: int, gauge: Gauge) -> None:
        self.taken = 0
        self._kind, self._limit, self._gauge = kind, limit, gauge

    @contextmanager
    def take(self) -> Iterator[None]:
        if self.taken >= self._limit:
            raise ServiceError(
                f"too_many_{self._kind}",
                f"the server is at its limit of {self._limit} {self._kind} (--max-{self._kind}): "
                "try again later",
            )
        self.taken += 1
        self._gauge.inc()
        try:
            yield
        finally:
            self.taken -= 1
            self._gauge.dec()


class Service:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.catalogue = Catalogue(settings)
        self.streams = Seats("streams", settings.max_streams, metrics.STREAMS)
        self.subscribers = Seats("subscribers", settings.max_subscribers, metrics.SUBSCRIBERS)
        self.uploads = Seats("uploads", settings.max_uploads, metrics.UPLOADS)
        self.turns = asyncio.Lock()
        self.compiled = threading.Event()
        self.draining = False
        self._hub = make_hub(settings)
        self._building = asyncio.Lock()
        self._sockets: set[WebSocket] = set()
        self._warnings: list[asyncio.Task[None]] = []

    @property
    def hub(self) -> Hub:
        if self._hub is None:
            raise ServiceError(
                "needs_redis", "this server has several workers, so named streams need --redis"
            )
        return self._hub

    @property
    def busy(self) -> bool:
        """Whether stopping now would cut work short. Subscribers have none of their own."""
        return bool(self.streams.taken or self.uploads.taken)

    async def build(self, query: FrontEndQuery, sample_rate: int, trace: bool = False) -> FrontEnd:
        """On one thread at a time, so that a rush of newcomers cannot crowd out the loop."""
        async with self._building:
            return await asyncio.to_thread(self.catalogue.build, query, sample_rate, trace=trace)

    async def run(self) -> None:
        """The background work, until cancelled."""
        await asyncio.gather(_measure_lag(), *([self._hub.run()] if self._hub else []))

    async def settle(self) -> None:
        if self._hub:
            await self._hub.settle()

    @contextmanager
    def told_of_draining(self, websocket: WebSocket) -> Iterator[None]:
        self._sockets.add(websocket)
        if self.draining:
            self._warn(websocket)
        try:
            yield
        finally:
            self._sockets.remove(websocket)

    def drain(self, seconds: float) -> None:
        """Turn newcomers away, and tell everyone else to finish or move within `seconds`."""
        self.draining = True
        self._notice = encode_text("draining", seconds=seconds)
        for websocket in self._sockets:
            self._warn(websocket)

    def _warn(self, websocket: WebSocket) -> None:
        async def warn() -> None:
            with suppress(*SOCKET_CLOSED):
                await websocket.send_text(self._notice)

        self._warnings.append(asyncio.create_task(warn()))  # a stalled client holds up no other


def make_hub(settings: Settings) -> Hub | None:
    if settings.redis is None:
        alone = settings.workers == 1
        return LocalHub(settings.backlog_frames, settings.max_streams) if alone else None
    try:
        from streamfe_server.publishing.redis_hub import RedisHub
    except ImportError:
        raise MissingExtraError("--redis", "redis") from None
    url = settings.redis.get_secret_value()
    return RedisHub(url, settings.backlog_frames, settings.max_subscribers)


def report(error: Exception, connection: HTTPConnection) -> dict[str, str]:
    """Log and count the error that is being handled. Returns what to tell the client."""
    expected = isinstance(error, StreamfeError)
    if isinstance(error, StreamfeError):
        code = error.code if error.code in ERRORS else "bad_option"
        message = str(error)[:_MAX_MESSAGE_CHARS].encode(errors="replace").decode()
    else:
        code, message = "internal", "the server failed; its log says why"
    metrics.ERRORS.labels(code).inc()
    log(
        "refused" if expected else "failed",
        logging.INFO if expected else logging.ERROR,
        failure=not expected,
        code=code,
        message=message,
        path=connection.scope["path"][:200],
        client=address(connection),
    )
    return {"code": code, "message": message}


def address(connection: HTTPConnection) -> str | None:
    return f"{connection.client.host}:{connection.client.port}" if connection.client else None


async def _measure_lag() -> None:
    while True:
        due = time.monotonic() + _TICK_S
        await asyncio.sleep(_TICK_S)
        metrics.LOOP_LAG.observe(max(0.0, time.monotonic() - due))
