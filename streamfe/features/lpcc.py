"""The LP cepstrum, and its pole-zero variants (Zilovic, Ramachandran and Mammone, 1997).

    lpcc   1 / A(z)
    acw    B(z) / A(z), in which every pole has a residue of 1:  b[k] = a[k] (p - k) / p
    pfl1   A(z/β) / A(z/α)           which multiplies c[n] by αⁿ - βⁿ
    pfl2   A(z/β) / (A(z) A(z/α))    which multiplies c[n] by 1 + αⁿ - βⁿ

B is the derivative of z^p A(z), so no roots need be found. c[0] is ln E in all four.
"""

import numpy as np

from streamfe.analysis import Analysis
from streamfe.config import Config
from streamfe.engine.frame import WINDOWED, WorkingFrame, features
from streamfe.engine.lanes import copy
from streamfe.engine.stage import Stage
from streamfe.engine.structs import kernel
from streamfe.features.mel import liftering
from streamfe.features.prediction import Predictor, all_pole_cepstrum, autocorrelate


class LpCepstrum(Stage):
    def __init__(self, analysis: Analysis) -> None:
        self.reads, self.leaves = [WINDOWED], [features(analysis.cepstra)]
        self.samples = np.zeros(analysis.window_samples)
        self.model = Predictor(analysis.lp_order, analysis.cepstra)

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        copy(self.samples, frame.windowed, len(self.samples))
        autocorrelate(self.samples, self.model.lags, 1.0)
        self.model.fit()
        self.model.write_cepstrum(frame.values)
        return True


class ComponentWeighting(Stage):
    """Adds the cepstrum of B to that of 1/A, which `model` has just given."""

    def __init__(self, model: Predictor) -> None:
        self.reads = [features(len(model.cepstrum))]
        self.model = model
        self.b = np.zeros(len(model.a) - 1)
        self.cepstrum = np.zeros_like(model.cepstrum)

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        order = len(self.b)
        for k in range(order):
            self.b[k] = self.model.a[k] * (order - k) / order
        all_pole_cepstrum(self.b, self.cepstrum)
        for n in range(1, len(self.cepstrum)):
            frame.values[n] = self.model.cepstrum[n] - self.cepstrum[n]
        return True


def lpcc_stages(config: Config) -> list[Stage]:
    return [LpCepstrum(config), liftering(config)]


def acw_stages(config: Config) -> list[Stage]:
    cepstrum = LpCepstrum(config)
    return [cepstrum, ComponentWeighting(cepstrum.model), liftering(config)]


def postfilter_stages(config: Config) -> list[Stage]:
    n = np.arange(config.cepstra)
    weights = config.pfl_alpha**n - config.pfl_beta**n + (config.feature == "pfl2")
    weights[0] = 1
    return [LpCepstrum(config), liftering(config, weights)]
