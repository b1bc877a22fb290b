"""Learned compensation: a small recurrent network predicts the clean-minus-degraded features.

a = relu(W1 [f(t), f(t+1), f(t+2)] + b1)        f: the inputs that `Observe` gathers
h = LSTM(a)                                     Hochreiter and Schmidhuber, 1997
x = z(t) + deviation * (W3 relu(W2 [a, h] + b2) + b3)
"""

from functools import lru_cache

from streamfe.config import Config
from streamfe.engine.lanes import (
    LANES,
    Floats,
    Lanes,
    copy,
    exp,
    fma,
    load,
    log,
    maximum,
    minimum,
    padded,
    store,
    zeros,
)
from streamfe.engine.matrix import Matrix
from streamfe.engine.stage import COUNT, VALUE, DelayLine, Frame, Range, Stage
from streamfe.engine.structs import Struct, kernel
from streamfe.environment.model import NETWORK_BANDS, NETWORK_SPAN, Model, network_inputs
from streamfe.features.banks import bin_frequencies, mel_edges, triangles
from streamfe.frames import FLAGS, MUTED, PAUSED
from streamfe.normalization.noise import lower_envelope

_MAX_CELL = 100.0  # far into tanh's flat part, so it only stops a drift over hours


class Observe(Stage):
    """Puts the network's other inputs behind the normalised features and their mean.

    They are a finer log spectrum, less its running mean and again less its lower envelope; the
    SNR; and a number that falls towards zero as the mean settles.
    """

    def __init__(self, config: Config) -> None:
        edges = mel_edges(100, 0.45 * config.analysis_rate, NETWORK_BANDS)
        self.bank = Matrix(triangles(edges, bin_frequencies(config)))
        self.dim = config.static_dim
        self.window = config.cmn_frames
        self.bands, self.mean, self.floor = zeros(3, NETWORK_BANDS)
        self.count = 0

    def state(self) -> dict[str, Range]:
        return {"mean": VALUE, "floor": VALUE, "count": COUNT}

    @kernel
    def step(self, frame: Frame) -> bool:
        weight = rise = fall = 0.0
        if not frame.flags & (MUTED | PAUSED):
            self.count = min(self.count + 1, self.window)
            weight = 1 / self.count
        if not frame.flags & MUTED:
            rise, fall = max(weight if self.count <= 10 else 0.0, 0.002), max(weight, 0.06)
        self.bank.apply(frame.power, self.bands)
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


class Layer(Struct):
    def __init__(self, weights: Floats, bias: Floats, floor: float) -> None:
        self.weights = Matrix(weights)
        self.bias = padded(bias)
        self.floor = floor  # 0 makes it a rectifier

    @kernel
    def apply(self, x: Floats, out: Floats) -> None:
        self.weights.apply(x, out)
        for i in range(0, len(self.bias), LANES):
            y = maximum(load(out, i) + load(self.bias, i), self.floor)
            store(out, i, minimum(y, 1e6))


@lru_cache(maxsize=4)
def _layers(model: Model) -> tuple[Layer, ...]:
    """Shared by all streams of a model."""
    scale = model["deviation"]
    return (
        Layer(model["input_weights"], model["input_bias"], 0.0),
        Layer(model["gate_weights"], model["gate_bias"], -1e6),
        Layer(model["hidden_weights"], model["hidden_bias"], 0.0),
        Layer(scale[:, None] * model["output_weights"], scale * model["output_bias"], -1e6),
    )


@kernel
def _sigmoid(x: Lanes) -> Lanes:
    return 1.0 / (1.0 + exp(0.0 - x))


@kernel
def _tanh(x: Lanes) -> Lanes:
    return fma(_sigmoid(x + x), 2.0, -1.0)


class Network(Stage):
    def __init__(self, model: Model) -> None:
        self.first, self.gating, self.second, self.last = _layers(model)
        self.dim, self.units = model.arrays["output_weights"].shape
        self.line = DelayLine(network_inputs(self.dim), future=NETWORK_SPAN - 1)
        self.inputs = zeros(NETWORK_SPAN * self.line.width)
        self.both = zeros(2 * self.units)  # a, then h
        self.gates = zeros(4 * self.units)  # input, forget, candidate, output
        self.cell, self.hidden = zeros(2, self.units)
        self.correction = zeros(self.dim)

    def state(self) -> dict[str, Range]:
        return {"both": VALUE, "cell": (-_MAX_CELL, _MAX_CELL)}

    @kernel
    def step(self, frame: Frame) -> bool:
        line, units = self.line, self.units
        if not line.advance(frame):
            return False
        if frame.flags & MUTED:
            return True
        for offset in range(NETWORK_SPAN):
            # A muted frame ahead is not audio, so the current one stands in for it.
            row = line.at(0 if int(line.marks[line.at(offset), FLAGS]) & MUTED else offset)
            copy(self.inputs[offset * line.width :], line.rows[row], line.width)
        self.first.apply(self.inputs, self.both)
        self.gating.apply(self.both, self.gates)
        for i in range(0, units, LANES):
            kept = _sigmoid(load(self.gates, units + i)) * load(self.cell, i)
            cell = fma(_sigmoid(load(self.gates, i)), _tanh(load(self.gates, 2 * units + i)), kept)
            cell = minimum(maximum(cell, -_MAX_CELL), _MAX_CELL)
            store(self.cell, i, cell)
            store(self.both, units + i, _sigmoid(load(self.gates, 3 * units + i)) * _tanh(cell))
        self.second.apply(self.both, self.hidden)
        self.last.apply(self.hidden, self.correction)
        for i in range(self.dim):
            frame.values[i] += self.correction[i]
        return True
