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
    from streamfe_clients.recognizers.choice import Choice

_LOCAL = "ws://127.0.0.1:8000"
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
    every: Annotated[
        bool, typer.Option("--all", help="Follow every published stream, from its first frame.")
    ] = False,
    token: Annotated[str | None, typer.Option(envvar="STREAMFE_TOKEN")] = None,
    recognizer: Annotated[
        RecognizerName | None, typer.Option(help="By default the one that fits the features.")
    ] = None,
    preset: Annotated[
        str | None,
        typer.Option(
            "--preset", "-p", help="By default neural-2, or whisper for Whisper, each with WPE."
        ),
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
    if [source is not None, mic, name is not None, every].count(True) != 1:
        raise OptionError(
            "give one of an audio file (or - for stdin), --mic, or --name or --all with --url"
        )
    check_microphone_flags(mic, device, duration)
    if (name is not None or every) and (preset or settings or channel is not None):
        raise OptionError("a published stream has its own preset, options and channel")

    from streamfe.audio.files import PcmLayout, open_audio
    from streamfe.presets import resolve
    from streamfe_clients.client import BlockingStream, BlockingSubscription
    from streamfe_clients.microphone import Block, Microphone, frames_of
    from streamfe_clients.recognizers import Transcriber
    from streamfe_clients.recognizers.choice import Choice
    from streamfe_clients.recognizers.following import config_of, frames_among

    choice = Choice(recognizer, lm, dictionary, whisper_model, language)
    if every:
        return _transcribe_all(url or _LOCAL, token, choice, times)
    with ExitStack() as stack:
        if name is not None:
            client: Any = BlockingSubscription(url or _LOCAL, name, token=token)
            stack.enter_context(client)
            backlog = _Backlog(frames_among(client, say, live=True))  # read while the model loads
            config = config_of(client.ready)
            if config.detector == "energy":
                say("this stream takes any sound for speech: publish it with detector=learned")
            transcriber = Transcriber(choice.recognizer(config), config)
            say(f"following {name}; Ctrl-C stops")
            stack.enter_context(stop_on_signal(threading.Thread(target=client.close).start))
            return _print(backlog, transcriber, times)

        preset, options = choice.front_end(preset, parse_settings(settings))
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
            items = frames_among(stack.enter_context(client).process(blocks), say, live=False)
        else:
            from streamfe.frontend import FrontEnd

            items = frames_of(blocks, FrontEnd(config, rate))
        if mic:
            say(f"listening to {microphone.name}; Ctrl-C stops")
            stack.enter_context(stop_on_signal(microphone.stop))
        # A file's words must not depend on how fast it is read, so only a microphone can stall.
        stall_s = max(config.pause_ms / 1000, _LEAST_STALL_S) if mic else None
        return _print(_Backlog(items, stall_s), transcriber, times)


def _transcribe_all(url: str, token: str | None, choice: "Choice", times: bool) -> None:
    from streamfe_clients.recognizers import sphinx, whisper
    from streamfe_clients.recognizers.following import EveryStream

    # Loaded now, so that a mistake shows at once and the first call is not kept waiting.
    if choice.name == "whisper":
        whisper.load(choice.whisper_model or whisper.DEFAULT_MODEL)
    elif choice.name or choice.language_model or choice.dictionary:
        sphinx.new_decoder(choice.language_model, choice.dictionary)
    with (
        EveryStream(url, token, choice.recognizer, say) as streams,
        stop_on_signal(threading.Thread(target=streams.stop).start),
    ):
        say("following every stream; Ctrl-C stops")
        for name, said in streams:
            print(f"{printable(name)}\t{_line(said, times)}", flush=True)


def _line(said: "Utterance", times: bool) -> str:
    span = f"{said.start_s:.2f}\t{said.end_s:.2f}\t" if times else ""
    return span + printable(" ".join(said.text.split()))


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
            print(_line(said, times), flush=True)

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
