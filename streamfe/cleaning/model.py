"""The weights of a mask network, as a file. Kernels check no bounds, so this does."""

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Self

import numpy as np

from streamfe.cleaning.bands import BANDS
from streamfe.config import Config
from streamfe.data import FOLDER
from streamfe.engine.archive import Arrays, Format, check_shapes, digest_of, read_shared
from streamfe.engine.byte_layer import ByteLayer
from streamfe.engine.lanes import Floats
from streamfe.engine.recurrent import AXES, Layers, axis_sizes
from streamfe.errors import ModelError

CLEANER_FILE = Format("cleaner", version=1, max_bytes=64 << 20, error=ModelError)

Task = Literal["echo", "denoise"]
CUES: dict[Task, int] = {"echo": 8, "denoise": 4}  # in each band
HINTS = 2  # what the recurrent network tells each band
OUTPUTS = HINTS * BANDS + 1  # the hints, and whether the talker speaks
BAND_UNITS = 8


@dataclass(frozen=True, eq=False)
class CleanerModel:
    task: Task
    arrays: Arrays
    notes: str = ""

    def __post_init__(self) -> None:
        axes = AXES | {"band_weights": "U C", "band_bias": "U", "gain_weights": "U"}
        sizes = axis_sizes(self.arrays, CUES[self.task] * BANDS)
        sizes |= {"D": OUTPUTS, "U": BAND_UNITS, "C": CUES[self.task] + HINTS}
        check_shapes(self.arrays, axes, sizes)

    def __getitem__(self, name: str) -> Floats:
        return self.arrays[name].astype(np.float32)

    @cached_property
    def layers(self) -> Layers:
        return Layers(self.__getitem__, ByteLayer)

    @cached_property
    def digest(self) -> str:
        return digest_of(self.arrays)

    def to_bytes(self) -> bytes:
        return CLEANER_FILE.pack({"task": self.task, "notes": self.notes}, self.arrays, level=9)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        meta, arrays = CLEANER_FILE.unpack(data)
        if meta.get("task") not in tuple(CUES):
            raise ModelError("the model is damaged: it does not say what it cleans")
        return cls(meta["task"], arrays, str(meta.get("notes", "")))


def read_cleaner(path: str | os.PathLike[str]) -> CleanerModel:
    advice = "give a file made by `streamfe train --method echo` or `--method denoise`"
    return read_shared(path, CLEANER_FILE, CleanerModel.from_bytes, advice)


def load_cleaner(task: Task, path: str | None = None) -> CleanerModel:
    """The network for a task, from a file or as bundled."""
    model = read_cleaner(path or FOLDER / f"{task}.sfc")
    if model.task != task:
        raise ModelError(f"{path} is for {model.task}_model, and not for {task}_model")
    return model


def cleaners_for(config: Config) -> dict[Task, CleanerModel]:
    """The networks that the options ask for, in the order in which they work."""
    models: dict[Task, CleanerModel] = {}
    if config.echo == "cancel":
        models["echo"] = load_cleaner("echo", config.echo_model)
    if config.denoise == "learned":
        models["denoise"] = load_cleaner("denoise", config.denoise_model)
    return models
