"""`streamfe transcribe`: a recogniser on the features of a file, the microphone or a stream."""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from enum import StrEnum
from queue import Queue
from typing import TYPE_CHECKING, Annotated, Any

import typer

from streamfe.errors import OptionError
from streamfe_clients.cli.console import console, printable, say
from streamfe_clients.cli.options import (
    Device,
    Dictionary,
    Duration,
    LanguageModel,
    Mic,
    Settings,
    check_microphone_flags,
    parse_settings,
)
from streamfe_clients.cli.signals import stop_on_signal

if TYPE_CHECKING:
    from streamfe.config import Config
    from streamfe.frames import Frames
    from streamfe_clients.recognizers import Recognizer, Utterance

_BACKLOG = 6000  # blocks that wait while a recogniser thinks: a minute or more of live audio


class Engine(StrEnum):
    pocketsphinx = "pocketsphinx"
    whisper = "whisper"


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
        Engine | None, typer.Option(help="By default the one that fits the features.")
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
    whisper_model: Annotated[
        str | None, typer.Option(help="A Hugging Face name or a folder; openai/whisper-base.")
    ] = None,
    language: Annotated[
        str | None, typer.Option(help="For Whisper, such as en. By default it guesses.")
    ] = None,
) -> None:
    """Print what is said, one utterance to a line."""
    if [source is not None, mic, name is not None].count(True) != 1:
        raise OptionError("give one of an audio file (or - for stdin), --mic, or --name with --url")
    check_microphone_flags(mic, device, duration)
    if name is not None and (preset or settings):
        raise OptionError("a published stream has its own preset and options")

    from streamfe.audio.files import open_audio
    from streamfe.presets import resolve
    from streamfe_clients.client import BlockingStream, BlockingSubscription
    from streamfe_clients.microphone import Block, Microphone

    def recognizer_for(config: "Config") -> "Recognizer":
        from streamfe_clients.recognizers import sphinx, whisper

        if recognizer is Engine.whisper or (not recognizer and config.log == "whisper"):
            if lm or dictionary:
                raise OptionError("--lm and --dict are for PocketSphinx")
            return whisper.Whisper(config, whisper_model or whisper.DEFAULT_MODEL, language)
        if whisper_model or language:
            raise OptionError("--whisper-model and --language go with --recognizer whisper")
        return sphinx.PocketSphinx(config, lm, dictionary)

    with ExitStack() as stack:
        if name is not None:
            client: Any = BlockingSubscription(url or "ws://127.0.0.1:8000", name, token=token)
            stack.enter_context(client)
            frames = _Backlog(_frames_among(client))  # read from now on, while the model loads
            engine = recognizer_for(resolve("robust", client.ready["config"]))
            say(f"following {name}; Ctrl-C stops")
            stack.enter_context(stop_on_signal(threading.Thread(target=client.close).start))
            return _print(frames, engine, times)

        preset = preset or ("whisper" if recognizer is Engine.whisper else "robust")
        options: dict[str, Any] = parse_settings(settings)
        config = resolve(preset, options)
        if source is None:
            microphone = stack.enter_context(Microphone(device))
            rate, blocks = microphone.sample_rate, microphone.blocks(duration)
        else:
            from streamfe.audio.samples import to_mono

            audio = stack.enter_context(open_audio(sys.stdin.buffer if source == "-" else source))
            rate = audio.sample_rate
            blocks = (Block(to_mono(samples)) for samples in audio.blocks(rate // 10))
        engine = recognizer_for(config)
        if url:
            client = BlockingStream(
                url, rate, encoding="f32le", token=token, live=mic, preset=preset, **options
            )
            items = _frames_among(stack.enter_context(client).process(blocks))
        else:
            items = _frames_of(blocks, config, rate)
        if mic:
            say(f"listening to {microphone.name}; Ctrl-C stops")
            stack.enter_context(stop_on_signal(microphone.stop))
        return _print(_Backlog(items), engine, times)


def _frames_of(blocks: Iterable[Any], config: "Config", rate: int) -> Iterator["Frames"]:
    from streamfe.frontend import FrontEnd

    front_end = FrontEnd(config, rate)  # compiled before the first block is asked for

    def run() -> Iterator["Frames"]:
        for block in blocks:
            if block.lost:
                front_end.mark_gap()
            yield front_end.push(block.samples)
        yield front_end.flush()

    return run()


def _frames_among(items: Iterable[Any]) -> Iterator["Frames"]:
    from streamfe.frames import Frames

    for item in items:
        if isinstance(item, Frames):
            yield item
        elif item.type in ("gap", "warning", "reconnecting", "source"):
            say(str(item.fields.get("message", item.type)))


class _Backlog:
    """Reads frames on a thread of its own, so that a slow recogniser loses no live audio."""

    def __init__(self, frames: Iterable["Frames"]) -> None:
        self._queue: Queue[Frames | Exception | None] = Queue(_BACKLOG)
        self.is_empty: Callable[[], bool] = self._queue.empty
        threading.Thread(target=self._read, args=[frames], daemon=True).start()

    def _read(self, frames: Iterable["Frames"]) -> None:
        try:
            for item in frames:
                self._queue.put(item)
            self._queue.put(None)
        except Exception as error:
            self._queue.put(error)

    def __iter__(self) -> Iterator["Frames"]:
        while (item := self._queue.get()) is not None:
            if isinstance(item, Exception):
                raise item
            yield item


def _print(backlog: _Backlog, recognizer: "Recognizer", times: bool) -> None:
    from rich.live import Live
    from rich.text import Text

    from streamfe_clients.recognizers import Transcriber

    transcriber = Transcriber(recognizer)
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
                write(transcriber.push(frames))
                if console.is_terminal and backlog.is_empty():
                    show(transcriber.partial())
        except Exception:
            write(transcriber.finish())  # what was heard before a fault still counts
            raise
        write(transcriber.finish())
