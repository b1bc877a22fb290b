"""Deadlines that cost nothing to move, and that a busy worker does not set off by mistake.

A stream moves its deadlines with every message, and moving one of asyncio's timers costs as much
as computing a frame. Here a deadline is a number, and one task looks at all of them in turn.
"""

import asyncio
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from time import perf_counter

from streamfe_server import metrics

_TICK_S = 0.05
_PASSES_TO_READ = 4  # of the event loop, from a socket becoming readable to its task running


@dataclass(eq=False, slots=True)
class Alarm:
    """Calls `ring` once, soon after `perf_counter()` has passed `at`."""

    ring: Callable[[], None]
    at: float = math.inf


class Alarms:
    def __init__(self) -> None:
        self._watched: set[Alarm] = set()

    @contextmanager
    def watching(self, alarm: Alarm) -> Iterator[None]:
        self._watched.add(alarm)
        try:
            yield
        finally:
            self._watched.remove(alarm)

    async def run(self) -> None:
        """Until cancelled. How late each tick comes is the measure of the loop's lag."""
        while True:
            due = perf_counter() + _TICK_S
            await asyncio.sleep(_TICK_S)
            now = perf_counter()
            metrics.LOOP_LAG.observe(max(0.0, now - due))
            metrics.TALLY.hand_over()
            if overdue := [alarm for alarm in self._watched if alarm.at < now]:
                # What arrived while the worker was busy is read first, and may move a deadline.
                for _ in range(_PASSES_TO_READ):
                    await asyncio.sleep(0.001)
                for alarm in overdue:
                    if alarm.at < now and alarm in self._watched:
                        alarm.at = math.inf
                        alarm.ring()
