"""`streamfe monitor`: watch the microphone live, in the browser or in the terminal."""

import math
import os
import sys
import threading
import webbrowser
from collections.abc import Iterator
from contextlib import ExitStack
from importlib.util import find_spec
from itertools import tee
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streamfe.errors import MissingExtraError, OptionError
from streamfe_clients.cli.console import say
from streamfe_clients.cli.options import (
    Channel,
    Device,
    Preset,
    ReferenceChannel,
    Settings,
    parse_settings,
    with_echo_cancelled,
)

if TYPE_CHECKING:
    from streamfe_clients.client import Item
    from streamfe_server.source import Source

_PAGE, _TERMINAL = "The web page", "The terminal view"


def monitor(
    device: Device = None,
    channel: Channel = None,
    reference_channel: ReferenceChannel = None,
    preset: Preset = "robust",
    settings: Settings = None,
    state: Annotated[
        Path | None, typer.Option(help="Keep the microphone's adaptation in this file.")
    ] = None,
    token: Annotated[
        str | None, typer.Option(help="The token that the page requires, or that --url does.")
    ] = None,
    host: Annotated[
        str | None, typer.Option(show_default="127.0.0.1", rich_help_panel=_PAGE)
    ] = None,
    port: Annotated[
        int | None, typer.Option(show_default="8000, or any free one", rich_help_panel=_PAGE)
    ] = None,
    browser: Annotated[bool, typer.Option(help="Open the page.", rich_help_panel=_PAGE)] = True,
    terminal: Annotated[
        bool, typer.Option("--terminal", help="Draw in this terminal.", rich_help_panel=_TERMINAL)
    ] = False,
    url: Annotated[
        str | None, typer.Option(help="Watch a stream on this server.", rich_help_panel=_TERMINAL)
    ] = None,
    name: Annotated[str, typer.Option(help="That stream.", rich_help_panel=_TERMINAL)] = "mic",
) -> None:
    """Watch the microphone live: its level, its spectrum, the features and the environment."""
    picks_channels = (channel, reference_channel) != (None, None)
    if url and (device or settings or state or preset != "robust" or picks_channels):
        raise OptionError(
            "with --url, the publisher chooses --device, --channel, --preset, --set and --state"
        )
    if name != "mic" and not url:
        raise OptionError("--name goes with --url")
    if terminal or url:
        if host or port is not None:
            raise OptionError("--host and --port are the web page's: watch a server with --url")
        _check_terminal()
    if url:
        _watch_remote(url, name, token or os.environ.get("STREAMFE_TOKEN"))
        return

    from streamfe.presets import resolve, with_best_detector
    from streamfe_clients.microphone import Microphone, MicrophoneError
    from streamfe_server.source import Source

    options = with_echo_cancelled(parse_settings(settings), reference_channel)
    # A state file opens only with the detector that wrote it, and `serve` may share the file.
    options = with_best_detector(preset, options, "learned" if state else "learned-2")
    resolve(preset, options)
    with ExitStack() as stack:
        try:
            microphone = stack.enter_context(
                Microphone(device, channel=channel, reference_channel=reference_channel)
            )
            source = Source(microphone, preset, options, state)
        except MicrophoneError as error:
            if device is not None or picks_channels:
                raise
            say(f"{str(error)[0].upper()}{str(error)[1:]}. Playing a synthesised sample instead.")
            source = None
        if terminal:
            from streamfe_clients.terminal.sample import Sample

            _watch_local(source or Source(Sample(), preset, options))
        else:
            _serve(source, host, port, token, browser)


def _serve(
    source: "Source | None", host: str | None, port: int | None, token: str | None, browser: bool
) -> None:
    from streamfe.protocol import ServiceError
    from streamfe_server import run
    from streamfe_server.settings import load_settings

    def announce(url: str) -> None:
        if source:
            say(f"Listening to {source.device.name!r}.")
        say(f"The monitor is at {url}/ (Ctrl-C stops it)")
        # Without a desktop, Python would start a text browser on top of these messages.
        desktop = sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys()
        if browser and desktop:
            threading.Thread(target=webbrowser.open, args=[url], daemon=True).start()

    quiet = {"log_level": "warning", "log_format": "text"}
    settings = load_settings(host=host, port=port, token=token, workers=1, drain_seconds=0, **quiet)
    try:
        run(settings, source, announce)
    except ServiceError as error:
        if error.code != "cannot_listen" or "port" in settings.model_fields_set:
            raise
        run(settings.model_copy(update={"port": 0}), source, announce)


def _check_terminal() -> None:
    if find_spec("textual") is None:
        raise MissingExtraError("The terminal view", "terminal")
    if not (sys.stdin.isatty() and sys.stderr.isatty()):
        raise OptionError("the terminal view needs a terminal: over SSH, use ssh -t")


def _watch_remote(url: str, name: str, token: str | None) -> None:
    from streamfe_clients.following import subscription_to
    from streamfe_clients.terminal.app import watch

    arguments = {"trace": True, "retry_seconds": math.inf}
    with subscription_to(url, name, token, from_start=False, **arguments) as stream:
        watch(name, stream.ready, stream, stream.close)


def _watch_local(source: "Source") -> None:
    """The same messages as a subscriber would get, without a server."""
    from streamfe import FrontEnd
    from streamfe.protocol import decode_text
    from streamfe_clients.client import Notice
    from streamfe_clients.microphone import frames_of
    from streamfe_clients.terminal.app import watch
    from streamfe_server.core.checkup import Checkup
    from streamfe_server.core.state import StateFile
    from streamfe_server.core.trace import Tracer

    device = source.device
    front_end = FrontEnd(source.preset, device.sample_rate, trace=True, **source.options)
    config = front_end.config.model_dump(mode="json")
    ready = {"preset": source.preset, "config": config, "frame_rate": front_end.frame_rate}
    ready |= {"environments": front_end.environments}
    tracer, checkup = Tracer(front_end.config), Checkup(front_end.sample_rate)

    state = StateFile(front_end, source.state)  # a bad file is refused before the view opens

    def items() -> Iterator["Item"]:
        try:
            news, audio = tee(device.blocks())
            for block, frames in zip(news, frames_of(audio, front_end), strict=False):
                if block.state:
                    yield Notice("source", {"state": block.state, "message": block.message})
                if block.lost:
                    yield Notice("gap", {"message": block.message})
                    checkup.meter.mark_gap()
                checkup.hear(block.samples)
                if frames:
                    yield Notice("trace", decode_text(tracer.message(front_end, frames, checkup)))
                    yield frames
                state.save_if_due()
        finally:
            state.save()

    watch(device.name, ready, items(), device.stop)
