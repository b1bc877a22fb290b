"""Several recordings at a time, with their results in order."""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TypeVar

_Job = TypeVar("_Job")
_Result = TypeVar("_Result")


def in_order(
    do: Callable[[_Job], _Result], work: Sequence[_Job], jobs: int | None, stopping: threading.Event
) -> Generator[_Result, None, None]:
    """By default one job for each core. If the results are not all taken, `stopping` is set."""
    jobs = jobs or min(os.cpu_count() or 1, 32)
    if jobs == 1 or len(work) == 1:
        yield from map(do, work)
        return
    # Threads suffice, as decoders and kernels release the GIL, and they share compiled code.
    pending: deque[Future[_Result]] = deque()
    with ThreadPoolExecutor(jobs) as pool:
        try:
            for number, job in enumerate(work, 1):
                pending.append(pool.submit(do, job))
                while pending and (len(pending) > 2 * jobs or number == len(work)):
                    yield _result(pending.popleft())
        finally:
            if pending:
                stopping.set()


def _result(future: Future[_Result]) -> _Result:
    """Waits in short spells, because on Windows Ctrl-C does not interrupt a wait on a lock."""
    while not future.done():
        wait([future], timeout=0.1)
    return future.result()
