"""`streamfe extract`: audio from files, a pipe or the microphone to feature files."""

import gc
import os
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streamfe.errors import OptionError, StreamfeError
from streamfe_clients.cli.console import complain, progress, say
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
    with_learned_detector,
)
from streamfe_clients.cli.signals import INTERRUPTED, end_stdin, stop_on_signal

if TYPE_CHECKING:
    from streamfe.frames import Frames
    from streamfe_clients.extraction.run import Extraction


_KINDS_NAMED = 8


def extract(
    output: Annotated[
        str,
        typer.Option(
            "--output",
            "-o",
            metavar="OUT",
            help="A file (.npy .npz .ark .htk .mfc .csv), a folder, or - for stdout.",
        ),
    ],
    inputs: Annotated[
        list[str] | None,
        typer.Argument(metavar="INPUT", help="Files, folders, a Kaldi wav.scp, or - for stdin."),
    ] = None,
    preset: Preset = "robust",
    settings: Settings = None,
    format: Annotated[
        str | None, typer.Option(help="The format in a folder (npy) or on stdout (csv).")
    ] = None,
    channel: Channel = None,
    trim_silence: Annotated[
        bool, typer.Option("--trim-silence", help="Keep only speech and 20 frames around it.")
    ] = False,
    plot: Annotated[
        Path | None,
        typer.Option(help="Draw the features: a .png, .svg or .pdf; a folder for several inputs."),
    ] = None,
    jobs: Annotated[
        int | None,
        typer.Option("--jobs", "-j", min=1, max=256, help="Files at once. Default: one per core."),
    ] = None,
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
    check_microphone_flags(mic, device, duration)

    with _without_garbage_collection():
        from streamfe.presets import resolve

        options = parse_settings(settings)
        config = resolve(preset, with_learned_detector(options) if trim_silence else options)

        from streamfe.frontend import FrontEnd

        FrontEnd(config)  # so that a bad model is reported once, and not for every file

    from streamfe.audio.files import PcmLayout
    from streamfe_clients.extraction.inputs import holds_many
    from streamfe_clients.extraction.outputs import Output
    from streamfe_clients.extraction.plot import check_plot
    from streamfe_clients.extraction.run import Extraction

    inputs = inputs or []
    many = len(inputs) > 1 or any(map(holds_many, inputs))
    if plot:
        check_plot(plot, many=many)
    extraction = Extraction(
        config,
        Output(output, format, config, many=many),
        channel,
        PcmLayout(sample_rate, encoding, channels) if sample_rate else None,
        trim_silence,
        plot,
        many,
    )
    if mic:
        _record(extraction, device, duration)
    else:
        _convert(extraction, inputs, jobs or min(os.cpu_count() or 1, 32))


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """numba makes many objects that last. Scanning them would slow both the start and the exit."""
    gc.disable()
    try:
        yield
        gc.freeze()
    finally:
        gc.enable()


def _convert(extraction: "Extraction", inputs: list[str], jobs: int) -> None:
    from streamfe_clients.extraction.inputs import STDIN, find_recordings
    from streamfe_clients.extraction.outputs import check_names_differ

    left_out: list[Path] = []
    recordings = find_recordings(inputs, raw=extraction.raw is not None, left_out=left_out)
    extraction.output.check(recordings, inputs)
    if extraction.plot and extraction.many:
        check_names_differ(recordings, extraction.plot)

    def stop() -> None:
        extraction.stopping.set()
        if STDIN in inputs:
            end_stdin()

    done = failed = rows = 0
    with stop_on_signal(stop), extraction.output.opened(), progress() as bars:
        task = bars.add_task("extracting", total=None if STDIN in inputs else len(recordings))
        with closing(extraction.run(recordings, jobs, lambda n: bars.advance(task, n))) as outcomes:
            for recording, outcome in outcomes:
                if isinstance(outcome, StreamfeError):
                    failed += 1
                    complain(f"{recording.key}: {outcome}" if extraction.many else str(outcome))
                elif outcome is not None:
                    done, rows = done + 1, rows + outcome.rows
                    extraction.output.keep(recording.key, outcome)
                    if not outcome.rows:
                        cause = "no speech" if extraction.trim_silence else "less than one frame"
                        say(f"{recording.key} holds {cause}, so its result has no rows")
                if jobs == 1 or bars.tasks[0].completed < done + failed:
                    bars.update(task, completed=done + failed)
        interrupted = done + failed < len(recordings)
        if not done:  # leaving by an exception keeps an empty archive from replacing a good one
            raise typer.Exit(INTERRUPTED if interrupted else 1)
    counts = f" from {done} of {len(recordings)} recordings" if extraction.many else ""
    say(f"{'interrupted: ' * interrupted}wrote {rows} frames{counts}{_summary_of(left_out)}")
    if interrupted or failed:
        raise typer.Exit(INTERRUPTED if interrupted else 1)


def _summary_of(left_out: list[Path]) -> str:
    if not left_out:
        return ""
    kinds = Counter(path.suffix.lower() or "with no extension" for path in left_out)
    commonest = [f"{count} {kind}" for kind, count in kinds.most_common(_KINDS_NAMED)]
    listed = ", ".join(commonest + ["others"] * (len(kinds) > _KINDS_NAMED))
    return f"; left out {len(left_out)} other file{'s' * (len(left_out) > 1)} ({listed})"


def _record(extraction: "Extraction", device: str | None, duration: float | None) -> None:
    from streamfe.frontend import FrontEnd
    from streamfe_clients.microphone import Microphone, frames_of

    failure: StreamfeError | None = None

    def listen() -> Iterator["Frames"]:
        nonlocal failure
        say(f"listening to {microphone.name}; Ctrl-C stops and saves")
        try:
            yield from frames_of(microphone.blocks(duration), front_end)
        except StreamfeError as error:
            failure = error  # raised below, once what was recorded has been saved

    with Microphone(device, channel=extraction.channel) as microphone:
        front_end = FrontEnd(extraction.config, microphone.sample_rate)
        with stop_on_signal(microphone.stop), extraction.output.opened():
            matrix = extraction.write("mic", front_end.dim, listen())
            extraction.output.keep("mic", matrix)
    say(f"wrote {matrix.rows} frames")
    if failure:
        raise failure
