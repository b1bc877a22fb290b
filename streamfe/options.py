"""How options are declared: in small groups, each in the `options.py` beside its stages.

`Config` joins the groups, so users see one flat list of names. The modules that declare them import
no numba, so that remote clients and `--help` can read options without it.

Defaults are part of fingerprints and of models: never change one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pydantic import BaseModel, BeforeValidator


class Options(BaseModel, frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True):
    """A group of options, as pydantic fields. Give each a default, limits and a description."""


@dataclass(frozen=True)
class Needs:
    """In `Annotated`: the option has an effect only where `is_met(config)`, as `wording` says."""

    wording: str
    is_met: Callable[[Any], object]


@dataclass(frozen=True)
class Tolerated:
    """In `Annotated`: a family that does not take the option warns of it, and does not refuse it.

    Released programs pass such options. `by` names the only family that is so lenient.
    """

    by: str | None = None


def _split(value: object) -> object:
    return value.strip("[]()").split(",") if isinstance(value, str) else value


# In `Annotated`: flags and query strings give a list as comma-separated text.
COMMA_SEPARATED = BeforeValidator(_split)
