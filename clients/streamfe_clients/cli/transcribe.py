"""`streamfe transcribe`: a recogniser on the features of a file, the microphone or a stream."""

import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from queue import Empty, Queue
from typing import TYPE_CHECKING, Annotated, Any

import typer

from streamfe.errors import OptionError
from streamfe_clients.cli.console import console, printable, say
from streamfe_clients.cli.options import (
    Channel,
    Device,
    Dictionary,
    Duration,
    LanguageModel,
    Mic,
    RawChannels,
    RawEncoding,
    RawRate,
    Settings,
    check_microphone_flags,
    parse_settings,
)
from streamfe_clients.cli.recognition import Language, RecognizerName, WhisperModel
from streamfe_clients.cli.signals import stop_on_signal

if TYPE_CHECKING:
    from streamfe.frames import Frames
    from streamfe_clients.recognizers import Transcriber, Utterance

_BACKLOG = 6000  # blocks that wait while a recogniser thinks: a minute or more of live audio
_LEAST_STALL_S = 0.3  # a microphone's blocks come more often than this


def transcribe(
    source: Annotated[
        str | None, typer.Argument(metavar="INPUT", help="An audio file, or - for stdin.")
    ] = None,
    mic: Mic = False,
    device: Device = None,
    duration: Duration = None,
    url: Annotated[
        str | None,
        typer.Option(help="A server: it makes the features of INPUT or --mic, or has --name."),
    ] = None,
    name: Annotated[
        str | None, typer.Option("--name", "--stream", help="Follow this published stream.")
    ] = None,
    token: Annotated[str | None, typer.Option(envvar="STREAMFE_TOKEN")] = None,
    recognizer: Annotated[
        RecognizerName | None, typer.Option(help="By default the one that fits the features.")
    ] = None,
    preset: Annotated[
        str | None,
        typer.Option("--preset", "-p", help="By default robust, or whisper for Whisper."),
    ] = None,
    settings: Settings = None,
    times: Annotated[
        bool, typer.Option("--times", help="Start each line with its seconds, from and to.")
    ] = False,
    lm: LanguageModel = None,
    dictionary: Dictionary = None,
    whisper_model: WhisperModel = None,
    language: Language = None,
    channel: Channel = None,
    sample_rate: RawRate = None,
    encoding: RawEncoding = "s16le",
    channels: RawChannels = 1,
) -> None:
    """Print what is said, one utterance to a line."""
    if [source is not None, mic, name is not None].count(True) != 1:
        raise OptionError("give one of an audio file (or - for stdin), --mic, or --name with --url")
    check_microphone_flags(mic, device, duration)
    if name is not None and (preset or settings or channel is not None):
        raise OptionError("a published stream has its own preset, options and channel")

    from streamfe.audio.files import PcmLayout, open_audio
    from streamfe.presets import resolve
    from streamfe_clients.client import BlockingStream, BlockingSubscription
    from streamfe_clients.microphone import Block, Microphone, frames_of
    from streamfe_clients.recognizers import Transcriber
    from streamfe_clients.recognizers.choice import Choice

    choice = Choice(recognizer, lm, dictionary, whisper_model, language)
    with ExitStack() as stack:
        if name is not None:
            client: Any = BlockingSubscription(url or "ws://127.0.0.1:8000", name, token=token)
            stack.enter_context(client)
            backlog = _Backlog(_frames_among(client, live=True))  # read while the model loads
            config = resolve("robust", client.ready["config"])
            if config.detector == "energy":
                say("this stream takes any sound for speech: publish it with detector=learned")
            transcriber = Transcriber(choice.recognizer(config), config)
            say(f"following {name}; Ctrl-C stops")
            stack.enter_context(stop_on_signal(threading.Thread(target=client.close).start))
            return _print(backlog, transcriber, times)

        preset = preset or choice.preset
        options = choice.options(preset, parse_settings(settings))
        config = resolve(preset, options)
        if source is None:
            microphone = stack.enter_context(Microphone(device, channel=channel))
            rate, blocks = microphone.sample_rate, microphone.blocks(duration)
        else:
            from streamfe.audio.samples import to_mono

            raw = PcmLayout(sample_rate, encoding, channels) if sample_rate else None
            file = sys.stdin.buffer if source == "-" else source
            audio = stack.enter_context(open_audio(file, channel, raw=raw))
            rate = audio.sample_rate
            blocks = (Block(to_mono(samples)) for samples in audio.blocks(rate // 10))
        transcriber = Transcriber(choice.recognizer(config), config)
        items: Iterable[Frames | None]
        if url:
            client = BlockingStream(
                url, rate, encoding="f32le", token=token, live=mic, preset=preset, **options
            )
            items = _frames_among(stack.enter_context(client).process(blocks), live=False)
        else:
            from streamfe.frontend import FrontEnd

            items = frames_of(blocks, FrontEnd(config, rate))
        if mic:
            say(f"listening to {microphone.name}; Ctrl-C stops")
            stack.enter_context(stop_on_signal(microphone.stop))
        # A file's words must not depend on how fast it is read, so only a microphone can stall.
        stall_s = max(config.pause_ms / 1000, _LEAST_STALL_S) if mic else None
        return _print(_Backlog(items, stall_s), transcriber, times)


def _frames_among(items: Iterable[Any], *, live: bool) -> Iterator["Frames | None"]:
    """With None where a `live` stream's utterance ends after its last frame, as in a stall."""
    from streamfe.frames import Event, Frames

    received = 0
    for item in items:
        if isinstance(item, Frames):
            received = item.start + len(item)
            yield item
        elif isinstance(item, Event):
            if live and item.type == "utterance_end" and item.frame == received:
                yield None
        elif item.type in ("gap", "warning", "reconnecting", "source"):
            say(str(item.fields.get("message", item.type)))


class _Backlog:
    """Reads frames on a thread of its own, so that a slow recogniser loses no live audio.

    None ends the open utterance. It also comes when there has been nothing for `stall_s`.
    """

    def __init__(self, frames: Iterable["Frames | None"], stall_s: float | None = None) -> None:
        self._queue: Queue[Frames | Exception | None] = Queue(_BACKLOG)
        self._stall_s = stall_s
        self.is_empty = self._queue.empty
        threading.Thread(target=self._read, args=[frames], daemon=True).start()

    def _read(self, frames: Iterable["Frames | None"]) -> None:
        try:
            for item in frames:
                self._queue.put(item)
            self._queue.put(StopIteration())
        except Exception as error:
            self._queue.put(error)

    def __iter__(self) -> Iterator["Frames | None"]:
        while True:
            try:
                item = self._queue.get(timeout=self._stall_s)
            except Empty:
                item = None
            if isinstance(item, StopIteration):
                return
            if isinstance(item, Exception):
                raise item
            yield item


def _print(backlog: _Backlog, transcriber: "Transcriber", times: bool) -> None:
    from rich.live import Live
    from rich.text import Text

    live = Live(Text(), console=console, transient=True, auto_refresh=False, redirect_stdout=False)

    def show(partial: str) -> None:
        live.update(Text(printable(partial)[1 - console.width :], style="dim"), refresh=True)

    def write(utterances: Iterable["Utterance"]) -> None:
        for said in utterances:
            show("")
            span = f"{said.start_s:.2f}\t{said.end_s:.2f}\t" if times else ""
            print(span + printable(" ".join(said.text.split())), flush=True)

    with ExitStack() as stack:
        if console.is_terminal:
            stack.enter_context(live)
        try:
            for frames in backlog:
                write(transcriber.finish() if frames is None else transcriber.push(frames))
                if console.is_terminal and backlog.is_empty():
                    show(transcriber.partial())
        except Exception:
            write(transcriber.finish())  # what was heard before a fault still counts
            raise
        write(transcriber.finish())
