"""The learned detector's weights, as a file. Kernels check no bounds, so this does."""

import os
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from streamfe.config import Config
from streamfe.data import DETECTOR, DETECTORS
from streamfe.engine.archive import Arrays, Format, check_shapes, digest_of, read_shared
from streamfe.engine.convolution import Convolution
from streamfe.engine.lanes import Floats, padded
from streamfe.engine.recurrent import AXES, Layers, axis_sizes
from streamfe.errors import ModelError

DETECTOR_FILE = Format("detector", version=1, max_bytes=64 << 20, error=ModelError)
OUTPUTS = 2  # in a word, and in a turn


class Shape(NamedTuple):
    """One small layer, applied at several places along the bands."""

    name: str
    inputs: int
    stride: int
    outputs: int
    places: int


# The first sees 8 bands at a time, and the second 16. A pattern that they learn at one pitch
# serves at every other, which matters with only hours of speech to learn from.
CONVOLUTIONS = (Shape("fine", 24, 12, 16, 15), Shape("coarse", 48, 32, 32, 7))
PATTERNS = CONVOLUTIONS[-1].places * CONVOLUTIONS[-1].outputs


@dataclass(frozen=True, eq=False)
class DetectorModel:
    arrays: Arrays
    notes: str = ""

    def __post_init__(self) -> None:
        axes, sizes = dict(AXES), axis_sizes(self.arrays, PATTERNS) | {"D": OUTPUTS}
        for name, inputs, _, outputs, _ in CONVOLUTIONS:
            axes |= {f"{name}_weights": f"{outputs} {inputs}", f"{name}_bias": f"{outputs}"}
            sizes |= {f"{outputs}": outputs, f"{inputs}": inputs}
        check_shapes(self.arrays, axes, sizes)

    def __getitem__(self, name: str) -> Floats:
        return self.arrays[name].astype(np.float32)

    @cached_property
    def filters(self) -> list[tuple[Convolution, Floats]]:
        """The weights of each convolution, and its bias at every place."""
        return [
            (
                Convolution(self[f"{shape.name}_weights"], shape.stride),
                padded(np.tile(self[f"{shape.name}_bias"], shape.places)),
            )
            for shape in CONVOLUTIONS
        ]

    @cached_property
    def layers(self) -> Layers:
        return Layers(self.__getitem__)

    @cached_property
    def digest(self) -> str:
        return digest_of(self.arrays)

    def to_bytes(self) -> bytes:
        return DETECTOR_FILE.pack({"notes": self.notes}, self.arrays, level=9)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        meta, arrays = DETECTOR_FILE.unpack(data)
        return cls(arrays, str(meta.get("notes", "")))


def load_detector(path: str | os.PathLike[str] | None = None) -> DetectorModel:
    """A file made by `streamfe train --method detector`, or the bundled one."""
    advice = "give a file made by `streamfe train --method detector`"
    return read_shared(path or DETECTOR, DETECTOR_FILE, DetectorModel.from_bytes, advice)


def detector_for(config: Config) -> DetectorModel | None:
    if config.detector == "energy":
        return None
    return load_detector(config.detector_model or DETECTORS[config.detector])
