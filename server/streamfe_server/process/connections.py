"""What every connection needs and uvicorn does not give: an end for clients that stall.

uvicorn takes any asyncio protocol as its `http` or `ws` setting. The one for HTTP is its own with
deadlines added, through asyncio's callbacks and ASGI alone.
"""

import asyncio
import logging
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from starlette.types import ASGIApp, Receive, Scope, Send
from uvicorn.protocols.http.h11_impl import H11Protocol

from streamfe_server import metrics
from streamfe_server.logs import address_text, log

_CONNECTION = "streamfe.connection"  # its key in a request's ASGI state


@dataclass
class Connections:
    """One worker's connections, and their limits."""

    stall_seconds: float
    limit: float
    transports: set[asyncio.Transport] = field(default_factory=set)
    handlers: set[asyncio.Task[None]] = field(default_factory=set)  # of the WebSockets


class DropsStalled(asyncio.Protocol):
    """Cuts off a client that has stopped reading, wherever the unread bytes have piled up.

    Bytes wait in the client's kernel, then in ours, and only then in this process. A WebSocket's
    pings find them in the first place, a socket option in the second, and `pause_writing` in the
    third.
    """

    pool: Connections
    path: str | None = None  # for the log
    _write_deadline: asyncio.TimerHandle | None = None

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self.transport: asyncio.Transport = transport
        self.peer = host_and_port(transport.get_extra_info("peername"))
        self.pool.transports.add(transport)
        transport.set_write_buffer_limits(high=1, low=0)
        connection = transport.get_extra_info("socket")
        if connection and hasattr(socket, "TCP_USER_TIMEOUT"):  # Linux
            milliseconds = max(1, round(1000 * self.pool.stall_seconds))
            with suppress(OSError):  # the client has gone already
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, milliseconds)

    def pause_writing(self) -> None:
        super().pause_writing()
        self._expect_progress()

    def resume_writing(self) -> None:
        cancel(self._write_deadline)
        super().resume_writing()

    def connection_lost(self, exc: Exception | None) -> None:
        self.pool.transports.discard(self.transport)
        cancel(self._write_deadline)
        if isinstance(exc, TimeoutError):
            self._report_stall()
        super().connection_lost(exc)

    def drop_as_stalled(self) -> None:
        self._report_stall()
        self.transport.abort()

    def _expect_progress(self) -> None:
        unsent = self.transport.get_write_buffer_size()

        def check() -> None:
            if self.transport.get_write_buffer_size() < unsent:
                self._expect_progress()
            else:
                self.drop_as_stalled()

        loop = asyncio.get_running_loop()
        self._write_deadline = loop.call_later(self.pool.stall_seconds, check)

    def _report_stall(self) -> None:
        metrics.ERRORS.labels("slow_client").inc()
        client = address_text(self.peer)
        log("dropped", logging.WARNING, code="slow_client", client=client, path=self.path)


class Http(DropsStalled, H11Protocol):
    """Also cuts off a client that goes too long without a request for the app to work on.

    That is one which never finishes its headers, or which goes on sending a refused upload.
    """

    def __init__(self, pool: Connections, app_state: dict[str, Any], **arguments: Any) -> None:
        super().__init__(app_state={**app_state, _CONNECTION: self}, **arguments)
        self.pool = pool
        self._requests_in_app = 0
        self._request_deadline: asyncio.TimerHandle | None = None

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self._expect_request()
        if len(self.pool.transports) > self.pool.limit:
            log("dropped", logging.WARNING, code="too_many_connections")
            transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        cancel(self._request_deadline)
        super().connection_lost(exc)

    @contextmanager
    def serving(self) -> Iterator[None]:
        cancel(self._request_deadline)
        self._requests_in_app += 1
        try:
            yield
        finally:
            self._requests_in_app -= 1
            if not (self._requests_in_app or self.transport.is_closing()):
                self._expect_request()

    def _expect_request(self) -> None:
        loop = asyncio.get_running_loop()
        self._request_deadline = loop.call_later(self.pool.stall_seconds, self._close_if_http)

    def _close_if_http(self) -> None:
        if not self.transport.is_closing() and self.transport.get_protocol() is self:
            self.transport.close()


def with_request_deadlines(app: ASGIApp) -> ASGIApp:
    """The app, telling each `Http` connection while it is at work."""

    async def watched(scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await app(scope, receive, send)
        with scope["state"][_CONNECTION].serving():
            return await app(scope, receive, send)

    return watched


def host_and_port(address: Any) -> tuple[str, int] | None:
    """An IPv6 address has two more parts, and a client that has gone has none."""
    return (str(address[0]), int(address[1])) if address else None


def cancel(timer: asyncio.TimerHandle | None) -> None:
    if timer:
        timer.cancel()
