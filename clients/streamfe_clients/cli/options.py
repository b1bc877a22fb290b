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


def parse_settings(settings: list[str] | None) -> dict[str, str]:
    """`--set` flags as keyword options for `FrontEnd`."""
    options = {}
    for setting in settings or ():
        name, equals, value = setting.partition("=")
        if not equals:
            raise OptionError(f"--set takes NAME=VALUE, such as deltas=0, not {setting!r}")
        options[name.strip().replace("-", "_")] = value.strip()
    return options
