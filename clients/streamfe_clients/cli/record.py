"""`streamfe record`: keep the audio of published streams, so that a failure can be replayed."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from streamfe.errors import OptionError
from streamfe_clients.cli.console import say
from streamfe_clients.cli.signals import stop_on_signal


def record(
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FOLDER", help="Where the audio goes.")
    ],
    url: Annotated[str, typer.Option(envvar="STREAMFE_URL")] = "ws://127.0.0.1:8000",
    name: Annotated[
        str | None, typer.Option("--name", "--stream", help="Record this stream until it ends.")
    ] = None,
    every: Annotated[
        bool, typer.Option("--all", help="Record every stream, until Ctrl-C.")
    ] = False,
    max_mb: Annotated[
        float, typer.Option(min=0.01, max=1e9, help="Stop when the folder holds so many megabytes.")
    ] = 1000,
    token: Annotated[str | None, typer.Option(envvar="STREAMFE_TOKEN")] = None,
) -> None:
    """Keep the audio of streams that are published with audio=true, to replay it with `stream`."""
    if every == (name is not None):
        raise OptionError("give either --name or --all")
    if not max_mb > 0:
        raise OptionError(f"--max-mb takes a number, not {max_mb}")

    import asyncio

    from streamfe_clients.recording.recorder import Recorder
    from streamfe_clients.recording.takes import Folder

    recorder = Recorder(url, token, Folder(output, round(max_mb * 1e6)))

    async def until_stopped() -> None:
        work = asyncio.create_task(recorder.every() if name is None else recorder.one(name))

        def stop() -> None:
            work.get_loop().call_soon_threadsafe(work.cancel)

        with stop_on_signal(stop), suppress(asyncio.CancelledError):
            await work

    asyncio.run(until_stopped())
    if not recorder.takes:
        say("no audio was recorded")
