"""The model file: what training learned about clean speech and about each environment.

It is the container of `engine/archive.py`, with the front end's options, the environments' names,
notes, and the arrays of `_PARTS`. The tables are in units of `scale`, `snr_means` is for BSDCN, and
CDCN's mixture is of unliftered cepstra. Kernels index the arrays without checks, so every shape and
range is checked here.
"""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from pydantic import BaseModel, Field, ValidationError

from streamfe.analysis import Analysis
from streamfe.config import Config
from streamfe.data import bundled_models
from streamfe.engine import recurrent
from streamfe.engine.archive import Arrays, Format, check_shapes, digest_of, read_shared
from streamfe.errors import ModelError
from streamfe.formats.atomic import atomic_write
from streamfe.presets import PRESETS

MODEL = Format("model", version=1, max_bytes=256 << 20, error=ModelError)
MAX_ENVIRONMENTS = 254
MAX_NAME = 64
CLEAN = "clean"

NETWORK_BANDS = 64
NETWORK_SPAN = 3  # the network sees the current frame and the two after it

# Each part is whole or absent. D: features, M: environments, L: SNR bins, K: codewords,
# Q: SNR quantiles, G: Gaussians, F: network inputs, H: hidden units, of which there are 4H gates.
_PARTS: dict[str, dict[str, str]] = {
    "speech": {"mean": "D", "deviation": "D"},
    "tables": {
        "scale": "D",
        "sdcn": "M L D",
        "corrections": "M L K D",
        "centres": "M L K D",
        "precisions": "M L",
        "penalties": "M L K",
        "codebook": "K D",
        "snr_means": "Q D",
    },
    "refinements": {
        "gains": "M D",
        "cue_means": "M L 2D",
        "cue_precisions": "M L 2D",
        "cue_penalties": "M L",
    },
    "mixture": {"mixture_weights": "G", "mixture_means": "G D", "mixture_variances": "G D"},
    "network": recurrent.AXES,
}
_POSITIVE = ("deviation", "scale", "precisions", "mixture_weights", "mixture_variances")
_NEEDS = {"none": "speech", "cdcn": "mixture", "neural": "network"}  # the others need the tables


def network_inputs(dim: int) -> int:
    """Per frame: the features, their running mean, a finer spectrum twice, the SNR and the age."""
    return 2 * dim + 2 * NETWORK_BANDS + 2


def check_names(names: Sequence[str]) -> None:
    if len(names) > MAX_ENVIRONMENTS:
        raise ModelError(f"a model holds at most {MAX_ENVIRONMENTS} environments")
    for name in names:
        if not (0 < len(name) <= MAX_NAME and name.isprintable()):
            raise ModelError(
                f"an environment's name has 1 to {MAX_NAME} printable characters, not {name!r:.80}"
            )
        if names.count(name) > 1:
            raise ModelError(f"there are two environments named {name!r}: rename one")


class _Meta(BaseModel, strict=True):
    analysis: dict[str, Any]
    environments: list[str]
    notes: str = Field(max_length=10_000)


@dataclass(frozen=True, eq=False)
class Model:
    analysis: Mapping[str, Any]  # as `Config.analysis` gives it
    environments: tuple[str, ...]
    arrays: Arrays
    notes: str = ""

    def __post_init__(self) -> None:
        check_names(self.environments)
        try:
            dim = Analysis(**self.analysis).static_dim
        except ValidationError:
            raise ModelError(
                "the model's front end is unknown here: upgrade streamfe, "
                "or install the package of its family"
            ) from None
        if ("tables" in self.parts) != bool(self.environments):
            raise ModelError("the model is damaged: it does not hold the arrays that it should")
        sizes = {"D": dim, "2D": 2 * dim, "M": len(self.environments)}
        sizes |= recurrent.axis_sizes(self.arrays, NETWORK_SPAN * network_inputs(dim))
        axes = {k: v for part in {"speech", *self.parts} for k, v in _PARTS[part].items()}
        check_shapes(self.arrays, axes, sizes, _POSITIVE)

    def __getitem__(self, name: str) -> Any:
        return self.arrays[name].astype(np.float64)

    @property
    def parts(self) -> list[str]:
        return [part for part, names in _PARTS.items() if not self.arrays.keys().isdisjoint(names)]

    @cached_property
    def digest(self) -> str:
        return digest_of(self.arrays, json.dumps(self.environments))

    def require(self, config: Config) -> None:
        """Refuse a front end, a method or an environment that the model was not made for."""
        trained, asked = Analysis(**self.analysis), dict(Analysis(**config.analysis))
        if wanted := ", ".join(f"{k}={value}" for k, value in trained if asked.get(k) != value):
            raise ModelError(
                f"the model was trained on another front end, with {wanted}: use that, set "
                "compensation=none, or make a model for this one with `streamfe train`"
            )
        if (part := _NEEDS.get(config.compensation, "tables")) not in self.parts:
            raise ModelError(
                f"compensation={config.compensation} needs a model that holds the {part}, and "
                "this one does not: see `streamfe train --help`"
            )
        if config.compensation in ("sdcn", "fcdcn") and config.environment not in self.environments:
            raise ModelError(
                f"compensation={config.compensation} needs environment to be one of "
                + ", ".join(self.environments)
            )

    def to_bytes(self) -> bytes:
        meta = {"analysis": self.analysis, "environments": self.environments, "notes": self.notes}
        return MODEL.pack(meta, self.arrays, level=9)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        fields, arrays = MODEL.unpack(data)
        try:
            meta = _Meta.model_validate(fields)
        except ValidationError:
            raise ModelError("the model is damaged: its description cannot be read") from None
        return cls(meta.analysis, tuple(meta.environments), arrays, meta.notes)

    def save(self, path: str | os.PathLike[str]) -> None:
        with atomic_write(path) as file:
            file.write(self.to_bytes())


def load_model(name: str | os.PathLike[str]) -> Model:
    """A bundled model by its name, or a model file."""
    bundled = bundled_models()
    advice = f"give a file made by `streamfe train`, or one of {', '.join(bundled)}"
    path = bundled.get(name, name) if isinstance(name, str) else name
    return read_shared(path, MODEL, Model.from_bytes, advice)


def model_for(config: Config) -> Model | None:
    """The model that a configuration uses, checked against it."""
    name = config.model or ("neural" if config.compensation == "neural" else "default")
    if config.compensation != "none" or config.model:
        model = load_model(name)
        try:
            model.require(config)
        except ModelError as error:
            if not config.model or name not in PRESETS or name not in bundled_models():
                raise
            hint = f"To use {name} as it was made, give --preset {name} in place of model={name}"
            raise ModelError(f"{error}. {hint}") from None
        return model
    if config.cmn == "running" and config.cmn_prior is None and name in bundled_models():
        model = load_model(name)  # only for the mean of clean speech, if it is the right one
        return model if model.analysis == config.analysis else None
    return None
