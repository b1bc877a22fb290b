"""`streamfe extract`: audio from files, a pipe or the microphone to feature files."""

from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streamfe.errors import AudioError, OptionError, StreamfeError
from streamfe_clients.cli.console import complain, progress, say
from streamfe_clients.cli.options import (
    Channel,
    Device,
    Duration,
    Jobs,
    Mic,
    Preset,
    RawChannels,
    RawEncoding,
    RawRate,
    ReferenceChannel,
    Settings,
    Track,
    parse_settings,
    reading_from,
    with_echo_cancelled,
)
from streamfe_clients.cli.signals import INTERRUPTED, end_stdin, stop_on_signal
from streamfe_clients.cli.startup import without_garbage_collection

if TYPE_CHECKING:
    from streamfe_clients.extraction.run import Extraction


def extract(
    context: typer.Context,
    output: Annotated[
        str | None,
        typer.Option(
            "--output",
            "-o",
            metavar="OUT",
            help="A file (.npy .npz .ark .htk .mfc .csv), a folder, or - for stdout.",
        ),
    ] = None,
    inputs: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="INPUT",
            help="Files, folders, a Kaldi wav.scp or data directory, or - for stdin.",
        ),
    ] = None,
    preset: Preset = "robust",
    settings: Settings = None,
    format: Annotated[
        str | None, typer.Option(help="The format in a folder (npy) or on stdout (csv).")
    ] = None,
    channel: Channel = None,
    reference_channel: ReferenceChannel = None,
    track: Track = None,
    per_speaker: Annotated[
        bool,
        typer.Option(
            "--per-speaker", help="Make one stream of each speaker in utt2spk, as live use would."
        ),
    ] = False,
    trim_silence: Annotated[
        bool, typer.Option("--trim-silence", help="Keep only speech and 20 frames around it.")
    ] = False,
    plot: Annotated[
        Path | None,
        typer.Option(help="Draw the features: a .png, .svg or .pdf; a folder for several inputs."),
    ] = None,
    cmvn_stats: Annotated[
        Path | None,
        typer.Option(help="Write the rows' global statistics: Kaldi's, or WeNet's if it is .json."),
    ] = None,
    jobs: Jobs = None,
    mic: Mic = False,
    device: Device = None,
    duration: Duration = None,
    sample_rate: RawRate = None,
    encoding: RawEncoding = "s16le",
    channels: RawChannels = 1,
) -> None:
    """Turn files, folders, stdin or the microphone into feature files."""
    if mic == bool(inputs):
        raise OptionError("give either some input (files, folders, a wav.scp or -) or --mic")
    if output is None and cmvn_stats is None:
        raise typer.BadParameter("say where the features go", param_hint="'--output' / '-o'")
    if cmvn_stats and cmvn_stats.resolve() in [
        Path(p).resolve() for p in [output or "", *(inputs or ())]
    ]:
        raise OptionError(f"{cmvn_stats} is an input or the output: change --cmvn-stats")
    if per_speaker and mic:
        raise OptionError("--per-speaker takes one Kaldi data directory, and not --mic")
    reading = reading_from(context)

    with without_garbage_collection():
        from streamfe.presets import for_features_alone, resolve, with_best_detector

        options = with_echo_cancelled(parse_settings(settings), reference_channel)
        if trim_silence:  # a corpus that is extracted again must keep its rows
            options = with_best_detector(preset, options, "learned")
        config = resolve(preset, options)

        from streamfe.frontend import FrontEnd

        computed = config if trim_silence else for_features_alone(config)
        FrontEnd(computed)  # so that a bad model is reported once, and not for every file

    from streamfe.formats.cmvn import Statistics
    from streamfe_clients.extraction.inputs import holds_many, is_data_directory
    from streamfe_clients.extraction.outputs import Output
    from streamfe_clients.extraction.plot import check_plot
    from streamfe_clients.extraction.run import Extraction

    inputs = inputs or []
    many = len(inputs) > 1 or any(map(holds_many, inputs))
    if plot:
        check_plot(plot, many=many)
    kaldi = any(Path(path).is_dir() and is_data_directory(Path(path)) for path in inputs)
    extraction = Extraction(
        computed,
        None if output is None else Output(output, format, config, many=many, kaldi=kaldi),
        reading,
        trim_silence,
        plot,
        many,
        Statistics(config.dim) if cmvn_stats else None,
        per_speaker,
    )
    if mic:
        _record(extraction, device, duration, cmvn_stats)
    else:
        _convert(extraction, inputs, jobs, cmvn_stats)


def _convert(
    extraction: "Extraction", inputs: list[str], jobs: int | None, stats: Path | None
) -> None:
    from streamfe_clients.extraction.inputs import STDIN, find_recordings, summary_of
    from streamfe_clients.extraction.outputs import check_names_differ
    from streamfe_clients.extraction.speakers import by_speaker

    left_out: list[Path] = []
    is_raw = extraction.reading.raw is not None
    recordings = find_recordings(inputs, raw=is_raw, left_out=left_out, cut=True)
    if extraction.output:
        extraction.output.check(recordings, inputs)
    if extraction.plot and extraction.many:
        check_names_differ(recordings, extraction.plot)
    work = by_speaker(recordings, inputs) if extraction.per_speaker else [[r] for r in recordings]

    def stop() -> None:
        extraction.stopping.set()
        if STDIN in inputs:
            end_stdin()

    done = failed = rows = 0
    total = sum(len(recording.keys) for recording in recordings)
    with stop_on_signal(stop), _opened(extraction, stats), progress() as bars:
        task = bars.add_task("extracting", total=None if STDIN in inputs else len(work))
        with closing(extraction.run(work, jobs, lambda n: bars.advance(task, n))) as results:
            for finished, outcomes in enumerate(results, 1):
                for key, outcome in outcomes.items():
                    if isinstance(outcome, StreamfeError):
                        failed += 1
                        complain(f"{key}: {outcome}" if extraction.many else str(outcome))
                        continue
                    done, rows = done + 1, rows + outcome.rows
                    extraction.keep(key, outcome)
                    if not outcome.rows:
                        cause = "no speech" if extraction.trim_silence else "less than one frame"
                        say(f"{key} holds {cause}, so its result has no rows")
                if jobs == 1 or bars.tasks[0].completed < finished:
                    bars.update(task, completed=finished)
        interrupted = done + failed < total
        if not done:  # leaving by an exception keeps an empty archive from replacing a good one
            raise typer.Exit(INTERRUPTED if interrupted else 1)
    kind = "segments" if any(recording.segments for recording in recordings) else "recordings"
    counts = f" from {done} of {total} {kind}" if extraction.many else ""
    verb = "wrote" if extraction.output else "counted"
    say(f"{'interrupted: ' * interrupted}{verb} {rows} frames{counts}{summary_of(left_out)}")
    if interrupted or failed:
        raise typer.Exit(INTERRUPTED if interrupted else 1)


@contextmanager
def _opened(extraction: "Extraction", stats: Path | None) -> Iterator[None]:
    """Both files are opened first, so that a place that cannot be written to costs no work."""
    from streamfe.formats.atomic import atomic_write

    with atomic_write(stats) if stats else nullcontext() as file:
        with extraction.output.opened() if extraction.output else nullcontext():
            yield
        if stats and file and extraction.statistics:
            file.write(extraction.statistics.to_bytes(stats))


def _record(
    extraction: "Extraction", device: str | None, duration: float | None, stats: Path | None
) -> None:
    from streamfe.frontend import FrontEnd
    from streamfe_clients.microphone import MicrophoneError, frames_of
    from streamfe_clients.sources import open_microphone

    failure = None
    with open_microphone(extraction.reading, device, duration) as microphone:
        front_end = FrontEnd(extraction.config, microphone.sample_rate)
        with (
            stop_on_signal(microphone.stop),
            _opened(extraction, stats),
            extraction.drafts() as drafts,
        ):
            with extraction.open("mic", drafts) as sink:
                say(f"listening to {microphone.name}; Ctrl-C stops and saves")
                try:
                    for frames in frames_of(microphone.blocks, front_end):
                        sink.add(frames)
                except (MicrophoneError, AudioError) as error:
                    failure = error  # raised below, once what was recorded has been saved
            extraction.keep("mic", sink)
    say(f"wrote {sink.rows} frames")
    if failure:
        raise failure
