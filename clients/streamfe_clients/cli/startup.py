"""A quicker start for the commands that load numba."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def without_garbage_collection() -> Iterator[None]:
    """numba makes many objects that last. Scanning them would slow both the start and the exit."""
    gc.disable()
    try:
        yield
        gc.freeze()
    finally:
        gc.enable()
