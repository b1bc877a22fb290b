"""Log filter-bank energies and their cepstra (Davis and Mermelstein, 1980).

E = bank @ power,   fbank = log E,   mfcc = lifter * (DCT @ log E)
"""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from streamfe.analysis import Analysis
from streamfe.config import Config
from streamfe.engine.frame import ENERGY, SPECTRUM, WorkingFrame, band_energies, features
from streamfe.engine.framing import FULL_SCALE
from streamfe.engine.lanes import LANES, fma, load, log, maximum, store, zeros
from streamfe.engine.matrix import Matrix
from streamfe.engine.stage import Stage
from streamfe.engine.structs import kernel
from streamfe.features.banks import cepstral_transform, filter_bank, lifter_weights
from streamfe.normalization.noise import NoiseRemoval

_EPSILON = float(np.finfo(np.float32).eps)
# The base, and the defaults of sample_scale, log_floor and log_floor_type.
_LOGARITHMS = {
    "kaldi": (math.e, FULL_SCALE, _EPSILON, "max"),
    "sphinx": (math.e, FULL_SCALE, 1e-4, "add"),
    "whisper": (10, 1.0, 1e-10, "max"),
}


@lru_cache(maxsize=32)
def bank_matrix(analysis: Analysis) -> Matrix:
    """Shared by streams, since it takes longer to design than a short recording does to run."""
    return Matrix(filter_bank(analysis))


@lru_cache(maxsize=32)
def cepstral_matrix(analysis: Analysis) -> Matrix:
    return Matrix(cepstral_transform(analysis))


class FilterBank(Stage):
    """Weighs the power spectrum into `frame.values`."""

    def __init__(self, analysis: Analysis) -> None:
        self.reads, self.leaves = [SPECTRUM], [band_energies(analysis.bands)]
        self.bank = bank_matrix(analysis)

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        self.bank.apply(frame.power, frame.values)
        return True


class Logarithm(Stage):
    def __init__(self, analysis: Analysis) -> None:
        self.dim = analysis.bands
        self.reads, self.leaves = [band_energies(self.dim)], [features(self.dim)]
        base, sample_scale, floor, floor_type = _LOGARITHMS[analysis.log]
        self.scale = 1 / math.log(base)
        self.gain = ((analysis.sample_scale or sample_scale) / FULL_SCALE) ** 2
        self.floor = analysis.log_floor or floor
        self.added = self.floor if (analysis.log_floor_type or floor_type) == "add" else 0.0

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        for i in range(0, self.dim, LANES):
            energies = maximum(fma(load(frame.values, i), self.gain, self.added), self.floor)
            store(frame.values, i, log(energies) * self.scale)
        return True


class Transform(Stage):
    """Multiplies `frame.values` by a matrix. With `energy`, the log energy replaces the first."""

    def __init__(self, matrix: Matrix, energy: bool = False, scale: float | None = None) -> None:
        outputs, inputs = matrix.shape
        self.reads = [features(inputs), *([ENERGY] if energy else [])]
        self.leaves = [features(outputs)]
        self.matrix = matrix
        self.result = zeros(outputs)
        self.energy = energy
        self.energy_gain = ((scale or FULL_SCALE) / FULL_SCALE) ** 2

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        self.matrix.apply(frame.values, self.result)
        for i in range(0, len(self.result), LANES):
            store(frame.values, i, load(self.result, i))
        if self.energy:
            frame.values[0] = math.log(max(frame.energy * self.energy_gain, _EPSILON))
        return True


def with_noise_removal(bank: Stage, config: Config) -> list[Stage]:
    """A stage that leaves band energies, and noise removal behind it if that is asked for."""
    if not config.noise_removal:
        return [bank]
    return [bank, NoiseRemoval(config.bands, config.track_silence)]


def fbank_stages(config: Config, bank: Stage | None = None) -> list[Stage]:
    energies = with_noise_removal(bank or FilterBank(config), config)
    return [*energies, Logarithm(config)]


def mfcc_stages(config: Config, bank: Stage | None = None) -> list[Stage]:
    cepstra = Transform(cepstral_matrix(config), config.energy, config.sample_scale)
    return [*fbank_stages(config, bank), cepstra]


def liftering(config: Config, weights: ArrayLike = 1.0) -> Stage:
    """The last stage of the families that make their cepstra from an all-pole model."""
    return Transform(Matrix(np.diag(lifter_weights(config) * np.asarray(weights))), config.energy)
