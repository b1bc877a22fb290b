"""The streamfe service. `run` serves until it is told to stop."""

from streamfe_server.process.runner import run
from streamfe_server.settings import Settings

__all__ = ["Settings", "run"]
