"""Cepstral mean normalisation, and with `variance` division by the standard deviation too.

A fixed channel adds a constant to every cepstrum, so subtracting the mean removes it. The stages
differ in which frames the mean is taken over. None of them counts muted frames unless told to.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streamfe.config import Config
from streamfe.engine.frame import LEVEL, SNR, WorkingFrame, features, running_mean
from streamfe.engine.lanes import Floats, copy
from streamfe.engine.stage import DelayLine, Stage
from streamfe.engine.state import COUNT, SIGNED_POWER, VALUE, State, Stateful
from streamfe.engine.structs import kernel
from streamfe.frames import MUTED, PAUSED

_LEAST_VARIANCE = 1e-8


@dataclass(frozen=True)
class Prior:
    """What is expected before anything is heard, and how many frames that counts as."""

    mean: NDArray[np.float64]
    variance: NDArray[np.float64]
    frames: int


class Moments(Stateful):
    """The weighted mean of some rows, and of their squares."""

    def __init__(self, prior: Prior, variance: bool) -> None:
        self.divides = variance
        self.mean = np.array(prior.mean, np.float64)
        self.square = prior.variance + self.mean**2
        self.count = prior.frames
        self.correction, self.epsilon = 1.0, 0.0  # the variance is scaled by one, plus the other

    def state(self) -> State:
        return {
            "mean": (self.mean, VALUE),
            "square": (self.square, SIGNED_POWER),
            "count": (self.view("count"), COUNT),
        }

    @kernel
    def blend(self, row: Floats, weight: float) -> None:
        """Give `row` this share of the mean."""
        for i in range(len(self.mean)):
            x = np.float64(row[i])
            self.mean[i] += weight * (x - self.mean[i])
            self.square[i] += weight * (x * x - self.square[i])

    @kernel
    def normalise(self, row: Floats) -> None:
        for i in range(len(self.mean)):
            row[i] -= self.mean[i]
        if self.divides:
            for i in range(len(self.mean)):
                variance = (self.square[i] - self.mean[i] ** 2) * self.correction + self.epsilon
                row[i] /= math.sqrt(max(variance, _LEAST_VARIANCE))


class RunningCmn(Stage):
    """The mean of all frames so far, the prior's included, forgetting once there are `window`.

    Long pauses are left out, so the mean stays that of speech with its ordinary silences.
    """

    stored_as = "RunningCmn"

    def __init__(self, prior: Prior, window: int, variance: bool = False) -> None:
        dim = len(prior.mean)
        self.reads, self.leaves = [SNR, features(dim)], [running_mean(dim)]
        self.moments = Moments(prior, variance)
        self.window = window

    def state(self) -> State:
        return {"moments": self.moments}

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        moments = self.moments
        if not frame.flags & (MUTED | PAUSED):
            moments.count = min(moments.count + 1, self.window)
            moments.blend(frame.values, 1 / moments.count)
        moments.normalise(frame.values)
        copy(frame.mean, moments.mean, len(moments.mean))
        return True


class RestoreMean(Stage):
    """Undoes `RunningCmn`."""

    def __init__(self, dim: int) -> None:
        self.reads = [features(dim), running_mean(dim)]
        self.dim = dim

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        for i in range(self.dim):
            frame.values[i] += frame.mean[i]
        return True


class SlidingCmn(Stage):
    """The mean of the latest `window` frames, as in Kaldi's online CMVN.

    The prior plays the part of Kaldi's global statistics: it fills what the window lacks.
    """

    stored_as = "SlidingCmn"

    def __init__(self, prior: Prior, window: int, variance: bool) -> None:
        self.reads = [LEVEL, features(len(prior.mean))]
        self.moments = Moments(prior, variance)
        self.prior_mean, self.prior_square = self.moments.mean.copy(), self.moments.square.copy()
        self.prior_frames = prior.frames
        self.rows = np.zeros((window, len(prior.mean)), np.float32)
        self.sums, self.squares = np.zeros((2, len(prior.mean)))
        self.seen = 0

    def state(self) -> State:
        return {
            "rows": (self.rows, VALUE),
            "sums": (self.sums, SIGNED_POWER),
            "squares": (self.squares, SIGNED_POWER),
            "seen": (self.view("seen"), COUNT),
            "moments": self.moments,
        }

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        if not frame.flags & MUTED:
            window, row = len(self.rows), self.rows[self.seen % len(self.rows)]
            self.seen += 1
            heard = min(self.seen, window)
            assumed = min(window - heard, self.prior_frames)
            for i in range(len(row)):
                new, old = np.float64(frame.values[i]), np.float64(row[i])
                row[i] = new
                self.sums[i] += new - old
                self.squares[i] += new * new - old * old
                mean = self.sums[i] + assumed * self.prior_mean[i]
                square = self.squares[i] + assumed * self.prior_square[i]
                self.moments.mean[i] = mean / (heard + assumed)
                self.moments.square[i] = square / (heard + assumed)
        self.moments.normalise(frame.values)
        return True


class UtteranceCmn(Stage):
    """The mean of the whole utterance, whose frames wait for the flush.

    Past `max_held_frames` the oldest one leaves, with the mean of all that has been heard.
    """

    stored_as = "UtteranceCmn"

    def __init__(self, config: Config) -> None:
        dim = config.static_dim
        self.reads = [LEVEL, features(dim)]
        self.moments = Moments(Prior(np.zeros(dim), np.ones(dim), 0), config.cmn_variance)
        self.moments.epsilon = config.cmn_epsilon
        self.unbiased = config.cmn_unbiased
        self.uncounted = 0 if config.cmn_muted else MUTED
        self.line = DelayLine(dim, future=config.max_held_frames)

    def state(self) -> State:
        return {"moments": self.moments, "line": self.line}

    def end_utterance(self) -> None:
        self.moments.count = 0

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        if not frame.draining and not frame.flags & self.uncounted:
            self.moments.count += 1
            self.moments.blend(frame.values, 1 / self.moments.count)
        if not self.line.advance(frame):
            return False
        if self.unbiased:
            self.moments.correction = self.moments.count / max(self.moments.count - 1, 1)
        self.moments.normalise(frame.values)
        return True


class GlobalCmvn(Stage):
    """A fixed mean and scale, from a recogniser's training data."""

    def __init__(self, shift: NDArray[np.float64], scale: NDArray[np.float64]) -> None:
        self.reads = [features(len(shift))]
        self.shift, self.scale = shift, scale

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        for i in range(len(self.shift)):
            frame.values[i] = (frame.values[i] + self.shift[i]) * self.scale[i]
        return True
