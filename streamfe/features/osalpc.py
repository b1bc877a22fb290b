"""Linear prediction of the autocorrelation R(0 ... M), M = N/2 (Hernando and Nadeu, 1997).

R has the signal's poles, and broadband noise stays mostly in its first lags.

    osalpc1   biased R with R(0) halved, under a Hamming window, by the autocorrelation method
    osalpc2   the same with R(0) = 0, and the coherence estimator: N - M products for every lag
    smc       as osalpc2, but fitted to the magnitude of its spectrum (Mansour and Juang, 1989)
    lsmywe    biased R(p + 1 ... M), predicted in least squares (Cadzow, 1982)
    lsywe     the same from R(1) on, with R(-m) = R(m)

c[0] is the log of the fit's error, which grows with the fourth power of amplitude but for smc.
"""

import math
from collections.abc import Callable

import numpy as np

from streamfe.analysis import Analysis
from streamfe.config import Config
from streamfe.engine.frame import WINDOWED, WorkingFrame, features
from streamfe.engine.lanes import Doubles, copy, dot, zeros
from streamfe.engine.stage import Stage
from streamfe.engine.structs import kernel
from streamfe.features.banks import inverse_even_dft
from streamfe.features.fft import Fft
from streamfe.features.mel import liftering
from streamfe.features.prediction import MIN_ERROR, Predictor, autocorrelate


class Lags(Stage):
    """Estimates R from the frame and weighs it, for the stage that follows."""

    reads = (WINDOWED,)

    def __init__(self, analysis: Analysis) -> None:
        self.samples = np.zeros(analysis.window_samples)
        self.values = np.zeros(analysis.window_samples // 2 + 1)
        self.coherence = analysis.feature in ("osalpc2", "smc")
        self.weights = np.ones(len(self.values))
        if self.coherence or analysis.feature == "osalpc1":
            self.weights = np.hamming(len(self.values))
            self.weights[0] *= 0 if self.coherence else 0.5

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        x = self.samples
        copy(x, frame.windowed, len(x))
        count = len(x) - (len(self.values) - 1 if self.coherence else 0)
        for m in range(len(self.values)):
            self.values[m] = self.weights[m] * dot(x[m : m + count], x) / count
        return True


class OneSided(Stage):
    def __init__(self, analysis: Analysis, lags: Doubles) -> None:
        self.leaves = [features(analysis.cepstra)]
        self.lags = lags
        self.model = Predictor(analysis.lp_order, analysis.cepstra)

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        autocorrelate(self.lags, self.model.lags, 1 / len(self.lags))
        self.model.fit()
        self.model.write_cepstrum(frame.values)
        return True


class ModifiedCoherence(Stage):
    def __init__(self, analysis: Analysis, lags: Doubles) -> None:
        self.leaves = [features(analysis.cepstra)]
        size = 1 << (4 * len(lags) - 1).bit_length()
        self.lags = lags
        self.fft = Fft(size, len(lags))
        self.sequence, self.power = zeros(2, size)
        self.magnitude = np.zeros(size // 2 + 1)
        self.inverse = inverse_even_dft(analysis.lp_order, len(self.magnitude))
        self.model = Predictor(analysis.lp_order, analysis.cepstra)

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        copy(self.sequence, self.lags, len(self.lags))
        self.fft.power(self.sequence, self.power)
        for k in range(len(self.magnitude)):
            self.magnitude[k] = math.sqrt(self.power[k])
        for i in range(len(self.inverse)):
            self.model.lags[i] = dot(self.inverse[i], self.magnitude)
        self.model.fit()
        self.model.write_cepstrum(frame.values)
        return True


class YuleWalker(Stage):
    """Solved by modified Gram-Schmidt: the normal equations would square a bad condition number."""

    def __init__(self, analysis: Analysis, lags: Doubles) -> None:
        self.leaves = [features(analysis.cepstra)]
        order = analysis.lp_order
        self.lags = lags
        self.first = order + 1 if analysis.feature == "lsmywe" else 1
        self.columns = np.zeros((order + 1, len(lags) - self.first))  # R(m - k) in row k
        self.shares = np.zeros((order + 1, order + 1))
        self.model = Predictor(order, analysis.cepstra)

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        columns, a = self.columns, self.model.a
        for k in range(len(a)):
            for i in range(columns.shape[1]):
                columns[k, i] = self.lags[abs(self.first + i - k)]
        negligible = 1e-24 * self.lags[0] ** 2
        for k in range(len(a) - 1, 0, -1):
            column = columns[k]
            norm = dot(column, column)
            for j in range(k):
                rest = columns[j]
                share = self.shares[k, j] = dot(column, rest) / norm if norm > negligible else 0.0
                for i in range(len(rest)):
                    rest[i] -= share * column[i]
        for k in range(1, len(a)):
            a[k] = -dot(a[:k], self.shares[k])
        self.model.error = max(dot(columns[0], columns[0]) / columns.shape[1], MIN_ERROR)
        self.model.write_cepstrum(frame.values)
        return True


def _stages(config: Config, fit: Callable[[Analysis, Doubles], Stage]) -> list[Stage]:
    lags = Lags(config)
    return [lags, fit(config, lags.values), liftering(config)]


def one_sided_stages(config: Config) -> list[Stage]:
    return _stages(config, OneSided)


def coherence_stages(config: Config) -> list[Stage]:
    return _stages(config, ModifiedCoherence)


def yule_walker_stages(config: Config) -> list[Stage]:
    return _stages(config, YuleWalker)
