"""`streamfe transcribe`: the words of a file, the microphone or a stream, as text or captions."""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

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
    ReferenceChannel,
    Settings,
    Track,
    check_not_the_input,
    parse_settings,
    reading_from,
    with_echo_cancelled,
)
from streamfe_clients.cli.recognition import Language, RecognizerName, WhisperModel
from streamfe_clients.cli.signals import stop_on_signal
from streamfe_clients.cli.startup import collect_at_exit, without_garbage_collection

if TYPE_CHECKING:
    from streamfe.config import Config
    from streamfe.frames import Frames
    from streamfe_clients.recognizers import Transcriber, Utterance
    from streamfe_clients.recognizers.backlog import Backlog
    from streamfe_clients.recognizers.choice import Choice
    from streamfe_clients.recognizers.transcripts import Transcript

_LOCAL = "ws://127.0.0.1:8000"
_BLOCK_S = 0.1
_LEAST_STALL_S = 0.3  # a microphone's blocks come more often than this


def transcribe(
    context: typer.Context,
    source: Annotated[
        str | None, typer.Argument(metavar="INPUT", help="An audio file, or - for stdin.")
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="OUT", help="A .txt, .jsonl, .srt or .vtt file."),
    ] = None,
    format: Annotated[
        str | None, typer.Option(help="text, jsonl, srt or vtt, if OUT does not say.")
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
    recognizer: RecognizerName = None,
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
    reference_channel: ReferenceChannel = None,
    track: Track = None,
    sample_rate: RawRate = None,
    encoding: RawEncoding = "s16le",
    channels: RawChannels = 1,
) -> None:
    """Write down what is said: an utterance to a line, words with their times, or captions."""
    if [source is not None, mic, name is not None, every].count(True) != 1:
        raise OptionError(
            "give one of an audio file (or - for stdin), --mic, or --name or --all with --url"
        )
    chosen = (preset, settings or None, channel, reference_channel, track)
    if (name is not None or every) and any(flag is not None for flag in chosen):
        raise OptionError("a published stream has its own preset, options and channel")
    reading = reading_from(context)
    output = None if output == Path("-") else output
    check_not_the_input(output, source)

    collect_at_exit()
    with without_garbage_collection():
        from streamfe.presets import resolve
        from streamfe_clients.client import BlockingStream
        from streamfe_clients.following import subscription_to
        from streamfe_clients.reading import frames_of
        from streamfe_clients.recognizers.backlog import Backlog
        from streamfe_clients.recognizers.choice import Choice
        from streamfe_clients.recognizers.following import config_of, frames_among
        from streamfe_clients.recognizers.transcripts import CAPTIONS, Transcript, choose_format
        from streamfe_clients.sources import open_file, open_microphone

    format = choose_format(format, output)
    transcript = Transcript(format, times=times)
    choice = Choice(recognizer, lm, dictionary, whisper_model, language)
    if choice.own_class and format != "text" and not hasattr(choice.own_class, "words"):
        say(f"{recognizer} has no method words(), so the times of its words are estimated")
    if every:
        if format in CAPTIONS:
            raise OptionError("captions are for one stream: with --all, use text or jsonl")
        return _transcribe_all(url or _LOCAL, token, choice, transcript, output)
    with ExitStack() as stack:
        if name is not None:
            followed = subscription_to(url or _LOCAL, name, token, from_start=True)
            subscription = stack.enter_context(followed)
            backlog = Backlog(frames_among(subscription, live=True))  # read while the model loads
            config = config_of(subscription.ready)
            if config.detector == "energy":
                say("this stream takes any sound for speech: publish it with detector=learned-2")
            transcriber = _transcriber(choice, config)
            write = stack.enter_context(_opened(output, transcript, live=True))
            stack.enter_context(stop_on_signal(threading.Thread(target=subscription.close).start))
            say(f"following {name}; Ctrl-C stops")
            return _follow(backlog, transcriber, write)

        given = with_echo_cancelled(parse_settings(settings), reference_channel)
        preset, options = choice.front_end(preset, given)
        config = resolve(preset, options)
        audio = stack.enter_context(
            open_microphone(reading, device, duration)
            if source is None
            else open_file(reading, source, _BLOCK_S)
        )
        transcriber = _transcriber(choice, config)
        items: Iterable[Frames | None]
        if url:
            blocks, layout = audio.for_a_server()
            arguments = {"token": token, "live": mic, "preset": preset, **layout, **options}
            client = BlockingStream(url, audio.sample_rate, encoding="f32le", **arguments)
            items = frames_among(stack.enter_context(client).process(blocks), live=False)
        else:
            with without_garbage_collection():
                from streamfe.frontend import FrontEnd

            items = frames_of(audio.blocks, FrontEnd(config, audio.sample_rate))
        write = stack.enter_context(_opened(output, transcript, live=audio.is_live))
        if mic:
            stack.enter_context(stop_on_signal(audio.stop))
            say(f"listening to {audio.name}; Ctrl-C stops")
        # A file's words must not depend on how fast it is read, so only a microphone can stall.
        stall_s = max(config.pause_ms / 1000, _LEAST_STALL_S) if mic else None
        rows = audio.seconds * config.frame_rate if output and audio.seconds else None
        return _follow(Backlog(items, stall_s), transcriber, write, rows)


@without_garbage_collection()
def _transcriber(choice: "Choice", config: "Config") -> "Transcriber":
    from streamfe_clients.recognizers import Transcriber

    return Transcriber(choice.recognizer(config), config)


@contextmanager
def _opened(
    output: Path | None, transcript: "Transcript", *, live: bool
) -> Iterator[Callable[..., None]]:
    """A function that takes `Transcript.entry`'s arguments, and writes at once.

    A `live` transcript grows in place, for players to follow. A file's appears when it is whole.
    """
    from streamfe.formats.atomic import atomic_write, growing_file

    count = 0
    with ExitStack() as stack:
        file = (
            stack.enter_context((growing_file if live else atomic_write)(output))
            if output
            else None
        )

        def put(text: str) -> None:
            if file:
                file.write(text.encode())
            else:
                sys.stdout.write(text)
            (file or sys.stdout).flush()

        def write(said: "Utterance", name: str | None = None) -> None:
            nonlocal count
            count += 1
            put(transcript.entry(said, name))

        put(transcript.opening)
        yield write
    if output:
        say(f"wrote {count} utterance{'s' * (count != 1)} to {output}")
    elif not count:
        say("no words were heard")


def _transcribe_all(
    url: str, token: str | None, choice: "Choice", transcript: "Transcript", output: Path | None
) -> None:
    from streamfe_clients.recognizers import sphinx, whisper
    from streamfe_clients.recognizers.following import EveryStream

    # Loaded now, so that a mistake shows at once and the first call is not kept waiting.
    if choice.name == "whisper":
        whisper.load(choice.whisper_model or whisper.DEFAULT_MODEL)
    elif choice.name == "pocketsphinx" or choice.language_model or choice.dictionary:
        sphinx.new_decoder(choice.language_model, choice.dictionary)
    with (
        EveryStream(url, token, choice.recognizer) as streams,
        _opened(output, transcript, live=True) as write,
        stop_on_signal(threading.Thread(target=streams.stop).start),
    ):
        say("following every stream; Ctrl-C stops")
        for name, said in streams:
            write(said, name)


def _follow(
    backlog: "Backlog",
    transcriber: "Transcriber",
    write: Callable[["Utterance"], None],
    rows: float | None = None,
) -> None:
    """Write each utterance as it ends. A terminal shows the words so far, or how far of `rows`."""
    from rich.live import Live
    from rich.text import Text

    live = Live(Text(), console=console, transient=True, auto_refresh=False, redirect_stdout=False)

    shown = ""

    def show(status: str) -> None:
        nonlocal shown
        if shown != (shown := status):
            live.update(Text(printable(status)[1 - console.width :], style="dim"), refresh=True)

    def write_all(utterances: Iterable["Utterance"]) -> None:
        for said in utterances:
            show("")
            write(said)

    with ExitStack() as stack:
        if console.is_terminal:
            stack.enter_context(live)
        try:
            for frames in backlog:
                write_all(transcriber.finish() if frames is None else transcriber.push(frames))
                if console.is_terminal and rows and frames:
                    show(f"transcribing: {frames.start / rows:.0%}")
                elif console.is_terminal and backlog.is_empty():
                    show(transcriber.partial())
        except Exception:
            write_all(transcriber.finish())  # what was heard before a fault still counts
            raise
        write_all(transcriber.finish())
    if count := transcriber.wordless:
        say(f"{count} sound{'s' * (count > 1)} that might have been speech gave no words")
