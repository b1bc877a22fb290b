"""`streamfe check`: what is wrong with some audio, and what to do about it."""

import sys
import threading
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streamfe.errors import AudioError, OptionError
from streamfe_clients.cli.console import complain, progress, say
from streamfe_clients.cli.options import (
    Channel,
    Device,
    Jobs,
    Mic,
    RawChannels,
    RawEncoding,
    RawRate,
    ReferenceChannel,
    Track,
    check_not_the_input,
    reading_from,
)
from streamfe_clients.cli.signals import INTERRUPTED, end_stdin, stop_on_signal
from streamfe_clients.cli.startup import without_garbage_collection

if TYPE_CHECKING:
    from streamfe_clients.checking.run import Checked, Failed, Results
    from streamfe_clients.extraction.inputs import Recording
    from streamfe_clients.reading import Reading

HAS_PROBLEMS = 3  # 1 is an error, and 2 a mistake in the command
_MIC_S = 10


class _StoppedError(Exception):
    pass


def check(
    context: typer.Context,
    inputs: Annotated[
        list[str] | None,
        typer.Argument(metavar="INPUT", help="Files, folders, a Kaldi directory, or - for stdin."),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="OUT", help="A .json, .csv, .html or .txt file."),
    ] = None,
    format: Annotated[
        str | None, typer.Option(help="table, json, csv or html, if OUT does not say.")
    ] = None,
    strict: Annotated[
        bool, typer.Option("--strict", help=f"Exit with {HAS_PROBLEMS} if there is any problem.")
    ] = False,
    fail_on: Annotated[
        str | None,
        typer.Option(metavar="CODES", help="The same for only these, such as clipped,dropouts."),
    ] = None,
    mic: Mic = False,
    device: Device = None,
    seconds: Annotated[
        float | None,
        typer.Option(
            "--duration",
            min=0,
            max=1e6,
            metavar="SECONDS",
            help=f"How long to listen: to a microphone {_MIC_S}, to a stream until it ends.",
        ),
    ] = None,
    url: Annotated[
        str | None, typer.Option(envvar="STREAMFE_URL", help="Check this server's live streams.")
    ] = None,
    name: Annotated[
        str | None, typer.Option("--name", "--stream", help="Follow this published stream.")
    ] = None,
    token: Annotated[str | None, typer.Option(envvar="STREAMFE_TOKEN")] = None,
    channel: Channel = None,
    reference_channel: ReferenceChannel = None,
    track: Track = None,
    jobs: Jobs = None,
    sample_rate: RawRate = None,
    encoding: RawEncoding = "s16le",
    channels: RawChannels = 1,
) -> None:
    """Say what is wrong with recordings, a microphone or live streams, with the worst first."""
    url_source = context.get_parameter_source("url")
    is_typed = url_source is not None and url_source.name == "COMMANDLINE"
    is_remote = is_typed or name is not None or bool(url and not (inputs or mic))
    if [bool(inputs), mic, is_remote].count(True) != 1:
        raise OptionError("give one of: files or folders (or - for stdin), --mic, or --url")
    if seconds is not None and not (mic or name):
        raise OptionError("--duration goes with --mic or --name")
    if is_remote and (channel, reference_channel, track) != (None, None, None):
        raise OptionError("a published stream has its own channel")
    reading = reading_from(context)

    with without_garbage_collection():
        from streamfe.formats.atomic import atomic_write
        from streamfe_clients.checking import wording
        from streamfe_clients.checking.output import FORMATS, choose_format
        from streamfe_clients.checking.remote import check_live_streams
        from streamfe_clients.checking.run import Results

    output = None if output == Path("-") else output
    format = choose_format(format, output)
    fails = _codes(fail_on)
    results, is_whole, plots = Results(), True, format == "html"
    url = url or "ws://127.0.0.1:8000"
    if inputs:
        is_whole = _check_files(results, inputs, reading, output, jobs, plots)
    elif mic:
        _keep(results, _listen(reading, device, _MIC_S if seconds is None else seconds, plots))
    elif name is not None:
        _keep(results, _follow(url, name, token, seconds))
    else:
        for outcome in check_live_streams(url, token):
            _keep(results, outcome)

    if results.checked or not (results.failed or inputs):  # nothing must not replace a result
        text = FORMATS[format](results)
        if output:
            with atomic_write(output) as file:
                file.write(text.encode("utf-8", "backslashreplace"))
        else:
            sys.stdout.write(text)
        if output or len(results.checked) + len(results.failed) != 1:
            say(wording.summary(results) + (f" Wrote {output}" if output else ""))
    found = {problem.code for each in results.checked for problem in each.report.problems}
    if results.failed or not is_whole:
        raise typer.Exit(1 if is_whole else INTERRUPTED)
    if found and (strict or found & fails):
        raise typer.Exit(HAS_PROBLEMS)


def _codes(listed: str | None) -> set[str]:
    from streamfe.quality import CODES

    codes = set() if listed is None else {code.strip() for code in listed.split(",")}
    if unknown := codes - set(CODES):
        raise OptionError(f"--fail-on knows no {min(unknown)!r}: use {', '.join(CODES)}")
    return codes


def _keep(results: "Results", outcome: "Checked | Failed") -> None:
    from streamfe_clients.checking.run import Failed

    if isinstance(outcome, Failed):
        complain(f"{outcome.key}: {outcome.error}")
    results.add(outcome)


def _check_files(
    results: "Results",
    inputs: list[str],
    reading: "Reading",
    output: Path | None,
    jobs: int | None,
    plots: bool,
) -> bool:
    """Returns whether all were looked at. After Ctrl-C, those that were are still reported."""
    from streamfe_clients.checking.run import check_recording
    from streamfe_clients.cli.tasks import reporting
    from streamfe_clients.extraction.inputs import find_recordings, summary_of
    from streamfe_clients.extraction.threads import in_order

    left_out: list[Path] = []
    recordings = find_recordings(inputs, raw=reading.raw is not None, left_out=left_out, cut=True)
    recordings = _with_keys_of_their_own(recordings)
    paths = [str(each.source) for each in recordings if isinstance(each.source, Path)]
    for source in (*inputs, *paths):
        check_not_the_input(output, source)
    stopping, done, shares = threading.Event(), 0, 0.0

    def advance(share: float) -> None:
        nonlocal shares
        if stopping.is_set():
            raise _StoppedError
        shares += share
        if len(recordings) > 1:
            report("checking", done, len(recordings))
        else:
            report("checking, in percent", min(int(100 * shares), 100), 100)

    def check_one(recording: "Recording") -> "list[Checked | Failed]":
        try:
            return [] if stopping.is_set() else check_recording(recording, reading, advance, plots)
        except _StoppedError:
            return []

    with (
        stop_on_signal(end_stdin if inputs == ["-"] else stopping.set),
        reporting(at_once=False) as report,
        closing(in_order(check_one, recordings, jobs, stopping)) as outcomes,
    ):
        for parts in outcomes:
            done += bool(parts)
            for outcome in parts:
                _keep(results, outcome)
    if left_out or done < len(recordings):
        counts = f"{done} of {len(recordings)} recordings{summary_of(left_out)}"
        say(f"{'interrupted: ' * (done < len(recordings))}looked at {counts}")
    return done == len(recordings)


def _with_keys_of_their_own(recordings: list["Recording"]) -> list["Recording"]:
    """Files such as a/x.wav and b/x.wav go by their paths."""
    from collections import Counter
    from dataclasses import replace

    uses = Counter(each.key for each in recordings)
    return [
        replace(each, key=str(each.source))
        if uses[each.key] > 1 and not isinstance(each.source, AudioError)
        else each
        for each in recordings
    ]


def _listen(reading: "Reading", device: str | None, seconds: float, plots: bool) -> "Checked":
    from streamfe.quality import Meter
    from streamfe_clients.checking.run import check_blocks
    from streamfe_clients.sources import open_microphone

    Meter()  # any compiling is done before the user is asked to speak
    with open_microphone(reading, device, seconds) as audio, stop_on_signal(audio.stop):
        meter = Meter(audio.sample_rate, timeline=plots)
        say(f"listening to {audio.name} for {seconds:g} s: speak as you usually would")
        with progress() as bars:
            task = bars.add_task("listening", total=seconds)
            return check_blocks("mic", audio.blocks, meter, lambda s: bars.advance(task, s))


def _follow(url: str, name: str, token: str | None, seconds: float | None) -> "Checked | Failed":
    from streamfe_clients.checking.remote import check_stream
    from streamfe_clients.following import subscription_to

    with subscription_to(url, name, token, from_start=True, trace=True) as stream:
        say(f"following {name} until it ends; Ctrl-C stops and reports")
        timer = threading.Timer(seconds or 0, stream.close)
        timer.daemon = True
        if seconds is not None:
            timer.start()
        with stop_on_signal(lambda: threading.Thread(target=stream.close).start()):
            return check_stream(name, stream)
