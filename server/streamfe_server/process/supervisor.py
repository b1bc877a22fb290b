"""Several workers on one listening socket.

Workers get their orders through pipes and not as signals, because on Windows a signal from
another process only ever kills. A pipe that closes also tells a worker that its parent has died.
"""

import logging
import multiprocessing
import os
import signal
import socket
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection

from prometheus_client.multiprocess import mark_process_dead

from streamfe.protocol import ServiceError
from streamfe_server import logs
from streamfe_server.core.service import make_hub
from streamfe_server.metrics import SHARED_FOLDER
from streamfe_server.settings import Settings

_STARTUP_S = 5.0  # a worker that fails sooner would fail again
_POLL_S = 0.1  # Windows cannot wait on more than 63 processes, so they are polled


class _Child:
    def __init__(self, settings: Settings, listener: socket.socket) -> None:
        context = multiprocessing.get_context("spawn")
        orders, self._orders = context.Pipe(duplex=False)
        self.process = context.Process(target=_work, args=(settings, listener, orders))
        self.process.start()
        self.started = time.monotonic()
        orders.close()

    def stop(self, signal_number: int) -> None:
        with suppress(OSError):  # it has exited already
            self._orders.send(signal_number)


def supervise(settings: Settings, listener: socket.socket, announce: Callable[[], None]) -> None:
    """Keep the workers alive until a signal comes, and then pass it on to them."""
    if make_hub(settings) is None:
        logs.log("named streams are off: several workers need --redis for them", logging.WARNING)
    unsent_signals: list[int] = []
    stopping = failed = False
    # Windows cannot delete a file that another process still has open.
    with tempfile.TemporaryDirectory("", "streamfe-metrics-", ignore_cleanup_errors=True) as folder:
        os.environ[SHARED_FOLDER] = folder
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda received, _: unsent_signals.append(received))
        children = [_Child(settings, listener) for _ in range(settings.workers)]
        announce()
        while children:
            time.sleep(_POLL_S)
            exited = [child for child in children if not child.process.is_alive()]
            while unsent_signals:
                stopping, received = True, unsent_signals.pop(0)
                for child in children:
                    child.stop(received)
            for child in exited:
                children.remove(child)
                pid, status = child.process.pid, child.process.exitcode
                with suppress(PermissionError):
                    mark_process_dead(pid, folder)  # type: ignore[no-untyped-call]
                if stopping:
                    continue
                logs.log("worker died", logging.ERROR, worker=pid, status=status)
                if status == 1 and time.monotonic() - child.started < _STARTUP_S:
                    failed = True
                    unsent_signals.append(signal.SIGTERM)
                else:
                    children.append(_Child(settings, listener))
    if failed:
        raise ServiceError("internal", "a worker could not start; the log says why")


def _work(settings: Settings, listener: socket.socket, orders: Connection) -> None:
    with suppress(KeyboardInterrupt):
        threading.Thread(target=_obey, args=[orders], daemon=True).start()
        from streamfe_server.process.worker import Worker

        logs.configure(settings)
        Worker(settings, None, lambda: None).run([listener])


def _obey(orders: Connection) -> None:
    with suppress(EOFError, OSError):
        while True:
            signal.raise_signal(orders.recv())
    signal.raise_signal(signal.SIGTERM)
