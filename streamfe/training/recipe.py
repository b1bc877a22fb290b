"""Simulated environments written down in TOML, one table for each:

[office]
response = "rooms/office*.wav"   # files, folders or patterns; one or a list
noise = ["fan.wav", "pink"]      # the same, or blue, white, pink, brown, babble
snr_db = [10, 20]                # a number or a range
telephone = true
"""

import glob
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, Field, ValidationError

from streamfe.audio.files import find_audio
from streamfe.compensation.model import check_names
from streamfe.engine.lanes import Floats
from streamfe.errors import OptionError, first_problem
from streamfe.formats.text import decode_text
from streamfe.training.recordings import read_at
from streamfe.training.simulation import COLOURS, Simulation, babble, coloured_noise

MAX_RECIPE_BYTES = 1 << 20
MAX_RESPONSE_S = 10
_Snr = Annotated[float, Field(ge=-20, le=80)]


class _Entry(BaseModel, extra="forbid"):
    response: str | list[str] = []
    noise: str | list[str] = []
    snr_db: _Snr | tuple[_Snr, _Snr] = 15.0
    telephone: bool = False


def read_recipe(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        content = file.read(MAX_RECIPE_BYTES + 1)
    if len(content) > MAX_RECIPE_BYTES:
        raise OptionError(f"{path} is over {MAX_RECIPE_BYTES:,} bytes: is it a recipe?")
    try:
        return tomllib.loads(decode_text(content))
    except (UnicodeDecodeError, tomllib.TOMLDecodeError) as error:
        raise OptionError(f"{path} is not TOML in UTF-8: {error}") from None


def simulations(
    recipe: Mapping[str, Any], root: Path, rate: int, speech: Sequence[Floats]
) -> list[Simulation]:
    """The recipe's environments. Paths start from `root`, and babble is made of `speech`."""
    check_names(list(recipe))
    return [_simulation(name, entry, root, rate, speech) for name, entry in recipe.items()]


def _simulation(
    name: str, table: Any, root: Path, rate: int, speech: Sequence[Floats]
) -> Simulation:
    try:
        entry = _Entry.model_validate(table)
    except ValidationError as error:
        field, reason, *_ = first_problem(error)
        raise OptionError(
            f"environment {name!r}: {field or 'not a table'}: {reason} "
            f"(the keys are {', '.join(_Entry.model_fields)})"
        ) from None
    noises = []
    for source in _listed(entry.noise):
        if source in COLOURS:
            noises.append(coloured_noise(source, rate))
        elif source == "babble":
            noises += [babble(speech, rate, np.random.default_rng(seed)) for seed in range(4)]
        else:
            noises += _sounds(source, root, rate)
    responses = [
        response[: MAX_RESPONSE_S * rate]
        for source in _listed(entry.response)
        for response in _sounds(source, root, rate)
    ]
    snr_db = np.atleast_1d(entry.snr_db)
    return Simulation(
        name, tuple(responses), tuple(noises), (snr_db.min(), snr_db.max()), entry.telephone
    )


def _listed(value: str | list[str]) -> list[str]:
    return [value] if isinstance(value, str) else value


def _sounds(source: str, root: Path, rate: int) -> list[Floats]:
    path = root / source
    if path.exists():
        paths = find_audio(path) if path.is_dir() else [path]
    else:
        paths = [root / found for found in sorted(glob.glob(source, root_dir=root))]  # noqa: PTH207
    if not paths:
        raise OptionError(f"there is no audio file at {path}")
    sounds = [read_at(path, rate) for path in paths]
    for path, sound in zip(paths, sounds, strict=True):
        if not sound.any():
            raise OptionError(f"{path} is silent, so it cannot be a noise or a response")
    return sounds
