"""Ctrl-C, SIGTERM and the SIGHUP of a closed terminal, turned into an orderly stop."""

import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

INTERRUPTED = 130  # the exit code that shells give for Ctrl-C
_ENDINGS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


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
def tidy_death() -> Iterator[None]:
    """SIGTERM and SIGHUP end the process as ever, but leave no half-written file behind."""

    def handle(number: int, _frame: object) -> None:
        if atomic := sys.modules.get("streamfe.formats.atomic"):  # or nothing was written
            atomic.discard_unfinished()
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    with _handling(_ENDINGS, handle):
        yield


@contextmanager
def stop_on_signal(stop: Callable[[], None]) -> Iterator[None]:
    """Each of the three calls `stop`, so that what was heard can be saved. A second one aborts."""

    def handle(number: int, _frame: object) -> None:
        if number in (signal.SIGINT, signal.SIGTERM):
            for again in (signal.SIGINT, signal.SIGTERM):
                signal.signal(again, signal.default_int_handler)
        else:  # a hang-up comes twice, from the shell and from the system
            for descriptor in terminals:  # writing to one that has gone would fail
                _to_nowhere(descriptor)
        stop()

    terminals = list(filter(os.isatty, (1, 2)))
    with _handling([signal.SIGINT, *_ENDINGS], handle):
        yield


@contextmanager
def _handling(numbers: list[int], handler: Callable[[int, object], None]) -> Iterator[None]:
    previous = {number: signal.getsignal(number) for number in numbers}
    for number in numbers:
        if number == signal.SIGINT or previous[number] != signal.SIG_IGN:  # as under nohup
            signal.signal(number, handler)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, previous[number])


def end_stdin() -> None:
    """Python resumes a read that a signal interrupted. After this, that read finds the end."""
    _to_nowhere(sys.stdin.fileno())


def _to_nowhere(descriptor: int) -> None:
    with open(os.devnull, "r+b", buffering=0) as nothing:  # noqa: PTH123 (pathlib is slow to load)
        os.dup2(nothing.fileno(), descriptor)
