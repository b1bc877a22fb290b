"""`streamfe presets`: what there is to choose from."""

import json
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.console import Console
from rich.table import Column, Table

from streamfe_clients.cli.console import printable
from streamfe_clients.cli.options import Settings, parse_settings

if TYPE_CHECKING:
    from streamfe.config import Config

_BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}


def presets(
    name: Annotated[
        str | None, typer.Argument(help="Describe every option, with its value in this preset.")
    ] = None,
    settings: Settings = None,
    options: Annotated[
        bool, typer.Option("--options", help="The same as naming the default preset.")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, for programs.")] = False,
) -> None:
    """List the presets, or describe the options of one."""
    from streamfe.presets import PRESETS, SUMMARIES, resolve

    stdout = Console(markup=False, highlight=False, emoji=False)
    if name or options or settings:
        config = resolve(name or "robust", parse_settings(settings))
        if as_json:
            print(config.model_dump_json(indent=2))
        else:
            stdout.print(_options(config))
    elif as_json:
        print(json.dumps({k: v.model_dump(mode="json") for k, v in PRESETS.items()}, indent=2))
    else:
        table = Table("preset", Column("dim", justify="right"), "features", box=None)
        for preset, config in PRESETS.items():
            table.add_row(preset, str(config.dim), SUMMARIES[preset])
        stdout.print(table)
        stdout.print("\n`streamfe presets NAME` describes the options that --set can change.")


def _options(config: "Config") -> Table:
    table = Table(
        Column("option", no_wrap=True), Column("value", overflow="fold"), "meaning", box=None
    )
    values = config.model_dump(mode="json")
    for option, schema in config.model_json_schema()["properties"].items():
        if option not in values:  # it belongs to another family of features
            continue
        value = values[option]
        text = "-" if value is None else value if isinstance(value, str) else json.dumps(value)
        table.add_row(option, printable(text), f"{schema['description']} {_allowed(schema)}")
    return table


def _allowed(schema: dict[str, Any]) -> str:
    schema = schema.get("anyOf", [schema])[0]  # the other is None
    limits = [f"{sign}\xa0{schema[key]:.10g}" for key, sign in _BOUNDS.items() if key in schema]
    choices = schema.get("enum", limits)
    return f"({', '.join(choices)})" if choices else ""
