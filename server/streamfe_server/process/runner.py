"""Starting the service: the checks, the socket, and one worker or several."""

import errno
import signal
import socket
import ssl
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from streamfe.errors import ModelError, OptionError
from streamfe.protocol import ServiceError
from streamfe_server import logs
from streamfe_server.settings import Settings

if TYPE_CHECKING:
    from streamfe_server.source import Source

_BACKLOG = 2048
_SEND_BUFFER_BYTES = 2**17  # a larger buffer would hide minutes of a slow reader's lag


def run(
    settings: Settings,
    source: "Source | None" = None,
    on_listening: Callable[[str], object] | None = None,
) -> None:
    """Serve until SIGTERM or SIGINT. Call it from the main thread.

    `source` is published as a named stream. `on_listening` gets the server's URL once it answers,
    and must return promptly.
    """
    if source and settings.workers > 1:
        raise OptionError("--mic needs a single worker")
    _allow_many_sockets()
    with _ended_by_sigterm(), _listen(settings) as listener:
        _check_files(settings)
        url = _url(settings, listener)
        logs.configure(settings)

        def announce() -> None:
            logs.log("listening", url=url, workers=settings.workers)
            if on_listening:
                on_listening(url)

        if settings.workers == 1:
            from streamfe_server.process.worker import Worker

            Worker(settings, source, announce).run([listener])
        else:
            from streamfe_server.process.supervisor import supervise

            supervise(settings, listener, announce)
        logs.log("stopped")


@contextmanager
def _ended_by_sigterm() -> Iterator[None]:
    """Exit on SIGTERM until a worker handles it. A container's process 1 would ignore it."""
    on_interrupt = signal.getsignal(signal.SIGINT)
    on_terminate = signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, on_interrupt)
        signal.signal(signal.SIGTERM, on_terminate)


def _check_files(settings: Settings) -> None:
    if settings.tls_cert:
        try:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(settings.tls_cert, settings.tls_key, password="")
        except OSError as error:
            raise OptionError(
                f"--tls-cert and --tls-key must be a PEM certificate and its unencrypted key "
                f"({error.strerror})"
            ) from None
    for path in settings.model_paths.values():
        _check_model(path)


def _check_model(path: Path) -> None:
    from streamfe.cleaning.model import read_cleaner
    from streamfe.compensation.model import load_model
    from streamfe.detection.model import load_detector
    from streamfe.formats.cmvn import load_cmvn

    for load in (load_detector, read_cleaner, load_cmvn):
        with suppress(ModelError):
            load(path)
            return
    try:
        load_model(path)
    except ModelError as error:
        others = "a detector, an echo or noise network, or a CMVN file"
        raise ModelError(f"{error} (--model also takes {others})") from None


def _allow_many_sockets() -> None:
    """The usual limit of 1,024 open files is below the server's own limits."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        with suppress(ValueError, OSError):
            wanted = hard if hard != resource.RLIM_INFINITY else max(soft, 10_240)
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def _listen(settings: Settings) -> socket.socket:
    host, port = settings.host, settings.port
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family, backlog=_BACKLOG)
    except (OSError, TypeError) as error:
        advice = {
            errno.EADDRINUSE: "the port is in use, perhaps by another streamfe. Stop that "
            "program, or choose another with --port",
            errno.EACCES: "that port needs privileges. Choose one above 1023 with --port",
        }.get(getattr(error, "errno", 0), "--host must be an address of this machine")
        raise ServiceError("cannot_listen", f"cannot listen on {host}:{port}: {advice}") from None
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER_BYTES)
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _url(settings: Settings, listener: socket.socket) -> str:
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(settings.host, settings.host)
    host = f"[{host}]" if ":" in host else host
    return f"{'https' if settings.tls_cert else 'http'}://{host}:{listener.getsockname()[1]}"
