"""Ctrl-C and SIGTERM, turned into an orderly stop."""

import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

INTERRUPTED = 130  # the exit code that shells give for Ctrl-C


@contextmanager
def quiet_ctrl_c() -> Iterator[None]:
    """Ctrl-C during an import ends the process on the spot. Elsewhere it raises, as usual.

    A library that is interrupted as it loads may print a traceback, or raise some other error.
    """

    def handle(_number: int, frame: FrameType | None) -> None:
        while frame:
            if frame.f_code.co_filename == "<frozen importlib._bootstrap>":
                os._exit(INTERRUPTED)
            frame = frame.f_back
        raise KeyboardInterrupt

    previous = signal.getsignal(signal.SIGINT)
    if previous is signal.default_int_handler:  # a background job ignores Ctrl-C, and goes on so
        signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


@contextmanager
def stop_on_signal(stop: Callable[[], None]) -> Iterator[None]:
    """Ctrl-C and SIGTERM call `stop`, so that no file is left half written. A second one aborts."""
    signals = (signal.SIGINT, signal.SIGTERM)

    def handle(*_: object) -> None:
        for number in signals:
            signal.signal(number, signal.default_int_handler)
        stop()

    previous = [signal.signal(number, handle) for number in signals]
    try:
        yield
    finally:
        for number, handler in zip(signals, previous, strict=True):
            signal.signal(number, handler)


def end_stdin() -> None:
    """Python resumes a read that a signal interrupted. After this, that read finds the end."""
    with open(os.devnull, "rb") as nothing:  # noqa: PTH123 (pathlib is slow to import)
        os.dup2(nothing.fileno(), sys.stdin.fileno())
