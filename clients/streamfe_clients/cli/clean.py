"""`streamfe clean`: audio in, and the same without its echo and noise out."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streamfe.errors import AudioError, OptionError
from streamfe_clients.cli.console import complain, progress, say
from streamfe_clients.cli.options import (
    Channel,
    Device,
    Duration,
    Jobs,
    Mic,
    RawChannels,
    RawEncoding,
    RawRate,
    ReferenceChannel,
    Track,
    parse_settings,
    reading_from,
    with_echo_cancelled,
)
from streamfe_clients.cli.signals import end_stdin, stop_on_signal
from streamfe_clients.cli.startup import without_garbage_collection

if TYPE_CHECKING:
    from streamfe.config import Config
    from streamfe_clients.cleaning.run import Cleaned, Cleaning
    from streamfe_clients.extraction.inputs import Recording
    from streamfe_clients.reading import Reading

_BLOCK_S = 1  # a pipe's blocks come sooner, as its audio arrives


def clean(
    context: typer.Context,
    output: Annotated[
        str,
        typer.Option(
            "--output",
            "-o",
            metavar="OUT",
            help="A file (.wav .flac .raw), a folder, or - for stdout. It is mono, at 16 kHz.",
        ),
    ],
    inputs: Annotated[
        list[str] | None,
        typer.Argument(metavar="INPUT", help="Files, folders, a Kaldi wav.scp, or - for stdin."),
    ] = None,
    reference: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="What the loudspeaker played: cancel its echo."),
    ] = None,
    reference_channel: ReferenceChannel = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="Such as denoise=none, for echo alone."),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(help="Draw it before and after: a .png, .svg or .pdf; a folder for several."),
    ] = None,
    format: Annotated[
        str | None, typer.Option(help="wav, flac or raw, in a folder or on stdout. Default: wav.")
    ] = None,
    channel: Channel = None,
    track: Track = None,
    jobs: Jobs = None,
    mic: Mic = False,
    device: Device = None,
    duration: Duration = None,
    sample_rate: RawRate = None,
    encoding: RawEncoding = "s16le",
    channels: RawChannels = 1,
) -> None:
    """Take noise and reverberation out of audio, and echo too if there is a reference."""
    if mic == bool(inputs):
        raise OptionError("give either some input (files, folders, a wav.scp or -) or --mic")
    if reference and reference_channel is not None:
        raise OptionError("give either --reference or --reference-channel")
    reading = reading_from(context)
    config = _config(parse_settings(settings), reference or reference_channel)

    with without_garbage_collection():
        from streamfe_clients.cleaning.chain import Chain
        from streamfe_clients.cleaning.output import AudioOutput
        from streamfe_clients.cleaning.run import Cleaning
        from streamfe_clients.extraction.inputs import find_recordings, holds_many, summary_of
        from streamfe_clients.extraction.plot import check_plot

        inputs = inputs or []
        many = len(inputs) > 1 or any(map(holds_many, inputs))
        if reference and (many or mic):
            raise OptionError("--reference goes with one file or stdin: use --reference-channel")
        if plot:
            check_plot(plot, many=many)
        cleaning = Cleaning(config, AudioOutput(output, format, many=many), plot, many)
        left_out: list[Path] = []
        recordings = find_recordings(inputs, raw=reading.raw is not None, left_out=left_out)
        cleaning.output.check(recordings, reference)
        Chain(config)  # a bad model is the run's fault, and not each file's

    if mic:
        done = [_clean_microphone(cleaning, reading, device, duration)]
    else:
        done = _clean_all(cleaning, recordings, reading, reference, jobs)
    if done:
        say(_summary(done, len(recordings) if many else None) + summary_of(left_out))
    if done and done[0].failure:
        raise done[0].failure
    if len(done) < len(recordings):
        raise typer.Exit(1)


def _config(given: dict[str, str], reference: object) -> "Config":
    from streamfe.cleaning.options import CleaningOptions
    from streamfe.presets import resolve

    for name in given.keys() - CleaningOptions.model_fields.keys():
        known = ", ".join(CleaningOptions.model_fields)
        raise OptionError(f"{name!r} is no option of clean: --set takes {known}")
    config = resolve("voice", with_echo_cancelled({"denoise": "learned", **given}, reference))
    if config.echo == "cancel" and reference is None:
        raise OptionError("echo=cancel needs what was played: --reference or --reference-channel")
    return config


def _clean_microphone(
    cleaning: "Cleaning", reading: "Reading", device: str | None, duration: float | None
) -> "Cleaned":
    from streamfe_clients.cleaning.chain import Chain
    from streamfe_clients.sources import open_microphone

    with open_microphone(reading, device, duration) as audio:
        Chain(cleaning.config, audio.sample_rate)  # its rate may need a resampler compiled
        with stop_on_signal(audio.stop):
            say(f"listening to {audio.name}; Ctrl-C stops and saves")
            return cleaning.run("mic", audio, lambda _: None)


def _clean_all(
    cleaning: "Cleaning",
    recordings: list["Recording"],
    reading: "Reading",
    reference: Path | None,
    jobs: int | None,
) -> list["Cleaned"]:
    """Those that went well. The others are named as they fail."""
    from streamfe_clients.extraction.threads import in_order

    def attempt(recording: "Recording") -> "Cleaned | AudioError":
        try:
            return _clean_one(cleaning, recording, reading, reference, advance)
        except AudioError as error:
            return error

    def advance(share: float) -> None:
        bars.advance(task, share)

    done = []
    with progress() as bars, closing(in_order(attempt, recordings, jobs, cleaning.stopping)) as ran:
        is_pipe = not isinstance(recordings[0].source, Path | AudioError) if recordings else False
        task = bars.add_task("cleaning", total=None if is_pipe else len(recordings))
        for count, (recording, outcome) in enumerate(zip(recordings, ran, strict=True), 1):
            if isinstance(outcome, AudioError):
                complain(f"{recording.key}: {outcome}" if cleaning.many else str(outcome))
            else:
                done.append(outcome)
            bars.update(task, completed=max(count, bars.tasks[0].completed))
    return done


def _clean_one(
    cleaning: "Cleaning",
    recording: "Recording",
    reading: "Reading",
    reference: Path | None,
    advance: Callable[[float], None],
) -> "Cleaned":
    from streamfe_clients.cleaning.reference import with_reference
    from streamfe_clients.reading import Reading
    from streamfe_clients.sources import open_file

    if isinstance(source := recording.source, AudioError):
        raise source
    with ExitStack() as stack:
        if not isinstance(source, Path):
            stack.enter_context(stop_on_signal(end_stdin))
        audio = stack.enter_context(
            open_file(reading, source if isinstance(source, Path) else "-", _BLOCK_S)
        )
        if reference:
            played = open_file(Reading(raw=reading.raw), reference, _BLOCK_S)
            audio = with_reference(audio, stack.enter_context(played))
        return cleaning.run(recording.key, audio, advance)


def _summary(done: list["Cleaned"], of_many: int | None) -> str:
    seconds = f"cleaned {sum(each.seconds for each in done):.1f} s"
    if of_many is None:
        return "; ".join(filter(None, (seconds, done[0].echo)))
    without = sum(each.found_no_echo for each in done)
    echoes = f"; no echo was found in {without}" if without else ""
    return f"{seconds} in {len(done)} of {of_many} recordings{echoes}"
