"""Messages and progress. They go to stderr, because stdout is for data."""

import io
import logging
import sys

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

# File names and transcripts pass through here, so nothing is read as markup.
console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


def write_any_character() -> None:
    """Makes redirected output UTF-8. Windows would use a code page, which lacks most characters."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            encoding = stream.encoding if stream.isatty() else "utf-8"
            stream.reconfigure(encoding=encoding, errors="backslashreplace")


def printable(text: str) -> str:
    """`text` with the characters that could steer a terminal written as escapes."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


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


class NoticeHandler(logging.Handler):
    """Shows the library's log messages, such as the one about compiling."""

    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())
