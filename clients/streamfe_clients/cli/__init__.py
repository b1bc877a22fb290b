"""The `streamfe` command: one module per subcommand, each with a function of the same name.

Those modules import numba, the server and the extras inside their functions, so `--help` is quick.
This one imports next to nothing, so that Ctrl-C is handled from the start.
"""

import sys
from typing import Any

from streamfe_clients.cli.signals import INTERRUPTED, quiet_ctrl_c, tidy_death

COMMANDS = (
    "monitor",
    "clean",
    "check",
    "extract",
    "segment",
    "serve",
    "stream",
    "record",
    "transcribe",
    "evaluate",
    "train",
    "inspect",
    "presets",
    "devices",
)


def main() -> None:
    """Run a command. Neither a user's mistake nor Ctrl-C ends it with a traceback."""
    try:
        with quiet_ctrl_c(), tidy_death():
            from streamfe_clients.cli.application import run

            run()
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)


def __getattr__(name: str) -> Any:
    if name != "app":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from streamfe_clients.cli.application import app

    return app
