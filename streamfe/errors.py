"""Every error that a user can cause. Each message says what to change."""

from typing import Any, NamedTuple


class StreamfeError(Exception):
    """The base of them all. `code` is the error's name on the wire."""

    code = "error"


class OptionError(StreamfeError, ValueError):
    """An unknown preset or option, or a value out of range."""

    code = "bad_option"


class AudioError(StreamfeError, ValueError):
    """Samples, bytes or a file that cannot be taken as audio."""

    code = "bad_audio"


class SnapshotError(StreamfeError, ValueError):
    """A snapshot that is damaged, or belongs to another front end."""

    code = "bad_snapshot"


class ModelError(StreamfeError, ValueError):
    """A model that is missing, damaged, or trained for another front end."""

    code = "bad_model"


class MissingExtraError(StreamfeError, ImportError):
    """An optional dependency that is not installed."""

    code = "missing_extra"

    def __init__(self, purpose: str, extra: str) -> None:
        super().__init__(
            f"{purpose} needs the '{extra}' extra: "
            f'install streamfe again with it, as by pip install ".[{extra}]" in a checkout'
        )


class Problem(NamedTuple):
    field: str  # empty if it concerns several
    reason: str
    given: object  # which may be a secret, so the caller decides whether to show it
    is_missing: bool


def first_problem(validation_error: Any) -> Problem:
    """The first complaint of one of pydantic's errors, worded to follow a colon."""
    details = validation_error.errors()[0]
    reason = details["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    field = str(details["loc"][0]) if details["loc"] else ""
    return Problem(field, reason, details["input"], details["type"] == "missing")
