"""Learned compensation: a small recurrent network predicts the clean-minus-degraded features.

    x = z(t) + deviation * network([f(t), f(t+1), f(t+2)])

The network is that of `engine/recurrent.py`, and f holds the inputs that `Observe` gathers.
"""

from functools import lru_cache

from streamfe.compensation.model import NETWORK_BANDS, NETWORK_SPAN, Model, network_inputs
from streamfe.config import Config
from streamfe.engine.frame import (
    SNR,
    SPECTRUM,
    Content,
    WorkingFrame,
    features,
    running_mean,
    values,
)
from streamfe.engine.lanes import LANES, copy, fma, load, log, store, zeros
from streamfe.engine.matrix import Matrix
from streamfe.engine.recurrent import MAX_CELL, Layers, Recurrent
from streamfe.engine.stage import DelayLine, Stage
from streamfe.engine.state import COUNT, VALUE, State
from streamfe.engine.structs import kernel
from streamfe.features.banks import bin_frequencies, mel_edges, triangles
from streamfe.frames import FLAGS, MUTED, PAUSED
from streamfe.normalization.noise import lower_envelope


def observations(dim: int) -> Content:
    return values(network_inputs(dim), "network inputs")


class Observe(Stage):
    """Puts the network's other inputs behind the normalised features.

    They are the features' mean; a finer log spectrum, less its running mean and again less its
    lower envelope; the SNR; and a number that falls towards zero as the mean settles.
    """

    stored_as = "Observe"

    def __init__(self, config: Config) -> None:
        dim = config.static_dim
        self.reads = [SNR, SPECTRUM, features(dim), running_mean(dim)]
        self.leaves = [observations(dim)]
        edges = mel_edges(100, 0.45 * config.analysis_rate, NETWORK_BANDS)
        self.bank = Matrix(triangles(edges, bin_frequencies(config)))
        self.dim = dim
        self.window = config.cmn_frames
        self.bands, self.mean, self.floor = zeros(3, NETWORK_BANDS)
        self.count = 0

    def state(self) -> State:
        return {
            "mean": (self.mean, VALUE),
            "floor": (self.floor, VALUE),
            "count": (self.view("count"), COUNT),
        }

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        weight = rise = fall = 0.0
        if not frame.flags & (MUTED | PAUSED):
            self.count = min(self.count + 1, self.window)
            weight = 1 / self.count
        if not frame.flags & MUTED:  # for its first frames the envelope follows the mean
            rise, fall = max(weight if self.count <= 10 else 0.0, 0.002), max(weight, 0.06)
        self.bank.apply(frame.power, self.bands)
        copy(frame.values[self.dim :], frame.mean, self.dim)
        inputs = frame.values[2 * self.dim :]
        for i in range(0, NETWORK_BANDS, LANES):
            bands = log(load(self.bands, i) + 1.0)
            mean = fma(bands - load(self.mean, i), weight, load(self.mean, i))
            store(self.mean, i, mean)
            store(inputs, i, bands - mean)
            floor = lower_envelope(load(self.floor, i), bands, rise, fall)
            store(self.floor, i, floor)
            store(inputs, NETWORK_BANDS + i, bands - floor)
        inputs[2 * NETWORK_BANDS] = frame.snr_db
        inputs[2 * NETWORK_BANDS + 1] = 30 / (30 + self.count)
        return True


@lru_cache(maxsize=4)
def _layers(model: Model) -> Layers:
    """Shared by all streams of a model. The output layer takes in the deviation."""
    scales = {"output_weights": model["deviation"][:, None], "output_bias": model["deviation"]}
    return Layers(lambda name: scales.get(name, 1) * model[name])


class Network(Stage):
    stored_as = "Network"

    def __init__(self, model: Model) -> None:
        self.dim = len(model["mean"])
        self.reads = [observations(self.dim)]
        self.leaves = [features(self.dim), running_mean(self.dim)]
        self.network = Recurrent(_layers(model))
        self.line = DelayLine(network_inputs(self.dim), future=NETWORK_SPAN - 1)
        self.inputs = zeros(NETWORK_SPAN * self.line.width)

    def state(self) -> State:
        return {
            "both": (self.network.activations, VALUE),
            "cell": (self.network.cell, (-MAX_CELL, MAX_CELL)),
            "line": self.line,
        }

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        line = self.line
        if not line.advance(frame):
            return False
        copy(frame.mean, frame.values[self.dim :], self.dim)  # that of the delayed frame
        if frame.flags & MUTED:
            return True
        for offset in range(NETWORK_SPAN):
            # A muted frame ahead is not audio, so the current one stands in for it.
            row = line.at(0 if int(line.marks[line.at(offset), FLAGS]) & MUTED else offset)
            copy(self.inputs[offset * line.width :], line.rows[row], line.width)
        self.network.advance(self.inputs)
        for i in range(self.dim):
            frame.values[i] += self.network.output[i]
        return True
