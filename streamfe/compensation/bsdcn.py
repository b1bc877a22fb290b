"""Blind SNR-dependent cepstral normalisation (Liu, Acero and Stern, 1992), as a stream.

    x = z + clean mean at the same rank of SNR - mean of what was heard at this SNR

It needs no stereo data. The original aligns the two SNR histograms by dynamic programming; this
variant matches their cumulative sums, so the model holds the clean mean of each SNR quantile.
"""

import numpy as np

from streamfe.compensation.fcdcn import snr_bin
from streamfe.compensation.model import Model
from streamfe.engine.frame import SNR, WorkingFrame, features
from streamfe.engine.stage import Stage
from streamfe.engine.state import SIGNED_POWER, State
from streamfe.engine.structs import kernel
from streamfe.frames import MUTED, PAUSED

_BINS, _BIN_DB = 30, 2.0
_MEMORY = 3000  # frames
_DOUBT = 20.0  # a bin's correction is half trusted after this many frames


class Bsdcn(Stage):
    stored_as = "Bsdcn"

    def __init__(self, model: Model) -> None:
        self.reads = [SNR, features(len(model["mean"]))]
        self.clean = model["snr_means"] * model["scale"]
        self.counts = np.zeros(_BINS)
        self.means = np.zeros((_BINS, self.clean.shape[1]))

    def state(self) -> State:
        return {"counts": (self.counts, (0, 2 * _MEMORY)), "means": (self.means, SIGNED_POWER)}

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        if frame.flags & MUTED:
            return True
        counts, at = self.counts, snr_bin(frame.snr_db / _BIN_DB, _BINS)
        mean = self.means[at]
        if not frame.flags & PAUSED:
            for b in range(_BINS):
                counts[b] *= 1 - 1 / _MEMORY
            counts[at] += 1
            for i in range(len(mean)):
                mean[i] += (frame.values[i] - mean[i]) / counts[at]
        below, whole = 0.0, 1e-9
        for b in range(_BINS):
            below += counts[b] if b < at else 0.0
            whole += counts[b]
        # The bin covers a run of quantiles, and stands for the mean of them.
        first = min(int(below / whole * len(self.clean)), len(self.clean) - 1)
        last = min(int((below + counts[at]) / whole * len(self.clean)), len(self.clean) - 1)
        trust = counts[at] / (counts[at] + _DOUBT)
        for i in range(len(mean)):
            clean = 0.0
            for quantile in range(first, last + 1):
                clean += self.clean[quantile, i]
            frame.values[i] += trust * (clean / (last + 1 - first) - mean[i])
        return True
