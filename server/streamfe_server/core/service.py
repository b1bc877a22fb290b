"""What the connections of one worker share: its limits, its hub, and whether it is stopping."""

import asyncio
import logging
import threading
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress

from prometheus_client import Gauge

from streamfe import FrontEnd
from streamfe.errors import MissingExtraError, StreamfeError
from streamfe.protocol import ERRORS, ServiceError, encode_text
from streamfe_server import metrics
from streamfe_server.core.alarms import Alarms
from streamfe_server.core.checkup import Checkup
from streamfe_server.core.query import Catalogue, FrontEndQuery
from streamfe_server.logs import log
from streamfe_server.publishing.hub import Hub
from streamfe_server.publishing.local_hub import LocalHub
from streamfe_server.settings import Settings

Send = Callable[[bytes | str], Awaitable[None]]

_MAX_MESSAGE_CHARS = 2000


class Disconnected(Exception):
    """The client has gone: `on_purpose`, or else in a way after which it may come back."""

    def __init__(self, *, on_purpose: bool) -> None:
        super().__init__()
        self.on_purpose = on_purpose


class Capacity:
    """A limit on how many of something run at once."""

    def __init__(self, kind: str, limit: int, gauge: Gauge) -> None:
        self.in_use = 0
        self._kind, self._limit, self._gauge = kind, limit, gauge

    @contextmanager
    def occupy(self) -> Iterator[None]:
        if self.in_use >= self._limit:
            raise ServiceError(
                f"too_many_{self._kind}",
                f"the server is at its limit of {self._limit} {self._kind} (--max-{self._kind}): "
                "try again later",
            )
        self.in_use += 1
        self._gauge.inc()
        try:
            yield
        finally:
            self.in_use -= 1
            self._gauge.dec()


class Service:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.catalogue = Catalogue(settings)
        self.streams = Capacity("streams", settings.max_streams, metrics.STREAMS)
        self.subscribers = Capacity("subscribers", settings.max_subscribers, metrics.SUBSCRIBERS)
        self.uploads = Capacity("uploads", settings.max_uploads, metrics.UPLOADS)
        self.alarms = Alarms()
        self.turns = asyncio.Lock()
        self.compiled = threading.Event()
        self.draining = False
        self._hub = make_hub(settings)
        self._building = asyncio.Lock()
        self._listeners: set[Send] = set()
        self._telling: list[asyncio.Task[None]] = []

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
        return bool(self.streams.in_use or self.uploads.in_use)

    async def build(self, query: FrontEndQuery, sample_rate: int, trace: bool = False) -> FrontEnd:
        """A front end, built on a thread. One at a time, so that live streams keep the CPU."""
        async with self._building:
            return await asyncio.to_thread(self.catalogue.build, query, sample_rate, trace=trace)

    async def checkup(self, sample_rate: int) -> Checkup:
        """Built likewise, as it holds a front end of its own."""
        async with self._building:
            return await asyncio.to_thread(Checkup, sample_rate)

    async def run(self) -> None:
        """The background work, until cancelled."""
        await asyncio.gather(self.alarms.run(), *([self._hub.run()] if self._hub else []))

    async def settle(self) -> None:
        if self._hub:
            await self._hub.settle()

    @contextmanager
    def told_of_draining(self, send: Send) -> Iterator[None]:
        self._listeners.add(send)
        if self.draining:
            self._tell_of_draining(send)
        try:
            yield
        finally:
            self._listeners.remove(send)

    def drain(self, seconds: float) -> None:
        """Turn newcomers away, and tell everyone else to finish or move within `seconds`."""
        self.draining = True
        self._notice = encode_text("draining", seconds=seconds)
        for send in self._listeners:
            self._tell_of_draining(send)

    def _tell_of_draining(self, send: Send) -> None:
        # A task for each, so that a stalled client holds up no other.
        self._telling.append(asyncio.create_task(tell(send, self._notice)))


async def tell(send: Send, message: bytes | str) -> None:
    """Send from outside a client's own task, which is left to find out if it has gone."""
    with suppress(Disconnected):
        await send(message)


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


def report(error: Exception, path: str, client: str | None) -> dict[str, str]:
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
        path=path[:200],
        client=client,
    )
    return {"code": code, "message": message}
