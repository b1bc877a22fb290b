"""A real-time speech front end: live audio in, environment-compensated features out."""

from importlib import import_module
from typing import TYPE_CHECKING

from streamfe.errors import (
    AudioError,
    MissingExtraError,
    ModelError,
    OptionError,
    SnapshotError,
    StreamfeError,
)

if TYPE_CHECKING:
    from streamfe.config import Config
    from streamfe.frames import EchoReport, Event, Frames
    from streamfe.frontend import FrontEnd, extract
    from streamfe.presets import PRESETS

__version__ = "0.2.0"
__all__ = [
    "PRESETS",
    "AudioError",
    "Config",
    "EchoReport",
    "Event",
    "Frames",
    "FrontEnd",
    "MissingExtraError",
    "ModelError",
    "OptionError",
    "SnapshotError",
    "StreamfeError",
    "extract",
]

_MODULES = {
    "Config": "config",
    "EchoReport": "frames",
    "Event": "frames",
    "Frames": "frames",
    "FrontEnd": "frontend",
    "extract": "frontend",
    "PRESETS": "presets",
}


def __getattr__(name: str) -> object:
    # Imported on first use, so that `streamfe --help` and remote clients do without numba.
    if name not in _MODULES:
        raise AttributeError(f"module 'streamfe' has no attribute {name!r}")
    return getattr(import_module(f"streamfe.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
