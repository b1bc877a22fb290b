"""Codeword-dependent cepstral normalisation (Acero and Stern, 1990), as a stream.

Clean speech x is a Gaussian mixture whose component 0 is silence. A channel q and a noise n give

    z = x + q + r,    r = C ln(1 + exp(Cᵀ (n - q - x))),    C the DCT

EM estimates q and n, with r held constant in each component, and then

    x = z - q - sum over k of P(k | z) r[k]

It needs no stereo data, and works on unliftered cepstra before CMN. EM runs on the latest frames,
at fixed frame counts, and each time from a fresh guess: carried on, q runs away in the bands that
noise hides. Until there has been some speech, frames pass unchanged.
"""

import math

import numpy as np
from numpy.typing import NDArray

from streamfe.compensation.model import Model
from streamfe.config import Config
from streamfe.engine.frame import SNR, WorkingFrame, features
from streamfe.engine.stage import Stage
from streamfe.engine.state import COUNT, VALUE, State
from streamfe.engine.structs import kernel
from streamfe.features.banks import dct, lifter_weights
from streamfe.frames import MUTED, PAUSED, SOUNDING

_BUFFER = 400
_PERIOD = 50  # frames of speech between estimates
_ITERATIONS = 3


class Cdcn(Stage):
    stored_as = "Cdcn"

    def __init__(self, config: Config, model: Model) -> None:
        self.reads = [SNR, features(config.cepstra)]
        self.lifter = lifter_weights(config)
        self.dct = dct(config.cepstra, config.bands)
        self.means, variances = model["mixture_means"], model["mixture_variances"]
        self.precisions = 0.5 / variances
        self.log_weights = np.log(model["mixture_weights"]) - np.log(variances).sum(axis=1) / 2
        self.clean_mean = model["mixture_weights"] @ self.means
        self.buffer = np.zeros((_BUFFER, config.cepstra))
        self.heard = self.spoken = 0
        self.channel, self.noise, self.z = np.zeros((3, config.cepstra))
        self.shifts = np.zeros_like(self.means)  # q + r[k]
        self.posteriors = np.zeros(len(self.means))
        self.residuals = np.zeros((2, config.cepstra))  # of silence, and of speech

    def state(self) -> State:
        return {
            "buffer": (self.buffer, VALUE),
            "shifts": (self.shifts, VALUE),
            "heard": (self.view("heard"), COUNT),
            "spoken": (self.view("spoken"), COUNT),
        }

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        if frame.flags & MUTED:
            return True
        z = self.z if frame.flags & PAUSED else self.buffer[self.heard % _BUFFER]
        for i in range(len(z)):
            z[i] = frame.values[i] / self.lifter[i]
        if not frame.flags & PAUSED:
            self.heard += 1
            if frame.flags & SOUNDING:
                self.spoken += 1
                if self.spoken % _PERIOD == 0:
                    self.estimate(self.buffer[: self.heard])
        self.classify(z)
        for k in range(len(self.means)):
            for i in range(len(z)):
                frame.values[i] -= self.posteriors[k] * self.shifts[k, i] * self.lifter[i]
        return True

    @kernel
    def classify(self, z: NDArray[np.float64]) -> None:
        posteriors, best, whole = self.posteriors, -math.inf, 0.0
        for k in range(len(posteriors)):
            score = self.log_weights[k]
            for i in range(len(z)):
                score -= (z[i] - self.means[k, i] - self.shifts[k, i]) ** 2 * self.precisions[k, i]
            posteriors[k], best = score, max(best, score)
        for k in range(len(posteriors)):
            posteriors[k] = math.exp(max(posteriors[k] - best, -50.0))
            whole += posteriors[k]
        for k in range(len(posteriors)):
            posteriors[k] /= whole

    @kernel
    def estimate(self, frames: NDArray[np.float64]) -> None:
        self.guess(frames)
        for _ in range(_ITERATIONS):
            self.predict()
            silence = speech = 1.0  # a frame's worth of trust in the old values
            for i in range(len(self.z)):
                self.residuals[0, i] = self.residuals[1, i] = 0.0
            for t in range(len(frames)):
                self.classify(frames[t])
                silence, speech = silence + self.posteriors[0], speech + 1 - self.posteriors[0]
                for k in range(len(self.means)):
                    for i in range(len(self.z)):
                        residual = frames[t, i] - self.means[k, i] - self.shifts[k, i]
                        self.residuals[min(k, 1), i] += self.posteriors[k] * residual
            for i in range(len(self.z)):
                self.noise[i] += self.residuals[0, i] / silence
                self.channel[i] += self.residuals[1, i] / speech
        self.predict()

    @kernel
    def guess(self, frames: NDArray[np.float64]) -> None:
        """q from the mean of all frames, and n from that of the quietest."""
        low, high = math.inf, -math.inf
        for t in range(len(frames)):
            low, high = min(low, frames[t, 0]), max(high, frames[t, 0])
        for i in range(len(self.z)):
            everything = quiet = count = 0.0
            for t in range(len(frames)):
                everything += frames[t, i]
                if frames[t, 0] <= low + (high - low) / 20:
                    quiet, count = quiet + frames[t, i], count + 1
            self.channel[i] = everything / len(frames) - self.clean_mean[i]
            self.noise[i] = quiet / count

    @kernel
    def predict(self) -> None:
        """The shift q + r[k] that the present q and n give each component."""
        dim, bands = self.dct.shape
        for k in range(len(self.means)):
            for i in range(dim):
                self.shifts[k, i] = self.channel[i]
            for band in range(bands):
                excess = 0.0
                for i in range(dim):
                    excess += self.dct[i, band] * (
                        self.noise[i] - self.channel[i] - self.means[k, i]
                    )
                lift = max(excess, 0.0) + math.log1p(math.exp(-abs(excess)))
                for i in range(dim):
                    self.shifts[k, i] += self.dct[i, band] * lift
