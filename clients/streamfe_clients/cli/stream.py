"""`streamfe stream`: a file, stdin or the microphone through a server."""

import math
import ssl
import threading
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any
from urllib.parse import urlencode

import typer

from streamfe.errors import OptionError, StreamfeError
from streamfe_clients.cli.console import printable, say
from streamfe_clients.cli.options import (
    Channel,
    Device,
    Duration,
    Mic,
    Preset,
    RawChannels,
    RawEncoding,
    RawRate,
    ReferenceChannel,
    Settings,
    Track,
    check_not_the_input,
    parse_settings,
    reading_from,
    with_echo_cancelled,
)
from streamfe_clients.cli.signals import stop_on_signal

if TYPE_CHECKING:
    from streamfe_clients.client import Item

_LIVE_BLOCK_S = 0.02
_FLAGS = {"token", "preset", "name", "sample_rate", "encoding", "channels", "channel"}
_FLAGS |= {"reference_channel"}


def stream(
    context: typer.Context,
    source: Annotated[
        str | None, typer.Argument(metavar="INPUT", help="An audio file, or - for stdin.")
    ] = None,
    url: Annotated[str, typer.Option(envvar="STREAMFE_URL")] = "ws://127.0.0.1:8000",
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="OUT", help="Save the features. Else show events."),
    ] = None,
    save_audio: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Save the audio that comes back: .wav, .flac or .raw."),
    ] = None,
    preset: Preset = "robust",
    settings: Settings = None,
    name: Annotated[str | None, typer.Option(help="Publish the stream under this name.")] = None,
    realtime: Annotated[
        bool, typer.Option("--realtime", help="Send a file at the pace of live audio.")
    ] = False,
    channel: Channel = None,
    reference_channel: ReferenceChannel = None,
    track: Track = None,
    mic: Mic = False,
    device: Device = None,
    duration: Duration = None,
    token: Annotated[str | None, typer.Option(envvar="STREAMFE_TOKEN")] = None,
    ca_file: Annotated[Path | None, typer.Option(help="Trust this PEM certificate.")] = None,
    retry: Annotated[
        float | None,
        typer.Option(min=0, metavar="SECONDS", help="Reconnect for so long: 60; --mic, for ever."),
    ] = None,
    sample_rate: RawRate = None,
    encoding: RawEncoding = "s16le",
    channels: RawChannels = 1,
) -> None:
    """Send a file, stdin or the microphone through a server."""
    if mic == (source is not None):
        raise OptionError("give either an audio file (or - for stdin) or --mic")
    reading = reading_from(context)

    from streamfe.formats import sounds
    from streamfe_clients.client import BlockingStream
    from streamfe_clients.sources import open_file, open_microphone

    if output and not save_audio and output.suffix[1:].lower() in sounds.FORMATS:
        output, save_audio = None, output
    for path in (output, save_audio):
        check_not_the_input(path, source)
    options = with_echo_cancelled(parse_settings(settings), reference_channel)
    if save_audio:
        sounds.format_of(save_audio)
        options["audio"] = "true"
    arguments: dict[str, Any] = {
        "preset": preset,
        "name": name,
        "token": token,
        "tls": _trusting(ca_file) if ca_file else None,
        "live": mic,
        "retry_seconds": retry if retry is not None else math.inf if mic else 60,
    }
    if options:
        url += ("&" if "?" in url else "?") + _as_query(options)
    with (
        open_microphone(reading, device, duration)
        if source is None
        else open_file(reading, source, _LIVE_BLOCK_S if realtime else 1, realtime=realtime)
    ) as audio:
        blocks, layout = audio.for_a_server()
        with BlockingStream(
            url, audio.sample_rate, encoding="f32le", **arguments | layout
        ) as client:
            finish = audio.stop if mic else threading.Thread(target=client.end).start
            with stop_on_signal(finish if audio.is_live else _interrupt):
                if mic:
                    say(f"streaming {audio.name}; Ctrl-C stops")
                items = client.process(blocks)
                _receive(items, client.ready, output, save_audio, is_live=audio.is_live)


def _as_query(options: dict[str, str]) -> str:
    for flag in options.keys() & _FLAGS:
        raise OptionError(f"{flag} is no option of a preset: use --{flag.replace('_', '-')}")
    return urlencode(options, errors="replace")


def _trusting(certificate: Path) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=certificate)
    except OSError as error:
        raise OptionError(f"{certificate} is not a PEM certificate ({error.strerror})") from None


def _interrupt() -> None:
    raise KeyboardInterrupt


def _receive(
    items: Iterator["Item"],
    ready: dict[str, Any],
    output: Path | None,
    save_audio: Path | None,
    *,
    is_live: bool,
) -> None:
    """What a microphone or a pipe gave cannot be had again, so it is saved whatever happens."""
    from streamfe.config import Config
    from streamfe.formats import open_writer, sounds
    from streamfe.formats.atomic import OutputError, atomic_write
    from streamfe.frames import Event, Frames
    from streamfe_clients.following import tell

    config = Config.model_construct(**ready["config"])  # the server's may be newer
    rows, samples, failure = 0, 0, None
    with ExitStack() as stack:
        if output:
            writer = stack.enter_context(open_writer(output, config))
        if save_audio:
            file, format = (
                stack.enter_context(atomic_write(save_audio)),
                sounds.format_of(save_audio),
            )
            write_audio = stack.enter_context(
                sounds.sound_writer(file, format, config.analysis_rate)
            )
        try:
            for item in items:
                if isinstance(item, Frames):
                    rows += len(item)
                    if output:
                        writer.write(item.features)
                    if save_audio and item.audio is not None:
                        samples += len(item.audio)
                        write_audio(item.audio)
                elif not isinstance(item, Event):
                    tell(item)
                elif not (output or save_audio):
                    words = f"{item.frame / ready['frame_rate']:.2f}\t{item.type}"
                    print(f"{words}\t{printable(item.environment or '')}".rstrip(), flush=True)
        except (StreamfeError, KeyboardInterrupt) as error:
            if isinstance(error, OutputError) or not (is_live and rows):
                raise
            failure = error
        if output and not rows:
            import numpy as np

            writer.write(np.empty((0, ready["dim"]), np.float32))
    say(f"{'wrote' if output else 'received'} {rows} frames")
    if save_audio:
        say(f"wrote {samples / config.analysis_rate:.1f} s of audio to {save_audio}")
    if failure:
        raise failure
