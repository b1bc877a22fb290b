"""`streamfe segment`: when each utterance starts and ends."""

from pathlib import Path
from typing import Annotated

import typer

from streamfe.errors import AudioError
from streamfe_clients.cli.console import complain, progress, say
from streamfe_clients.cli.options import (
    Channel,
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
from streamfe_clients.cli.startup import without_garbage_collection


def segment(
    context: typer.Context,
    inputs: Annotated[
        list[str],
        typer.Argument(metavar="INPUT", help="Files, folders, a Kaldi wav.scp, or - for stdin."),
    ],
    output: Annotated[
        str,
        typer.Option(
            "--output",
            "-o",
            metavar="OUT",
            help="A file (.rttm .json .csv, .txt for Audacity, or Kaldi's segments), a folder/, "
            "or - for stdout.",
        ),
    ] = "-",
    format: Annotated[
        str | None, typer.Option(help="rttm, json, csv, txt or segments, if OUT does not say.")
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(
            help="Draw them over the waveform: a .png, .svg or .pdf; a folder for several."
        ),
    ] = None,
    preset: Preset = "kaldi-mfcc",
    settings: Settings = None,
    channel: Channel = None,
    reference_channel: ReferenceChannel = None,
    track: Track = None,
    sample_rate: RawRate = None,
    encoding: RawEncoding = "s16le",
    channels: RawChannels = 1,
) -> None:
    """Find the times of the utterances. --set takes pause_ms, min_speech_ms, max_speech_ms."""
    with without_garbage_collection():
        from streamfe.frontend import FrontEnd
        from streamfe.presets import resolve, with_best_detector
        from streamfe_clients.extraction.inputs import find_recordings, holds_many, summary_of
        from streamfe_clients.extraction.outputs import inside
        from streamfe_clients.extraction.plot import check_plot
        from streamfe_clients.segmentation.output import TimesOutput
        from streamfe_clients.segmentation.run import segment_audio

    options = with_echo_cancelled(parse_settings(settings), reference_channel)
    config = resolve(preset, with_best_detector(preset, options))
    many = len(inputs) > 1 or any(map(holds_many, inputs))
    times = TimesOutput(output, format, many=many)
    if plot:
        check_plot(plot, many=many)
    reading = reading_from(context)
    left_out: list[Path] = []
    recordings = find_recordings(inputs, raw=reading.raw is not None, left_out=left_out)
    times.check(recordings, inputs)
    FrontEnd(config)  # a bad model is the run's fault, and not each file's

    done = utterances = 0
    with progress() as bars:
        for recording in bars.track(recordings, description="segmenting"):
            key, source = recording.key, recording.source
            try:
                if isinstance(source, AudioError):
                    raise source
                picture = inside(plot, key, "png") if plot and many else plot
                with reading.open(source) as audio:
                    found = segment_audio(key, audio, config, picture)
                times.add(found)
            except AudioError as error:
                complain(f"{key}: {error}" if many else str(error))
                continue
            done, utterances = done + 1, utterances + len(found.utterances)
            if not found.utterances:
                say(f"{key} holds no speech")
    if done:  # an empty result must not replace a good one
        times.finish()
        counts = f" in {done} of {len(recordings)} recordings" if many else ""
        say(f"found {utterances} utterance{'s' * (utterances != 1)}{counts}{summary_of(left_out)}")
    if done < len(recordings):
        raise typer.Exit(1)
