"""Progress of long work that comes in several steps."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.progress import TaskID

from streamfe_clients.cli.console import console, progress, say

_LOG_EVERY_S = 30


@contextmanager
def reporting(*, at_once: bool = True) -> Iterator[Callable[[str, int, int], None]]:
    """A function of (step, done, total) that draws bars on a terminal, and elsewhere logs lines.

    Unless `at_once`, work that is soon over logs none.
    """
    tasks: dict[str, TaskID] = {}
    logged = time.monotonic()
    with progress() as bars:

        def report(step: str, done: int, total: int) -> None:
            nonlocal logged
            if not console.is_terminal and (
                (at_once and step not in tasks) or time.monotonic() - logged > _LOG_EVERY_S
            ):
                logged = time.monotonic()
                say(f"{step}: {done} of {total}")
            if step not in tasks:
                tasks[step] = bars.add_task(step)
            bars.update(tasks[step], completed=done, total=total)

        yield report
