"""Gathers the subcommands into one application, and turns a user's mistake into one message."""

import sys
from importlib import import_module
from typing import Annotated

import typer

from streamfe import StreamfeError, __version__
from streamfe_clients.cli import COMMANDS
from streamfe_clients.cli.console import complain, prepare_streams, saying_notices

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for _name in COMMANDS:
    app.command()(getattr(import_module(f"{__package__}.{_name}"), _name))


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
    """Live audio in; cleaned audio, speech and features out."""


def run() -> None:
    prepare_streams()
    try:
        with saying_notices():
            app()
    except StreamfeError as error:
        complain(str(error))
        sys.exit(1)
    except OSError as error:
        complain(f"{error.filename}: {error.strerror}" if error.filename else str(error))
        sys.exit(1)
