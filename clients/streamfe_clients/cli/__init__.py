"""The `streamfe` command: one module per subcommand, each with a function of the same name.

Those modules import numba, the server and the extras inside their functions, so `--help` is quick.
"""

import logging
import sys
from importlib import import_module
from typing import Annotated

import typer

from streamfe import StreamfeError, __version__
from streamfe_clients.cli.console import NoticeHandler, complain

COMMANDS = (
    "monitor",
    "extract",
    "serve",
    "stream",
    "transcribe",
    "evaluate",
    "train",
    "inspect",
    "presets",
    "devices",
)

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for _name in COMMANDS:
    app.command()(getattr(import_module(f"{__name__}.{_name}"), _name))


def _show_version(asked: bool) -> None:
    if asked:
        print(f"streamfe {__version__}")
        raise typer.Exit


@app.callback()
def _streamfe(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Live audio in, recogniser-ready features out."""


def main() -> None:
    """Run a command. A user's mistake ends it with one message and no traceback."""
    logging.getLogger("streamfe").addHandler(NoticeHandler())
    try:
        app()
    except StreamfeError as error:
        complain(str(error))
        sys.exit(1)
    except OSError as error:
        complain(f"{error.filename}: {error.strerror}" if error.filename else str(error))
        sys.exit(1)
