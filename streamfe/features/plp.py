"""Perceptual linear prediction (Hermansky, 1990), with the constants of Ellis's rastamat.

    Θ = Bark bank @ (power + N)
    u = ln Θ, or ln(1 + J Θ) for J-RASTA;   y = u, or RASTA's band-pass of it
    Φ = (equal loudness * exp y) ** 0.33, whose two outer bands copy their neighbours

An all-pole model is fitted to Φ. The added N, the window's length, stands in for dither.
"""

import numpy as np

from streamfe.analysis import Analysis
from streamfe.config import Config
from streamfe.engine.frame import Content, WorkingFrame, band_energies, features, values
from streamfe.engine.lanes import LANES, copy, exp, fma, load, log, padded, store, zeros
from streamfe.engine.matrix import Matrix
from streamfe.engine.stage import Stage
from streamfe.engine.structs import kernel
from streamfe.features.banks import band_edges, filter_bank, inverse_even_dft
from streamfe.features.mel import FilterBank, liftering, with_noise_removal
from streamfe.features.prediction import Predictor
from streamfe.normalization.rasta import Rasta

_LOUDNESS_EXPONENT = 0.33


def _compressed(analysis: Analysis) -> Content:
    return values(analysis.bands, "compressed bands")


class Compression(Stage):
    """From band energies to u."""

    def __init__(self, analysis: Analysis) -> None:
        self.reads, self.leaves = [band_energies(analysis.bands)], [_compressed(analysis)]
        floors = analysis.window_samples * filter_bank(analysis).sum(axis=1)
        offset, self.gain = (1, analysis.band_rasta_j) if analysis.band_rasta == "j" else (0, 1.0)
        self.offsets = padded(offset + self.gain * floors)
        self.offsets[analysis.bands :] = 1

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        for i in range(0, len(self.offsets), LANES):
            store(
                frame.values, i, log(fma(load(frame.values, i), self.gain, load(self.offsets, i)))
            )
        return True


class PerceptualCepstrum(Stage):
    """From y to cepstra."""

    def __init__(self, analysis: Analysis) -> None:
        self.reads, self.leaves = [_compressed(analysis)], [features(analysis.cepstra)]
        f2 = band_edges(analysis)[1:-1] ** 2
        equal_loudness = (f2 / (f2 + 1.6e5)) ** 2 * (f2 + 1.44e6) / (f2 + 9.61e6)
        weights = np.diag(equal_loudness**_LOUDNESS_EXPONENT)
        weights[[0, -1]] = weights[[1, -2]]
        self.to_lags = Matrix(inverse_even_dft(analysis.lp_order, analysis.bands) @ weights)
        self.loudness = zeros(analysis.bands)
        self.lags = zeros(analysis.lp_order + 1)
        self.model = Predictor(analysis.lp_order, analysis.cepstra)

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        for i in range(0, len(self.loudness), LANES):
            store(self.loudness, i, exp(load(frame.values, i) * _LOUDNESS_EXPONENT))
        self.to_lags.apply(self.loudness, self.lags)
        copy(self.model.lags, self.lags, len(self.model.lags))
        self.model.fit()
        self.model.write_cepstrum(frame.values)
        return True


def plp_stages(config: Config) -> list[Stage]:
    stages = [*with_noise_removal(FilterBank(config), config), Compression(config)]
    if config.band_rasta != "none":
        stages.append(Rasta(config.bands, "bandpass", config.band_rasta_pole))
    return [*stages, PerceptualCepstrum(config), liftering(config)]
