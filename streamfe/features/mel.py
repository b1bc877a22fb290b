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
# scale * ln(max(gain * E + added, floor)). Whisper's samples lie in [-1, 1].
_LOGARITHMS = {
    "kaldi": (1.0, 1.0, 0.0, _EPSILON),
    "sphinx": (1.0, 1.0, 1e-4, 1e-4),
    "whisper": (1 / math.log(10), FULL_SCALE**-2, 0.0, 1e-10),
}


@lru_cache(maxsize=32)
def bank_matrix(analysis: Analysis) -> Matrix:
    """Shared by streams, since it takes longer to design than a short recording does to run."""
    return Matrix(filter_bank(analysis))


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
    def __init__(self, dim: int, kind: str) -> None:
        self.reads, self.leaves = [band_energies(dim)], [features(dim)]
        self.dim = dim
        self.scale, self.gain, self.added, self.floor = _LOGARITHMS[kind]

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        for i in range(0, self.dim, LANES):
            energies = maximum(fma(load(frame.values, i), self.gain, self.added), self.floor)
            store(frame.values, i, log(energies) * self.scale)
        return True


class Transform(Stage):
    """Multiplies `frame.values` by a matrix. With `energy`, the log energy replaces the first."""

    def __init__(self, weights: ArrayLike, energy: bool = False) -> None:
        outputs, inputs = np.shape(weights)
        self.reads = [features(inputs), *([ENERGY] if energy else [])]
        self.leaves = [features(outputs)]
        self.matrix = Matrix(weights)
        self.result = zeros(outputs)
        self.energy = energy

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        self.matrix.apply(frame.values, self.result)
        for i in range(0, len(self.result), LANES):
            store(frame.values, i, load(self.result, i))
        if self.energy:
            frame.values[0] = math.log(max(frame.energy, _EPSILON))
        return True


def with_noise_removal(bank: Stage, config: Config) -> list[Stage]:
    """A stage that leaves band energies, and noise removal behind it if that is asked for."""
    if not config.noise_removal:
        return [bank]
    return [bank, NoiseRemoval(config.bands, config.track_silence)]


def fbank_stages(config: Config, bank: Stage | None = None) -> list[Stage]:
    energies = with_noise_removal(bank or FilterBank(config), config)
    return [*energies, Logarithm(config.bands, config.log)]


def mfcc_stages(config: Config, bank: Stage | None = None) -> list[Stage]:
    return [*fbank_stages(config, bank), Transform(cepstral_transform(config), config.energy)]


def liftering(config: Config, weights: ArrayLike = 1.0) -> Stage:
    """The last stage of the families that make their cepstra from an all-pole model."""
    return Transform(np.diag(lifter_weights(config) * np.asarray(weights)), config.energy)
