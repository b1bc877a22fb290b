"""Messages and progress. They go to stderr, because stdout is for data."""

import io
import logging
import select
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from streamfe_clients.text import printable as printable

_MOST_REMEMBERED = 1000

# File names and transcripts pass through here, so nothing is read as markup.
console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


def prepare_streams() -> None:
    """Redirected output is written whole, and as UTF-8 where Windows would use a code page."""
    if (original := sys.__stdout__) and sys.stdout is original and not original.isatty():
        whole = _WholeWrites(original.fileno(), "wb", closefd=False)
        sys.stdout = io.TextIOWrapper(whole, "utf-8", write_through=True)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            encoding = stream.encoding if stream.isatty() else "utf-8"
            stream.reconfigure(encoding=encoding, errors="backslashreplace")


class _WholeWrites(io.FileIO):
    """The system may take only part of a write: on a full disk, or if a signal interrupts it."""

    def write(self, data: Any, /) -> int:
        from streamfe.formats.atomic import writing

        rest = whole = memoryview(bytes(data))
        with writing("stdout"):
            while rest:
                if (written := super().write(rest)) is None:  # a full pipe that does not block
                    select.select([], [self], [])
                rest = rest[written or 0 :]
        return len(whole)

    def seekable(self) -> bool:
        return False  # with >>, every write goes to the end


def say(message: str) -> None:
    console.print(printable(message))


def complain(message: str) -> None:
    console.print(f"error: {printable(message)}", style="red")


def progress() -> Progress:
    """Progress bars that show on a terminal and leave nothing behind."""
    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
        console=console,
        transient=True,
        disable=not console.is_terminal,
    )


@contextmanager
def saying_notices() -> Iterator[None]:
    """Shows what is logged under `streamfe`, which is how all code below the commands speaks."""
    logger, handler = logging.getLogger("streamfe"), _Notices()
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)


class _Notices(logging.Handler):
    """The logger `streamfe` itself states facts about options and files, and each is said once.

    Those below it tell of events, such as a microphone that stops, which can happen again.
    """

    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self._said:
            say(message)
        if record.name == "streamfe" and len(self._said) < _MOST_REMEMBERED:
            self._said.add(message)
