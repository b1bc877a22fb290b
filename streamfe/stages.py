"""All that a family of features in another package needs. docs/extending.md is the guide."""

from pydantic import Field

from streamfe.engine.frame import (
    ENERGY,
    SAMPLES,
    SPECTRUM,
    WINDOWED,
    WorkingFrame,
    band_energies,
    features,
    values,
)
from streamfe.engine.matrix import Matrix
from streamfe.engine.stage import DelayLine, Stage
from streamfe.engine.state import COUNT, FRACTION, POWER, VALUE, State
from streamfe.engine.structs import kernel
from streamfe.features.mel import FilterBank, Logarithm, Transform, cepstral_matrix
from streamfe.features.options import BankOptions, CepstraOptions, DereverbOptions, LogOptions
from streamfe.frames import MUTED, PAUSED, SPEECH
from streamfe.options import Options
from streamfe.presets import Preset, register_family

__all__ = [
    "COUNT",
    "ENERGY",
    "FRACTION",
    "MUTED",
    "PAUSED",
    "POWER",
    "SAMPLES",
    "SPECTRUM",
    "SPEECH",
    "VALUE",
    "WINDOWED",
    "BankOptions",
    "CepstraOptions",
    "DelayLine",
    "DereverbOptions",
    "Field",
    "FilterBank",
    "LogOptions",
    "Logarithm",
    "Matrix",
    "Options",
    "Preset",
    "Stage",
    "State",
    "Transform",
    "WorkingFrame",
    "band_energies",
    "cepstral_matrix",
    "features",
    "kernel",
    "register_family",
    "values",
]
