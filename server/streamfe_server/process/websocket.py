"""A WebSocket for an ASGI app, on the sans-I/O protocol of the `websockets` library.

uvicorn's own differ from release to release, and none of them does all of this:

- Any bytes from the client answer a ping, since its pong may be queued behind minutes of audio.
- It reads ahead, so that a client may send its audio, `end` and a close without waiting.
- After a normal close it waits for as long as the client shows that it is still reading.
"""

import asyncio
import logging
import math
import time
from collections import deque
from typing import Any
from urllib.parse import unquote

import uvicorn
from starlette.types import Message, Scope
from websockets.datastructures import Headers
from websockets.frames import CloseCode, Frame, Opcode
from websockets.http11 import Request
from websockets.protocol import State
from websockets.server import ServerProtocol

from streamfe_server.logs import log
from streamfe_server.process.connections import Connections, DropsStalled, cancel, host_and_port

_LONGEST_PING_S = 20.0  # often enough to keep proxies open
_READ_AHEAD_BYTES = 2**20
_MESSAGE_OVERHEAD_BYTES = 256  # so that empty messages fill the inbox too
_CLOSE_WAIT_S, _NORMAL_CLOSE_WAIT_S = 10.0, 600.0
_LOGGER = logging.getLogger("uvicorn.error")  # set too high to show a request's query


class WebSocket(DropsStalled):
    def __init__(self, pool: Connections, config: uvicorn.Config, **_: Any) -> None:
        self.pool = pool
        self._app = config.loaded_app
        self._wire = ServerProtocol(max_size=config.ws_max_size, logger=_LOGGER)
        self._is_text = False  # of the message that is arriving
        self._fragments = bytearray()
        self._inbox: deque[tuple[Message, int]] = deque()  # each with its size
        self._inbox_bytes = 0
        self._reading = True
        self._disconnect: Message | None = None  # what the app gets once the inbox is empty
        self._readable, self._writable = asyncio.Event(), asyncio.Event()
        self._writable.set()
        self._ping_s = min(_LONGEST_PING_S, pool.stall_seconds / 4)
        self._silent_pings = 0
        self._close_by = math.inf
        self._closed_normally = False

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self._next_ping = asyncio.get_running_loop().call_later(self._ping_s, self._ping)

    def data_received(self, data: bytes) -> None:
        self._silent_pings = 0
        wire = self._wire
        wire.receive_data(data)
        for event in wire.events_received():
            if isinstance(event, Frame):
                self._take(event)
            elif isinstance(event, Request):
                self._start(event)
        self._write()
        if wire.close_rcvd:
            self._end(wire.close_rcvd.code)
        elif wire.parser_exc or wire.handshake_exc:
            self._end(CloseCode.ABNORMAL_CLOSURE)

    def pause_writing(self) -> None:
        super().pause_writing()
        if not self._disconnect:
            self._writable.clear()

    def resume_writing(self) -> None:
        super().resume_writing()
        self._silent_pings = 0  # it is reading, and has yet to get as far as the pings
        self._writable.set()

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        cancel(self._next_ping)
        self._end(CloseCode.ABNORMAL_CLOSURE)

    def close_for_shutdown(self) -> None:
        self._inbox.clear()
        self._close(CloseCode.SERVICE_RESTART)
        self.transport.close()

    async def receive(self) -> Message:
        while not self._inbox:
            if self._disconnect:
                return self._disconnect
            self._readable.clear()
            await self._readable.wait()
        message, size = self._inbox.popleft()
        self._inbox_bytes -= size
        if not self._reading and self._inbox_bytes < _READ_AHEAD_BYTES // 2:
            self._set_reading(True)
        return message

    async def send(self, message: Message) -> None:
        """As ASGI asks, this raises an OSError once the connection is closed."""
        if not self._writable.is_set():
            await self._writable.wait()
        if self._disconnect or self.transport.is_closing():
            raise ConnectionResetError
        wire = self._wire
        match message["type"]:
            case "websocket.send" if message.get("bytes") is not None:
                wire.send_binary(message["bytes"])
            case "websocket.send":
                wire.send_text(message["text"].encode())
            case "websocket.accept":
                if subprotocol := message.get("subprotocol"):
                    self._response.headers["Sec-WebSocket-Protocol"] = subprotocol
                wire.send_response(self._response)
            case "websocket.close":
                self._close(message.get("code", CloseCode.NORMAL_CLOSURE), message.get("reason"))
            case "websocket.http.response.start":
                self._refusal = message
            case "websocket.http.response.body":
                self._refuse(self._refusal["status"], message["body"], self._refusal["headers"])
        self._write()

    def _start(self, request: Request) -> None:
        self._response = self._wire.accept(request)
        if self._response.status_code != 101:
            self._wire.send_response(self._response)
            return
        scope = self._scope(request)
        self.path = scope["path"][:200]
        self._put({"type": "websocket.connect"}, 0)
        handler = asyncio.create_task(self._run(scope))
        self.pool.handlers.add(handler)
        handler.add_done_callback(self.pool.handlers.discard)

    def _scope(self, request: Request) -> Scope:
        path, _, query = request.path.partition("?")
        offers = ",".join(request.headers.get_all("Sec-WebSocket-Protocol")).split(",")
        return {
            "type": "websocket",
            "asgi": {"version": "3.0", "spec_version": "2.4"},
            "scheme": "wss" if self.transport.get_extra_info("sslcontext") else "ws",
            "server": host_and_port(self.transport.get_extra_info("sockname")),
            "client": self.peer,
            "path": unquote(path),
            "query_string": _raw(query),
            "headers": [(_raw(k.lower()), _raw(v)) for k, v in request.headers.raw_items()],
            "subprotocols": [offer.strip() for offer in offers if offer.strip()],
            "extensions": {"websocket.http.response": {}},
        }

    async def _run(self, scope: Scope) -> None:
        try:
            await self._app(scope, self.receive, self.send)
        except ConnectionResetError:
            pass
        except Exception:
            log("failed", logging.ERROR, failure=True, path=self.path)
        finally:
            self._inbox.clear()
            self._close(CloseCode.INTERNAL_ERROR)  # unless it is closed already

    def _take(self, frame: Frame) -> None:
        """Gather a message's frames. The library answers pings and closes by itself."""
        if frame.opcode not in (Opcode.BINARY, Opcode.TEXT, Opcode.CONT) or self._disconnect:
            return
        if frame.opcode is not Opcode.CONT:
            self._is_text = frame.opcode is Opcode.TEXT
        self._fragments += frame.data
        if not frame.fin:
            return
        data = bytes(self._fragments)
        self._fragments.clear()
        if not self._is_text:
            self._put({"type": "websocket.receive", "bytes": data}, len(data))
            return
        try:
            self._put({"type": "websocket.receive", "text": data.decode()}, len(data))
        except UnicodeDecodeError:
            self._close(CloseCode.INVALID_DATA, "text must be UTF-8")

    def _put(self, message: Message, size: int) -> None:
        size += _MESSAGE_OVERHEAD_BYTES
        self._inbox.append((message, size))
        self._inbox_bytes += size
        self._readable.set()
        if self._reading and self._inbox_bytes > _READ_AHEAD_BYTES:
            self._set_reading(False)

    def _set_reading(self, reading: bool) -> None:
        self._reading = reading
        if not self.transport.is_closing():
            (self.transport.resume_reading if reading else self.transport.pause_reading)()

    def _write(self) -> None:
        for data in self._wire.data_to_send():
            if self.transport.is_closing():
                return
            if data:
                self.transport.write(data)
            elif self.transport.can_write_eof():
                # Closing with input unread would reset the connection, and lose what was written.
                self.transport.write_eof()
            else:
                self.transport.close()

    def _refuse(self, status: int, body: bytes, headers: list[tuple[bytes, bytes]]) -> None:
        response = self._wire.reject(status, body.decode())
        if headers:
            response.headers = Headers((k.decode(), v.decode()) for k, v in headers)
            response.headers["Connection"] = "close"
        self._wire.send_response(response)
        self._end(CloseCode.ABNORMAL_CLOSURE)

    def _close(self, code: int, reason: str | None = None) -> None:
        if self._disconnect:
            return
        if self._wire.state is State.CONNECTING:
            self._refuse(403 if code == CloseCode.NORMAL_CLOSURE else 500, b"", [])
        elif self._wire.state is State.OPEN:
            self._wire.send_close(code, reason or "")
            self._closed_normally = code == CloseCode.NORMAL_CLOSURE
        self._write()
        self._end(code)

    def _end(self, code: int) -> None:
        """No more messages will pass. The socket stays until the client has closed its side."""
        if self._disconnect:
            return
        self._disconnect = {"type": "websocket.disconnect", "code": int(code)}
        wait_s = _NORMAL_CLOSE_WAIT_S if self._closed_normally else _CLOSE_WAIT_S
        self._close_by = time.monotonic() + wait_s
        self._set_reading(True)
        self._readable.set()
        self._writable.set()

    def _ping(self) -> None:
        self._next_ping = asyncio.get_running_loop().call_later(self._ping_s, self._ping)
        if not (self._reading and self._writable.is_set()):  # an answer could not get through
            self._silent_pings = 0
        is_silent = self._silent_pings * self._ping_s >= self.pool.stall_seconds
        self._silent_pings += 1
        if is_silent or time.monotonic() > self._close_by:
            has_unread = self._closed_normally and not self._wire.close_rcvd
            if has_unread or not self._disconnect:
                self.drop_as_stalled()
            else:
                self.transport.abort()
        elif self._wire.state is State.OPEN:
            self._wire.send_ping(b"")
            self._write()


def _raw(text: str) -> bytes:
    """A header's bytes again. The library reads them as Latin-1, or before 17.0 with surrogates."""
    return text.encode("latin-1", "surrogateescape")
