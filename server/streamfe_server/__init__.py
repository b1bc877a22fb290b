"""The streamfe service. `run` serves until it is told to stop.

Imports run one way, from the top of this list to its end:

    process/      the listening socket, workers and signals
    web/          the routes, who may use them, and the monitor
    ingest/       one small adapter for each carrier of audio
    core/         a stream's whole life, with no sockets
    publishing/   named streams and their subscribers
    *.py          settings, logs and metrics, which every layer may use
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from streamfe_server.process.runner import run
    from streamfe_server.settings import Settings

__all__ = ["Settings", "run"]

_MODULES = {"Settings": "settings", "run": "process.runner"}


def __getattr__(name: str) -> object:
    # Imported on first use, so that the command line can read `defaults` and still start quickly.
    if name not in _MODULES:
        raise AttributeError(f"module 'streamfe_server' has no attribute {name!r}")
    return getattr(import_module(f"streamfe_server.{_MODULES[name]}"), name)
