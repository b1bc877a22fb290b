"""Band energies over the longest quasi-stationary window (Tyagi et al., 2006).

A window of n samples grows in steps of 0.625 ms until one all-pole model explains it and the next
r samples (10 ms) much worse than two do. With v the residual variance of each fit, that is when

    ((n + r) ln v_both - n ln v_window - r ln v_next) / 2 > threshold

Running sums of x[i] x[i - k] give any segment's autocorrelation by one subtraction, so a step
costs only its new samples. Tapers are scaled to equal energy, or c0 would jump with the length.
"""

import math
from functools import lru_cache

import numpy as np

from streamfe.analysis import Analysis
from streamfe.config import Config
from streamfe.engine.frame import SAMPLES, WorkingFrame, band_energies
from streamfe.engine.lanes import LANES, Floats, load, store, zeros
from streamfe.engine.stage import DelayLine, Stage
from streamfe.engine.state import State
from streamfe.engine.structs import kernel
from streamfe.features.fft import Fft
from streamfe.features.mel import bank_matrix, mfcc_stages
from streamfe.features.prediction import MIN_ERROR, Predictor
from streamfe.features.spectrum import taper

_STEP_MS, _NEXT_MS = 0.625, 10


@lru_cache(maxsize=8)
def _tapers(name: str, lengths: range) -> Floats:
    table, norm = zeros(len(lengths), lengths[-1]), np.linalg.norm(taper(name, lengths[0]))
    for row, length in zip(table, lengths, strict=True):
        shape = taper(name, length)
        row[:length] = shape * (norm / np.linalg.norm(shape))
    return table


class VariableScaleBank(Stage):
    """Takes the place of `FilterBank`. The frame's own window is the shortest."""

    stored_as = "VariableScaleBank"

    def __init__(self, analysis: Analysis) -> None:
        self.reads, self.leaves = [SAMPLES], [band_energies(analysis.bands)]
        longest = analysis.model_copy(update={"window_ms": analysis.qss_max_ms, "fft_size": None})
        if analysis.fft_points > longest.fft_points:
            longest = analysis.model_copy(update={"window_ms": analysis.qss_max_ms})
        self.shortest, self.hop = analysis.window_samples, analysis.hop_samples
        self.increment = round(_STEP_MS * analysis.analysis_rate / 1000)
        self.next = round(_NEXT_MS * analysis.analysis_rate / 1000)
        self.threshold = analysis.qss_threshold
        self.preemphasis = analysis.preemphasis
        lengths = range(self.shortest, longest.window_samples + 1, self.increment)
        future = -(-(lengths[-1] + self.next - self.shortest) // self.hop)
        self.line = DelayLine(self.shortest, future=future)
        self.samples = zeros(self.shortest + future * self.hop)
        self.sums = np.zeros((len(self.samples) + 1, analysis.lp_order + 1))
        self.model = Predictor(analysis.lp_order)
        self.tapers = _tapers(analysis.window, lengths)
        self.fft = Fft(longest.fft_points, lengths[-1])
        self.windowed, self.power = zeros(2, longest.fft_points)
        self.bank = bank_matrix(longest)

    def state(self) -> State:
        return {"line": self.line}

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        for i in range(0, self.shortest, LANES):
            emphasised = load(frame.samples, i) - load(frame.previous, i) * self.preemphasis
            store(frame.values, i, emphasised)
        if not self.line.advance(frame):
            return False
        shape = self.tapers[self.search(self.gather())]
        for i in range(0, len(shape), LANES):
            store(self.windowed, i, load(self.samples, i) * load(shape, i))
        self.fft.power(self.windowed, self.power)
        self.bank.apply(self.power, frame.values)
        return True

    @kernel
    def gather(self) -> int:
        """Join the frames that are held, and return the number of samples."""
        count = 0
        for offset in range(self.line.received - self.line.sent + 1):
            row = self.line.rows[self.line.at(offset)]
            for i in range(count - offset * self.hop, self.shortest):
                self.samples[count] = row[i]
                count += 1
        return count

    @kernel
    def search(self, available: int) -> int:
        """How many steps the window grows. At the end of the audio it stops where the test must."""
        x, sums, summed = self.samples, self.sums, 0
        for steps in range(len(self.tapers) - 1):
            length = self.shortest + steps * self.increment
            end = length + self.next
            if end > available:
                return steps
            for i in range(summed, end):
                for k in range(min(i + 1, sums.shape[1])):
                    sums[i + 1, k] = sums[i, k] + np.float64(x[i]) * x[i - k]
            summed = end
            gain = self.cost(0, end) - self.cost(0, length) - self.cost(length, end)
            if gain / 2 > self.threshold:
                return steps
        return len(self.tapers) - 1

    @kernel
    def cost(self, start: int, end: int) -> float:
        """n ln v for one segment."""
        for k in range(len(self.model.lags)):
            self.model.lags[k] = self.sums[end, k] - self.sums[start + k, k]
        self.model.fit()
        return (end - start) * math.log(max(self.model.error / (end - start), MIN_ERROR))


def qss_stages(config: Config) -> list[Stage]:
    return mfcc_stages(config, VariableScaleBank(config))
