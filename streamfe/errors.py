"""Every error that a user can cause. Each message says what to change."""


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
            f'run pip install ".[{extra}]" in the streamfe checkout'
        )
