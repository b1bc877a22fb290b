"""Corrections to the way uvicorn handles a connection."""

import asyncio
import logging

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol
from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol

from streamfe_server import metrics
from streamfe_server.logs import log


class _DropsStalled(asyncio.Protocol):
    """Closing waits for the client to read what is left, so one that never reads is cut off."""

    stall_seconds: float
    transport: asyncio.Transport
    client: tuple[str, int] | None
    _deadline: asyncio.TimerHandle | None = None

    def pause_writing(self) -> None:
        super().pause_writing()
        self._deadline = asyncio.get_running_loop().call_later(self.stall_seconds, self._drop)

    def resume_writing(self) -> None:
        self._call_off()
        super().resume_writing()

    def connection_lost(self, exc: Exception | None) -> None:
        self._call_off()
        super().connection_lost(exc)

    def _call_off(self) -> None:
        if self._deadline:
            self._deadline.cancel()

    def _drop(self) -> None:
        metrics.ERRORS.labels("slow_client").inc()
        client = "{}:{}".format(*self.client) if self.client else None
        log("dropped", logging.WARNING, code="slow_client", client=client)
        self.transport.abort()


class _Http(_DropsStalled, HttpToolsProtocol):
    """Also cuts off a client that never finishes a request's headers."""

    _headers_due: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._expect_headers(True)

    def on_message_begin(self) -> None:
        super().on_message_begin()
        self._expect_headers(True)

    def on_headers_complete(self) -> None:
        self._expect_headers(False)
        super().on_headers_complete()

    def connection_lost(self, exc: Exception | None) -> None:
        self._expect_headers(False)
        super().connection_lost(exc)

    def _expect_headers(self, expected: bool) -> None:
        if self._headers_due:
            self._headers_due.cancel()
        if expected:
            self._headers_due = self.loop.call_later(self.stall_seconds, self.transport.abort)


class _WebSocket(_DropsStalled, WebSocketsSansIOProtocol):
    def send_receive_event_to_app(self) -> None:
        """Stop reading only when messages queue up. uvicorn stops and restarts for each one."""
        if self.read_paused or not self.queue.empty():
            super().send_receive_event_to_app()
        else:
            self.read_paused = True  # so that it finds nothing to pause
            super().send_receive_event_to_app()
            self.read_paused = False


def protocols(stall_seconds: float) -> tuple[type, type]:
    """The classes for HTTP and for WebSocket."""
    limit = {"stall_seconds": stall_seconds}
    return type("Http", (_Http,), limit), type("WebSocket", (_WebSocket,), limit)
