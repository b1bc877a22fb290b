"""Which environment is being heard: the one whose distortion is least, gathered over time.

With a refined model, distortions are in nats, and two cues that a single frame after CMN lacks add
to them, each as a Gaussian for the environment and SNR: the spectrum's shape before CMN, which
shows a telephone's band and a noise's colour, and its change from the frames just before, which
shows reverberation.

Pauses and muted input are left out. Another environment takes over once it leads by a margin, which
is wider while little has been heard, so the choice does not flicker. After a clear change, the old
evidence and the running mean are cut short.
"""

from functools import lru_cache

import numpy as np

from streamfe.compensation.model import Model
from streamfe.engine.frame import WorkingFrame
from streamfe.engine.lanes import LANES, Floats, copy, fma, load, padded, spread, total, zeros
from streamfe.engine.state import COUNT, POWER, VALUE, State, Stateful
from streamfe.engine.structs import Struct, kernel
from streamfe.frames import NO_ENVIRONMENT

CUE_POLE = 0.6  # of the average that a frame's change is measured from
_OUTLIER = 5.0  # the most that one frame can count against an environment
_UPSET = 1.5  # when even the best is this far behind as it takes over, the past was elsewhere
AFTER_UPSET = 50  # frames' worth of that past that still counts
_BLEND = 0.45  # an environment this far behind the best gets about 1/e of its weight


class Cues(Struct):
    def __init__(self, model: Model) -> None:
        self.scale = model["scale"]
        self.means, self.precisions, self.penalties = zeros(1, 1, 1), zeros(1, 1, 1), zeros(1, 1)
        if "refinements" in model.parts:
            self.means = padded(model["cue_means"].swapaxes(0, 1))
            self.precisions = padded(model["cue_precisions"].swapaxes(0, 1))
            self.penalties = padded(model["cue_penalties"].T)


_cues = lru_cache(maxsize=16)(Cues)  # shared by all streams of a model


class Evidence(Stateful):
    """Each environment's mean distortion beyond the best one's, and the choice that follows."""

    def __init__(self, model: Model, memory: int) -> None:
        self.memory = memory
        self.refined = "refinements" in model.parts
        self.cues = _cues(model)
        self.recent = np.zeros(len(self.cues.scale))
        self.observed = zeros(2 * len(self.recent))
        self.distortions = np.zeros(len(model.environments))
        self.latest = np.zeros(len(model.environments), np.float32)
        self.count = 0
        self.choice = NO_ENVIRONMENT
        self.upset = False  # whether the latest choice found the surroundings changed

    def state(self) -> State:
        return {
            "recent": (self.recent, VALUE),
            "distortions": (self.distortions, POWER),
            "count": (self.view("count"), COUNT),
            "choice": (self.view("choice"), (0, NO_ENVIRONMENT)),
        }

    @kernel
    def gather(self, frame: WorkingFrame, snr_bin: int, vq_distortions: Floats) -> None:
        distortions = self.latest  # a copy, because the correction still needs them as they are
        copy(distortions, vq_distortions, len(distortions))
        if self.refined:
            self.add_cues(frame, snr_bin, distortions)
        self.count = min(self.count + 1, self.memory)
        best, most = distortions[0], _OUTLIER if self.refined else POWER[1]
        for distortion in distortions:
            best = min(best, distortion)
        rate = 1 / self.count
        for m in range(len(distortions)):
            self.distortions[m] += rate * (min(distortions[m] - best, most) - self.distortions[m])

    @kernel
    def add_cues(self, frame: WorkingFrame, snr_bin: int, distortions: Floats) -> None:
        cues, dim = self.cues, len(self.recent)
        for i in range(dim):
            raw = min(max((frame.values[i] + frame.mean[i]) / cues.scale[i], -1e6), 1e6)
            change = raw - self.recent[i] if self.count else 0.0
            self.observed[i], self.observed[dim + i] = raw, change
            self.recent[i] = raw - CUE_POLE * change
        for m in range(len(distortions)):
            squares = spread(0.0)
            for i in range(0, len(self.observed), LANES):
                difference = load(self.observed, i) - load(cues.means[snr_bin, m], i)
                squares = fma(
                    difference * difference, load(cues.precisions[snr_bin, m], i), squares
                )
            distortions[m] += total(squares) + cues.penalties[snr_bin, m]

    @kernel
    def choose(self, weights: Floats, lead: float) -> int:
        """Change the choice if another environment leads it by `lead`, and set the weights."""
        distortions, best, self.upset = self.distortions, 0, False
        for m in range(len(distortions)):
            if distortions[m] < distortions[best]:
                best = m
        if self.choice >= len(distortions) or distortions[best] + lead < distortions[self.choice]:
            self.upset = self.count == self.memory and distortions[best] > _UPSET
            if self.upset:
                self.count = min(self.count, AFTER_UPSET)
            self.choice = best
        # The less has been heard, the wider the blend.
        sharpness, whole = self.count / (self.count + 20) / _BLEND, 0.0
        for m in range(len(weights)):
            weights[m] = m == self.choice
            if self.refined:
                behind = (distortions[m] - distortions[best]) * sharpness
                weights[m] = max(1 - behind / 5, 0.0) ** 4  # like exp(-behind), but it ends
            whole += weights[m]
        for m in range(len(weights)):
            weights[m] /= whole
        return self.choice
