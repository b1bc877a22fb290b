"""One process that serves: uvicorn, with its defaults and its way of stopping put right."""

import asyncio
import gc
import math
import platform
import signal
import socket
import threading
import time
from collections.abc import Callable
from types import FrameType

import uvicorn

from streamfe.warmup import compile_all
from streamfe_server.core.service import Service
from streamfe_server.ingest.microphone import MicrophoneStream
from streamfe_server.logs import log
from streamfe_server.process.transports import ping_seconds, protocols
from streamfe_server.settings import Settings
from streamfe_server.source import Source
from streamfe_server.web.app import create_app

_MAX_SELECTED = 240  # connections, each of which may need another to Redis
_CLOSING_S = 2


class Worker(uvicorn.Server):
    """SIGTERM drains, and SIGINT stops at once. uvicorn alone would close sockets unannounced."""

    def __init__(
        self, settings: Settings, source: Source | None, on_started: Callable[[], None]
    ) -> None:
        self._service = Service(settings)
        self._microphone = MicrophoneStream(source, self._service) if source else None
        self._on_started = on_started
        self._stop_by: float | None = None
        self._failure: BaseException | None = None
        super().__init__(_configure(self._service))

    async def serve(self, sockets: list[socket.socket] | None = None) -> None:
        chores = asyncio.create_task(self._service.run())
        chores.add_done_callback(self._stop_if_failed)
        try:
            await super().serve(sockets)
            await self._service.settle()
        finally:
            chores.cancel()
            await asyncio.wait([chores], timeout=_CLOSING_S)
        if self._failure:
            raise self._failure

    async def main_loop(self) -> None:
        if self._microphone:
            await self._microphone.claim()
            capture = asyncio.create_task(self._microphone.run())
            capture.add_done_callback(self._stop_if_failed)
        try:
            threading.Thread(target=self._compile, name="compile", daemon=True).start()
            self._on_started()
            await super().main_loop()
        finally:
            if self._microphone:
                self._microphone.stop()
                await asyncio.wait([capture])

    async def on_tick(self, counter: int) -> bool:
        service = self._service
        if self._stop_by is not None:
            now = time.monotonic()
            if not service.draining:  # stopping waits a tick, so that clients are told first
                log("draining", streams=service.streams.in_use, uploads=service.uploads.in_use)
                service.drain(round(max(0.0, self._stop_by - now), 1))
            elif now >= self._stop_by or not service.busy:
                return True
        return await super().on_tick(counter)

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        # A second SIGTERM changes nothing: a supervisor may signal the group and each worker.
        if sig != signal.SIGTERM:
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


def _configure(service: Service) -> uvicorn.Config:
    settings = service.settings
    # Windows' usual event loop cannot share a listening socket between processes. The one that
    # can is built on select(), which fails there beyond 512 sockets.
    selects = settings.workers > 1 and platform.system() == "Windows"
    http, websocket = protocols(settings.stall_seconds, _MAX_SELECTED if selects else math.inf)
    return uvicorn.Config(
        create_app(service),
        loop="asyncio:SelectorEventLoop" if selects else "auto",
        http=http,
        ws=websocket,
        lifespan="off",
        workers=1,
        log_config=None,
        access_log=False,
        server_header=False,
        # uvicorn's own limit closes without an error message, so ours must come first.
        ws_max_size=4 * settings.max_message_bytes,
        ws_per_message_deflate=False,  # it makes frames larger, at a cost in memory and time
        ws_ping_interval=ping_seconds(settings.stall_seconds),
        ws_ping_timeout=None,  # a pong queues behind audio, so a fast sender would time out
        timeout_graceful_shutdown=_CLOSING_S,
        ssl_certfile=settings.tls_cert,
        ssl_keyfile=settings.tls_key,
    )
