"""A quicker start for the commands that load numba or PyTorch."""

import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def without_garbage_collection() -> Iterator[None]:
    """They make many objects that last. Scanning those would slow both the start and the exit."""
    gc.disable()
    try:
        yield
        gc.freeze()
    finally:
        gc.enable()


def collect_at_exit() -> None:
    """For a command that runs PyTorch or a user's recogniser, whose objects must be let go.

    If they stayed frozen, their files would not be flushed, and some libraries would report leaks.
    """
    atexit.register(gc.unfreeze)
