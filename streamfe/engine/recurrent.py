"""The small recurrent network that both speech detection and learned compensation run.

a = relu(W1 x + b1)
h = LSTM(a)                                     Hochreiter and Schmidhuber, 1997
y = W3 relu(W2 [a, h] + b2) + b3
"""

from collections.abc import Callable
from typing import Any

from streamfe.engine.archive import MAX_AXIS, Arrays
from streamfe.engine.byte_layer import ByteLayer
from streamfe.engine.lanes import (
    LANES,
    Floats,
    Lanes,
    exp,
    fma,
    load,
    maximum,
    minimum,
    store,
    zeros,
)
from streamfe.engine.layer import Layer
from streamfe.engine.structs import Struct, kernel
from streamfe.engine.tracing import unrolled

MAX_CELL = 100.0  # far into tanh's flat part, so the limit only stops a drift over hours

# The stored arrays and their axes: F inputs, H hidden units with 4H gates, and D outputs.
AXES = {
    "input_weights": "H F",
    "input_bias": "H",
    "gate_weights": "4H 2H",
    "gate_bias": "4H",
    "hidden_weights": "H 2H",
    "hidden_bias": "H",
    "output_weights": "D H",
    "output_bias": "D",
}


def axis_sizes(arrays: Arrays, inputs: int) -> dict[str, int]:
    """What F and the axes of H must be. A number of units that cannot be run fits no array."""
    units = arrays["input_bias"].size if "input_bias" in arrays else 0
    usable = units % LANES == 0 and 0 < units <= MAX_AXIS
    return {"F": inputs, "H": units if usable else -1, "2H": 2 * units, "4H": 4 * units}


@unrolled
def sigmoid(x: Lanes) -> Lanes:
    return 1.0 / (1.0 + exp(0.0 - x))


@unrolled
def _tanh(x: Lanes) -> Lanes:
    return fma(sigmoid(x + x), 2.0, -1.0)


class Layers(Struct):
    """The weights, which all streams of a model share. `array` gives each by its name in AXES."""

    def __init__(self, array: Callable[[str], Any], kind: type[Layer | ByteLayer] = Layer) -> None:
        self.units = len(array("input_bias"))
        self.input = kind(array("input_weights"), array("input_bias"), rectified=True)
        self.gates = kind(array("gate_weights"), array("gate_bias"), rectified=False)
        self.hidden = kind(array("hidden_weights"), array("hidden_bias"), rectified=True)
        self.output = kind(array("output_weights"), array("output_bias"), rectified=False)


class Recurrent(Struct):
    """One stream's pass through the layers. `activations` and `cell` are what it remembers."""

    def __init__(self, layers: Layers) -> None:
        self.layers = layers
        self.activations = zeros(2 * layers.units)  # a, then h
        self.gates = zeros(4 * layers.units)  # input, forget, candidate, output
        self.cell, self.hidden = zeros(2, layers.units)
        self.output = zeros(len(layers.output.bias))
        self.scratch: Any = layers.input.Scratch(max(layers.input.inputs, 2 * layers.units))

    @kernel
    def advance(self, inputs: Floats) -> None:
        """Take one step, and leave y in `output`."""
        layers, gates, units = self.layers, self.gates, self.layers.units
        layers.input.apply(inputs, self.activations, self.scratch)
        layers.gates.apply(self.activations, gates, self.scratch)
        for i in range(0, units, LANES):
            kept = sigmoid(load(gates, units + i)) * load(self.cell, i)
            cell = fma(sigmoid(load(gates, i)), _tanh(load(gates, 2 * units + i)), kept)
            cell = minimum(maximum(cell, -MAX_CELL), MAX_CELL)
            store(self.cell, i, cell)
            store(self.activations, units + i, sigmoid(load(gates, 3 * units + i)) * _tanh(cell))
        layers.hidden.apply(self.activations, self.hidden, self.scratch)
        layers.output.apply(self.hidden, self.output, self.scratch)
