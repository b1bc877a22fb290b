"""A disk that fills."""

import os
import resource


def with_room_for(size, **variables):
    """Options for a process whose disk is full once a file has `size` bytes.

    It may save no bytecode: Python 3.11 would save that cut short, and fail in every later run.
    """
    return {
        "env": {**os.environ, "PYTHONDONTWRITEBYTECODE": "1", **variables},
        "preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size)),
    }
