"""One process that serves: uvicorn, the service's background work, and an orderly stop."""

import asyncio
import gc
import math
import platform
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable
from functools import partial
from types import FrameType
from typing import Any

import uvicorn

from streamfe.warmup import compile_all
from streamfe_server.core.service import Service
from streamfe_server.ingest.microphone import MicrophoneStream
from streamfe_server.logs import log
from streamfe_server.process.connections import Connections, Http, with_request_deadlines
from streamfe_server.process.websocket import WebSocket
from streamfe_server.settings import Settings
from streamfe_server.source import Source
from streamfe_server.web.app import create_app

_MAX_SELECTED = 240  # connections, each of which may need another to Redis
_CLOSING_S = 2
_TICK_S = 0.1


class _Server(uvicorn.Server):
    """Leaves signals to the worker. uvicorn would close every socket without telling its client."""

    on_signal: Callable[[int], None]

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        self.on_signal(sig)


class Worker:
    """SIGTERM drains, and SIGINT stops at once."""

    def __init__(
        self, settings: Settings, source: Source | None, on_started: Callable[[], None]
    ) -> None:
        self._service = Service(settings)
        self._microphone = MicrophoneStream(source, self._service) if source else None
        self._on_started = on_started
        self._stop_by: float | None = None
        self._failure: BaseException | None = None
        # Windows' usual event loop cannot share a listening socket between processes. The one that
        # can is built on select(), which fails there beyond 512 sockets.
        self._selects = settings.workers > 1 and platform.system() == "Windows"
        self._pool = Connections(
            settings.stall_seconds, _MAX_SELECTED if self._selects else math.inf
        )
        self._server = _Server(_configure(self._service, self._pool))
        self._server.on_signal = self._on_signal

    def run(self, sockets: list[socket.socket]) -> None:
        with asyncio.Runner(loop_factory=self._new_loop) as runner:
            runner.run(self._serve(sockets))
        if self._failure:
            raise self._failure

    def _new_loop(self) -> asyncio.AbstractEventLoop:
        if self._selects:
            return asyncio.SelectorEventLoop()
        if sys.platform != "win32":
            import uvloop

            return uvloop.new_event_loop()
        return asyncio.new_event_loop()

    async def _serve(self, sockets: list[socket.socket]) -> None:
        chores = asyncio.create_task(self._service.run())
        serving = asyncio.create_task(self._server.serve(sockets))
        for task in (chores, serving):
            task.add_done_callback(self._stop_if_failed)
        try:
            while not (self._server.started or serving.done()):
                await asyncio.sleep(_TICK_S / 10)
            if self._server.started:
                await self._work()
        finally:
            self._server.should_exit = True
            await self._close_websockets()
            await asyncio.wait([serving])
            await self._service.settle()
            chores.cancel()
            await asyncio.wait([chores], timeout=_CLOSING_S)

    async def _work(self) -> None:
        if self._microphone:
            await self._microphone.claim()
            capture = asyncio.create_task(self._microphone.run())
            capture.add_done_callback(self._stop_if_failed)
        try:
            threading.Thread(target=self._compile, name="compile", daemon=True).start()
            self._on_started()
            await self._until_drained()
        finally:
            if self._microphone:
                self._microphone.stop()
                await asyncio.wait([capture])

    async def _until_drained(self) -> None:
        service = self._service
        while self._stop_by is None:
            await asyncio.sleep(_TICK_S)
        log("draining", streams=service.streams.in_use, uploads=service.uploads.in_use)
        service.drain(round(max(0.0, self._stop_by - time.monotonic()), 1))
        await asyncio.sleep(_TICK_S)  # so that clients are told, even with no time to drain
        while service.busy and time.monotonic() < self._stop_by:
            await asyncio.sleep(_TICK_S)

    async def _close_websockets(self) -> None:
        for transport in [t for t in self._pool.transports if not t.is_closing()]:
            if isinstance(protocol := transport.get_protocol(), WebSocket):
                protocol.close_for_shutdown()
        if self._pool.handlers:
            await asyncio.wait(self._pool.handlers, timeout=_CLOSING_S)

    def _on_signal(self, number: int) -> None:
        # A second SIGTERM changes nothing: a supervisor may signal the group and each worker.
        if number != signal.SIGTERM:
            self._stop_by = time.monotonic()
        elif self._stop_by is None:
            self._stop_by = time.monotonic() + self._service.settings.drain_seconds

    def _stop_if_failed(self, task: "asyncio.Task[None]") -> None:
        if not task.cancelled() and task.exception():
            self._failure = task.exception()
            self._stop_by = time.monotonic()

    def _compile(self) -> None:
        try:
            compile_all(aside=True)
        except Exception as error:
            self._failure, self._stop_by = error, time.monotonic()
        else:
            # A full collection would walk all of numba's objects while every stream waits.
            gc.collect()
            gc.freeze()
            self._service.compiled.set()
            log("ready")


def _configure(service: Service, pool: Connections) -> uvicorn.Config:
    settings = service.settings
    protocols: dict[str, Any] = {"http": partial(Http, pool), "ws": partial(WebSocket, pool)}
    return uvicorn.Config(
        with_request_deadlines(create_app(service)),
        **protocols,
        lifespan="off",
        workers=1,
        log_config=None,
        access_log=False,
        server_header=False,
        # This limit closes without an error message, so the service's own must come first.
        ws_max_size=4 * settings.max_message_bytes,
        timeout_graceful_shutdown=_CLOSING_S,
        ssl_certfile=settings.tls_cert,
        ssl_keyfile=settings.tls_key,
    )
