"""`streamfe stream`: a file, stdin or the microphone through a server."""

import math
import ssl
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, BinaryIO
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
    Settings,
    check_microphone_flags,
    parse_settings,
)
from streamfe_clients.cli.signals import stop_on_signal

if TYPE_CHECKING:
    from streamfe.audio.files import AudioFile
    from streamfe_clients.client import Item

_LIVE_BLOCK_S = 0.02
_FLAGS = {"token", "preset", "name", "sample_rate", "encoding", "channels", "channel"}


def stream(
    source: Annotated[
        str | None, typer.Argument(metavar="INPUT", help="An audio file, or - for stdin.")
    ] = None,
    url: Annotated[str, typer.Option(envvar="STREAMFE_URL")] = "ws://127.0.0.1:8000",
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="OUT", help="Save the features. Else show events."),
    ] = None,
    preset: Preset = "robust",
    settings: Settings = None,
    name: Annotated[str | None, typer.Option(help="Publish the stream under this name.")] = None,
    realtime: Annotated[
        bool, typer.Option("--realtime", help="Send a file at the pace of live audio.")
    ] = False,
    channel: Channel = None,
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
    check_microphone_flags(mic, device, duration)
    if output and source and output.resolve() == Path(source).resolve():
        raise OptionError(f"{output} is the input: choose another output")

    from streamfe.audio.files import PcmLayout, open_audio
    from streamfe_clients.client import BlockingStream
    from streamfe_clients.microphone import Microphone

    arguments: dict[str, Any] = {
        "preset": preset,
        "name": name,
        "token": token,
        "tls": _trusting(ca_file) if ca_file else None,
        "live": mic,
        "retry_seconds": retry if retry is not None else math.inf if mic else 60,
    }
    if options := parse_settings(settings):
        url += ("&" if "?" in url else "?") + _as_query(options)
    blocks: Iterable[Any]
    with ExitStack() as stack:
        if source is None:
            microphone = stack.enter_context(Microphone(device, channel=channel))
            rate, blocks = microphone.sample_rate, microphone.blocks(duration)
        else:
            raw = PcmLayout(sample_rate, encoding, channels) if sample_rate else None
            file = _stdin() if source == "-" else source
            audio = stack.enter_context(open_audio(file, channel, raw=raw))
            rate = audio.sample_rate
            arguments["channels"] = audio.channels if channel is None else 1
            blocks = _read(audio, realtime)
        client = stack.enter_context(BlockingStream(url, rate, encoding="f32le", **arguments))
        if mic:
            say(f"streaming {microphone.name}; Ctrl-C stops")
        # What a microphone or a pipe gave cannot be had again, so it is saved whatever happens.
        captured = source in (None, "-")
        finish = microphone.stop if mic else threading.Thread(target=client.end).start
        with stop_on_signal(finish if captured else _interrupt):
            _receive(client.process(blocks), client.ready, output, keep_on_failure=captured)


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


def _stdin() -> BinaryIO:
    # Not sys.stdin, which Python cannot close at exit while the sending thread waits on it.
    return open(sys.stdin.fileno(), "rb", closefd=False)


def _read(audio: "AudioFile", realtime: bool) -> Iterator[Any]:
    due = time.monotonic()
    for block in audio.blocks(round(audio.sample_rate * (_LIVE_BLOCK_S if realtime else 1))):
        due += len(block) / audio.sample_rate
        if realtime:
            time.sleep(max(0, due - time.monotonic()))
        yield block


def _receive(
    items: Iterator["Item"], ready: dict[str, Any], output: Path | None, *, keep_on_failure: bool
) -> None:
    from streamfe.config import Config
    from streamfe.formats import open_writer
    from streamfe.formats.atomic import OutputError
    from streamfe.frames import Event, Frames

    rows, failure = 0, None
    with ExitStack() as stack:
        if output:
            config = Config.model_construct(**ready["config"])  # the server's may be newer
            writer = stack.enter_context(open_writer(output, config))
        try:
            for item in items:
                if isinstance(item, Frames):
                    rows += len(item)
                    if output:
                        writer.write(item.features)
                elif isinstance(item, Event):
                    if not output:
                        words = f"{item.frame / ready['frame_rate']:.2f}\t{item.type}"
                        print(f"{words}\t{printable(item.environment or '')}".rstrip(), flush=True)
                elif news := _news(item.type, item.fields):
                    say(news)
        except (StreamfeError, KeyboardInterrupt) as error:
            if isinstance(error, OutputError) or not (keep_on_failure and rows):
                raise
            failure = error
        if output and not rows:
            import numpy as np

            writer.write(np.empty((0, ready["dim"]), np.float32))
    say(f"{'wrote' if output else 'received'} {rows} frames")
    if failure:
        raise failure


def _news(kind: str, fields: dict[str, Any]) -> str | None:
    return {
        "warning": f"warning: {fields.get('message')}",
        "gap": f"warning: audio was lost before frame {fields.get('frame')}",
        "draining": "the server is shutting down",
        "reconnecting": f"{fields.get('message')}; reconnecting",
        "reconnected": "reconnected",
    }.get(kind)
