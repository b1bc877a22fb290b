"""Flags that several commands share."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streamfe.errors import OptionError

if TYPE_CHECKING:
    from streamfe_clients.reading import Reading

Preset = Annotated[str, typer.Option("--preset", "-p", help="See `streamfe presets`.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Override an option of the preset."),
]
Mic = Annotated[bool, typer.Option("--mic", help="Take the audio from the microphone.")]
Device = Annotated[
    str | None, typer.Option(help="The microphone's index or part of its name. See `devices`.")
]
Duration = Annotated[
    float | None, typer.Option(min=0, metavar="SECONDS", help="Stop the microphone after this.")
]
Channel = Annotated[
    int | None, typer.Option(min=0, help="Take this channel, counted from 0, not their mean.")
]
ReferenceChannel = Annotated[
    int | None,
    typer.Option(
        min=0, metavar="N", help="This channel is what the loudspeaker played: cancel its echo."
    ),
]
Track = Annotated[
    str | None,
    typer.Option(metavar="N", help="The file's audio track, from 0, or its language, such as eng."),
]
Jobs = Annotated[
    int | None,
    typer.Option("--jobs", "-j", min=1, max=256, help="Files at once. Default: one per core."),
]
LanguageModel = Annotated[
    Path | None, typer.Option("--lm", help="PocketSphinx's language model; else general English.")
]
Dictionary = Annotated[Path | None, typer.Option("--dict", help="Its pronouncing dictionary.")]
Recipe = Annotated[
    Path | None,
    typer.Option("--environments", metavar="RECIPE", help="A TOML file of simulated environments."),
]
RecipeRoot = Annotated[
    Path | None, typer.Option("--root", help="Where its paths start; by default its own folder.")
]

_RAW = "Audio without a header"
RawRate = Annotated[int | None, typer.Option(min=1, help="Its rate in Hz.", rich_help_panel=_RAW)]
RawEncoding = Annotated[
    str,
    typer.Option(
        help="s16le, s24le, s32le, f32le, mulaw or alaw; or a telephone's, such as gsm or g722.",
        rich_help_panel=_RAW,
    ),
]
RawChannels = Annotated[
    int, typer.Option(min=1, max=64, help="How many are interleaved.", rich_help_panel=_RAW)
]


def reading_from(context: typer.Context) -> "Reading":
    """What the flags of a command that takes audio say about reading it."""
    from streamfe.audio.files import raw_layout
    from streamfe_clients.reading import Reading

    flag = context.params.get
    if not flag("mic") and (flag("device") is not None or flag("duration") is not None):
        raise OptionError("--device and --duration go with --mic")
    if flag("mic") and flag("track") is not None:
        raise OptionError("--track is for files: a microphone has only --channel")
    raw = raw_layout(flag("sample_rate"), context.params["encoding"], context.params["channels"])
    return Reading(flag("channel"), flag("reference_channel"), flag("track"), raw)


def check_not_the_input(output: Path | None, source: str | None) -> None:
    """`source` is a path, or - for stdin, which the shell may have opened on the same file."""
    if not (output and source):
        return
    try:
        is_same = os.path.samestat(
            output.stat(), os.fstat(0) if source == "-" else Path(source).stat()
        )
    except OSError:  # one of them is not there
        return
    if is_same:
        raise OptionError(f"{output} is the input: choose another output")


def with_echo_cancelled(options: dict[str, str], reference: object) -> dict[str, str]:
    """Whoever gives a reference wants its echo gone, unless they say otherwise."""
    return options if reference is None else {"echo": "cancel", **options}


def parse_settings(settings: list[str] | None) -> dict[str, str]:
    """`--set` flags as keyword options for `FrontEnd`."""
    options = {}
    for setting in settings or ():
        name, equals, value = setting.partition("=")
        if not equals:
            raise OptionError(f"--set takes NAME=VALUE, such as deltas=0, not {setting!r}")
        options[name.strip().replace("-", "_")] = value.strip()
    return options
