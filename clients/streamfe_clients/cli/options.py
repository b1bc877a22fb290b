"""Flags that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from streamfe.errors import OptionError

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
    str, typer.Option(help="s16le, s24le, s32le, f32le, mulaw or alaw.", rich_help_panel=_RAW)
]
RawChannels = Annotated[
    int, typer.Option(min=1, max=64, help="How many are interleaved.", rich_help_panel=_RAW)
]


def check_microphone_flags(mic: bool, device: str | None, duration: float | None) -> None:
    if not mic and (device is not None or duration is not None):
        raise OptionError("--device and --duration go with --mic")


def with_learned_detector(options: dict[str, str]) -> dict[str, str]:
    """For commands whose result depends on finding speech, unless the user chose a detector."""
    return {"detector": "learned", **options}


def parse_settings(settings: list[str] | None) -> dict[str, str]:
    """`--set` flags as keyword options for `FrontEnd`."""
    options = {}
    for setting in settings or ():
        name, equals, value = setting.partition("=")
        if not equals:
            raise OptionError(f"--set takes NAME=VALUE, such as deltas=0, not {setting!r}")
        options[name.strip().replace("-", "_")] = value.strip()
    return options
