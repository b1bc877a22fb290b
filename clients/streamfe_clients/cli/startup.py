"""A quicker start for the commands that load numba or PyTorch."""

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
