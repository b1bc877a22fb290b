"""The learned detector's weights, as a file. Kernels check no bounds, so this does."""

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from streamfe.data import DETECTOR
from streamfe.detection.cues import CUES
from streamfe.engine.archive import Arrays, Format, check_shapes, digest_of, read_shared
from streamfe.engine.recurrent import AXES, Layers, axis_sizes
from streamfe.errors import ModelError

DETECTOR_FILE = Format("detector", version=1, max_bytes=64 << 20, error=ModelError)
OUTPUTS = 2  # in a word, and in a turn


@dataclass(frozen=True, eq=False)
class DetectorModel:
    arrays: Arrays
    notes: str = ""

    def __post_init__(self) -> None:
        check_shapes(self.arrays, AXES, axis_sizes(self.arrays, CUES) | {"D": OUTPUTS})

    @cached_property
    def layers(self) -> Layers:
        return Layers(lambda name: self.arrays[name].astype(np.float32))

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
