"""Corrections looked up by SNR, codeword and environment (Liu, Stern, Huang and Acero, 1993).

    SDCN      x = z + r[l]             l: the frame's SNR in whole dB
    FCDCN     x = z + r[k, l]          k: the codeword with the least |z + r[k, l] - c[k]|²
    MFCDCN    x = z + r[k, l, m]       m: the environment with the least such distortion over
    IMFCDCN                               the utterance, or over this and earlier utterances

A model holds the centres c[k] - r[k, l, m]. One trained as in the paper is used exactly so. A
refined one weighs each distance into a negative log likelihood, blends codewords and environments
by their posteriors, and gives the result back a quarter of the spread that averaging takes from it.

Judge any change by word errors. Corrections that come closer to the clean cepstra by shrinking
towards their mean make the recogniser insert and delete more words.
"""

from functools import lru_cache

import numpy as np

from streamfe.compensation.model import Model
from streamfe.compensation.selection import AFTER_UPSET, Evidence
from streamfe.engine.frame import SNR, WorkingFrame, features, running_mean
from streamfe.engine.lanes import (
    LANES,
    Floats,
    copy,
    exp,
    fma,
    if_less,
    least,
    load,
    minimum,
    padded,
    spread,
    store,
    total,
    zeros,
)
from streamfe.engine.stage import DelayLine, Stage
from streamfe.engine.state import State
from streamfe.engine.structs import Struct, kernel
from streamfe.frames import MUTED, PAUSED
from streamfe.normalization.cmn import RunningCmn

_LEAD = 0.02  # how far ahead another must be to be chosen, once the choice has settled
_EARLY_LEAD = 30.0  # and, divided by the frames heard, before that
_UNUSED = 1e30
_AT_ONCE = 2 * LANES  # codewords. With fewer, each sum would wait for its own last step


@kernel
def snr_bin(snr_db: float, bins: int) -> int:
    return min(max(int(snr_db + 0.5), 0), bins - 1)


class Sdcn(Stage):
    def __init__(self, model: Model, environment: str) -> None:
        self.reads = [SNR, features(len(model["mean"]))]
        self.environment = model.environments.index(environment)
        self.corrections = model["sdcn"][self.environment] * model["scale"]

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        frame.environment = self.environment
        if not frame.flags & MUTED:
            correction = self.corrections[snr_bin(frame.snr_db, len(self.corrections))]
            for i in range(len(correction)):
                frame.values[i] += correction[i]
        return True


def _by_codewords(table: Floats, filler: float) -> Floats:
    """The table with its last axis filled up to a multiple of `_AT_ONCE`."""
    widths = [(0, 0)] * (table.ndim - 1) + [(0, -table.shape[-1] % _AT_ONCE)]
    return padded(np.pad(table.astype(np.float32), widths, constant_values=filler))


class Tables(Struct):
    """A model's tables, laid out so that one frame reads one stretch of memory."""

    def __init__(self, model: Model) -> None:
        self.scale = model["scale"].astype(np.float32)
        self.centres = _by_codewords(model["centres"].transpose(1, 0, 3, 2), 0)  # L M D K
        corrections = _by_codewords(model["corrections"].transpose(1, 0, 3, 2), 0)
        self.corrections = padded(corrections.swapaxes(2, 3))  # L M K D
        self.precisions = np.ascontiguousarray(model["precisions"].T, np.float32)
        self.penalties = _by_codewords(model["penalties"].swapaxes(0, 1), _UNUSED)
        self.refined = "refinements" in model.parts
        gains = model["gains"] if self.refined else np.ones((len(model.environments), 1))
        self.gains = padded(gains * model["scale"])


_tables = lru_cache(maxsize=16)(Tables)  # shared by all streams of a model


class Corrector(Struct):
    """Scores a frame against each environment, and corrects it by a mixture of them."""

    def __init__(self, model: Model) -> None:
        self.tables = _tables(model)
        _, environments, self.dim, codewords = self.tables.centres.shape
        self.bin = 0
        self.z, self.corrected = zeros(2, self.dim)
        self.distances = zeros(environments, codewords)
        self.distortions, self.weights = np.zeros((2, environments), np.float32)
        self.posteriors = zeros(codewords)

    @kernel
    def score(self, frame: WorkingFrame, everyone: bool) -> None:
        """Fill in the distortions of all environments, or of those that have weight."""
        tables = self.tables
        self.bin = snr_bin(frame.snr_db, len(tables.centres))
        for i in range(self.dim):
            self.z[i] = min(max(frame.values[i] / tables.scale[i], -1e6), 1e6)
        for m in range(len(self.weights)):
            if not (everyone or self.weights[m]):
                continue
            centres, penalties = tables.centres[self.bin, m], tables.penalties[self.bin, m]
            nearest = spread(_UNUSED)
            precision = tables.precisions[self.bin, m]
            for k in range(0, len(penalties), _AT_ONCE):
                a = b = spread(0.0)
                for i in range(self.dim):
                    from_a = load(centres[i], k) - self.z[i]
                    from_b = load(centres[i], k + LANES) - self.z[i]
                    a, b = fma(from_a, from_a, a), fma(from_b, from_b, b)
                a = fma(a, precision, load(penalties, k))
                b = fma(b, precision, load(penalties, k + LANES))
                store(self.distances[m], k, a)
                store(self.distances[m], k + LANES, b)
                nearest = minimum(minimum(a, b), nearest)
            self.distortions[m] = least(nearest)

    @kernel
    def correct(self, frame: WorkingFrame) -> None:
        """Correct the frame that was scored last, by the environments that have weight."""
        for i in range(0, len(self.corrected), LANES):
            store(self.corrected, i, spread(0.0))
        for m in range(len(self.weights)):
            if not self.weights[m]:
                continue
            share, corrections = 1 / self.find_posteriors(m), self.tables.corrections[self.bin, m]
            for i in range(0, len(self.corrected), LANES):
                even = odd = spread(0.0)
                for k in range(len(corrections) >> 1):
                    even = fma(self.posteriors[2 * k], load(corrections[2 * k], i), even)
                    odd = fma(self.posteriors[2 * k + 1], load(corrections[2 * k + 1], i), odd)
                x = fma(even + odd, share, load(self.z, i)) * load(self.tables.gains[m], i)
                store(self.corrected, i, fma(x, self.weights[m], load(self.corrected, i)))
        copy(frame.values, self.corrected, self.dim)

    @kernel
    def find_posteriors(self, m: int) -> float:
        """Weigh the codewords of environment m, and return the sum of the weights."""
        sums = spread(0.0)
        for k in range(0, len(self.posteriors), LANES):
            behind = load(self.distances[m], k) - self.distortions[m]
            # Dropping the unlikely ones also keeps slow denormal numbers out of the sums.
            soft = if_less(behind, 20.0, exp(0.0 - behind), 0.0)
            posteriors = soft if self.tables.refined else if_less(0.0, behind, 0.0, 1.0)
            store(self.posteriors, k, posteriors)
            sums += posteriors
        return float(total(sums))


class Fcdcn(Stage):
    def __init__(self, model: Model, environment: str) -> None:
        self.reads = [SNR, features(len(model["mean"]))]
        self.environment = model.environments.index(environment)
        self.corrector = Corrector(model)
        self.corrector.weights[self.environment] = 1

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        frame.environment = self.environment
        if not frame.flags & MUTED:
            self.corrector.score(frame, False)
            self.corrector.correct(frame)
        return True


class Imfcdcn(Stage):
    """Decides on every frame, from distortions that fade over `memory` frames of speech.

    When the surroundings change, it makes the running mean before it forget them too.
    """

    stored_as = "Imfcdcn"

    def __init__(self, model: Model, memory: int, cmn: RunningCmn) -> None:
        dim = len(model["mean"])
        self.reads = [SNR, features(dim), running_mean(dim)]
        self.moments = cmn.moments
        self.corrector = Corrector(model)
        self.evidence = Evidence(model, memory)

    def state(self) -> State:
        return {"evidence": self.evidence}

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        corrector, evidence = self.corrector, self.evidence
        if not frame.flags & MUTED:
            # A pause is no evidence, so there the environments that are not in use cost nothing.
            if not frame.flags & PAUSED:
                corrector.score(frame, True)
                evidence.gather(frame, corrector.bin, corrector.distortions)
            evidence.choose(corrector.weights, _LEAD + _EARLY_LEAD / (evidence.count + 1))
            if frame.flags & PAUSED:
                corrector.score(frame, False)
            if evidence.upset:
                self.moments.count = min(self.moments.count, AFTER_UPSET)
            corrector.correct(frame)
        frame.environment = evidence.choice
        return True


class Mfcdcn(Stage):
    """Decides once for each utterance, whose frames wait for the flush, up to `limit` of them."""

    stored_as = "Mfcdcn"

    def __init__(self, model: Model, limit: int) -> None:
        dim = len(model["mean"])
        self.reads, self.leaves = [SNR, features(dim), running_mean(dim)], [running_mean(dim)]
        self.corrector = Corrector(model)
        self.evidence = Evidence(model, 2**60)
        self.line = DelayLine(2 * dim, future=limit)  # the features, then their mean

    def state(self) -> State:
        return {"evidence": self.evidence, "line": self.line}

    def end_utterance(self) -> None:
        self.evidence.count = 0

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        corrector, evidence = self.corrector, self.evidence
        if not frame.draining and not frame.flags & (MUTED | PAUSED):
            corrector.score(frame, True)
            evidence.gather(frame, corrector.bin, corrector.distortions)
        copy(frame.values[corrector.dim :], frame.mean, corrector.dim)
        if not self.line.advance(frame):
            return False
        copy(frame.mean, frame.values[corrector.dim :], corrector.dim)
        frame.environment = evidence.choose(corrector.weights, 0.0)
        if not frame.flags & MUTED:
            corrector.score(frame, False)
            corrector.correct(frame)
        return True
