"""Corrections to the way uvicorn handles a connection."""

import asyncio
import logging
import socket
from contextlib import suppress
from typing import Any

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from streamfe_server import metrics
from streamfe_server.logs import address_text, log
from streamfe_server.process.quick_websocket import QuickWebSocket

_LONGEST_PING_S = 20.0  # often enough to keep proxies open


def ping_seconds(stall_seconds: float) -> float:
    return min(_LONGEST_PING_S, stall_seconds / 4)


class _DropsStalled(asyncio.Protocol):
    """Cuts off a client that has stopped reading, wherever the unread bytes have piled up.

    Bytes wait in the client's kernel, then in ours, and only then in this process. A ping finds
    them in the first place, a socket option in the second, and `pause_writing` in the third.
    """

    stall_seconds: float
    transport: asyncio.Transport
    client: tuple[str, int] | None
    _deadline: asyncio.TimerHandle | None = None

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        transport.set_write_buffer_limits(high=1, low=0)
        connection = transport.get_extra_info("socket")
        if connection and hasattr(socket, "TCP_USER_TIMEOUT"):  # Linux
            milliseconds = max(1, round(1000 * self.stall_seconds))
            with suppress(OSError):  # the client has gone already
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, milliseconds)

    def pause_writing(self) -> None:
        super().pause_writing()
        self._expect_progress()

    def resume_writing(self) -> None:
        self._cancel_deadline()
        super().resume_writing()

    def connection_lost(self, exc: Exception | None) -> None:
        self._cancel_deadline()
        if isinstance(exc, TimeoutError):
            self._report_stall()
        super().connection_lost(exc)

    def _expect_progress(self) -> None:
        unsent = self.transport.get_write_buffer_size()

        def check() -> None:
            if self.transport.get_write_buffer_size() < unsent:
                self._expect_progress()
            else:
                self._drop()

        self._deadline = asyncio.get_running_loop().call_later(self.stall_seconds, check)

    def _cancel_deadline(self) -> None:
        if self._deadline:
            self._deadline.cancel()

    def _drop(self) -> None:
        self._report_stall()
        self.transport.abort()

    def _report_stall(self) -> None:
        metrics.ERRORS.labels("slow_client").inc()
        log("dropped", logging.WARNING, code="slow_client", client=address_text(self.client))


class _Http(_DropsStalled, HttpToolsProtocol):
    """Also cuts off a client that never finishes its headers, and ignores offers of HTTP/2."""

    max_connections: float
    _request_due: asyncio.TimerHandle | None = None

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self._expect_request(True)
        if len(self.connections) > self.max_connections:
            log("dropped", logging.WARNING, code="too_many_connections")
            transport.abort()

    def data_received(self, data: bytes) -> None:
        self._unset_keepalive_if_required()
        while data:
            data = self._parse(data)

    def on_message_begin(self) -> None:
        super().on_message_begin()
        self._expect_request(True)

    def on_headers_complete(self) -> None:
        self._expect_request(False)
        super().on_headers_complete()

    def on_response_complete(self) -> None:
        # The body of a refused upload is read and thrown away, which must not go on for ever.
        self._expect_request(not self.pipeline and not self.transport.is_closing())
        super().on_response_complete()

    def connection_lost(self, exc: Exception | None) -> None:
        self._expect_request(False)
        super().connection_lost(exc)

    def _should_upgrade(self) -> bool:
        """Keeps uvicorn from starting on any request that asks for one: see `_parse`."""
        return True

    def _parse(self, data: bytes) -> bytes:
        """Returns what must be parsed again."""
        try:
            self.parser.feed_data(data)
        except httptools.HttpParserError:
            self.send_400_response("Invalid HTTP request received.")
        except httptools.HttpParserUpgrade as upgrade:
            if super()._should_upgrade():
                self.handle_websocket_upgrade()
            elif self.parser.get_method() == b"CONNECT":
                self.send_400_response("This is not a proxy.")
            else:
                # The parser skips the body of such a request, so it gets one without the header.
                head, self.parser = self._head_without_upgrade(), httptools.HttpRequestParser(self)
                return head + data[upgrade.args[0] :]
        return b""

    def _head_without_upgrade(self) -> bytes:
        method, version = self.parser.get_method(), self.parser.get_http_version().encode()
        lines = [b"%s %s HTTP/%s" % (method, self.url, version)]
        lines += [b"%s: %s" % header for header in self.headers if header[0] != b"upgrade"]
        return b"\r\n".join([*lines, b"\r\n"])

    def _expect_request(self, expected: bool) -> None:
        if self._request_due:
            self._request_due.cancel()
        if expected:
            self._request_due = self.loop.call_later(self.stall_seconds, self.transport.abort)


class _WebSocket(_DropsStalled, QuickWebSocket):
    _unanswered_pings = 0

    def resume_writing(self) -> None:
        self._unanswered_pings = 0  # it is reading, and has yet to get as far as the pings
        super().resume_writing()

    def send_keepalive_ping(self) -> None:
        # Any bytes will do as an answer, since a pong may be queued behind audio.
        could_not_answer = self.read_paused or not self.writable.is_set()
        if self.has_received or could_not_answer:
            self._unanswered_pings, self.has_received = 0, False
        if self._unanswered_pings * ping_seconds(self.stall_seconds) >= self.stall_seconds:
            self._drop()
        else:
            self._unanswered_pings += 1
            super().send_keepalive_ping()


def protocols(stall_seconds: float, max_connections: float) -> tuple[type, type]:
    """The classes for HTTP and for WebSocket."""
    limits = {"stall_seconds": stall_seconds, "max_connections": max_connections}
    return type("Http", (_Http,), limits), type("WebSocket", (_WebSocket,), limits)
