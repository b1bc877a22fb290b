"""The network that says how much of each band to keep.

A recurrent network hears the cues of all bands, and gives each band two hints. A small layer, the
same for every band, then weighs those hints against the band's own cues. What that layer learns in
one band serves in all, which carries over to rooms and devices that training did not have.
"""

from streamfe.cleaning.bands import BANDS
from streamfe.cleaning.model import BAND_UNITS, HINTS, CleanerModel
from streamfe.engine.lanes import (
    LANES,
    Floats,
    first,
    fma,
    load,
    maximum,
    minimum,
    spread,
    store,
    zeros,
)
from streamfe.engine.recurrent import MAX_CELL, Recurrent, sigmoid
from streamfe.engine.state import FRACTION, VALUE, State, Stateful
from streamfe.engine.structs import kernel

MAX_CUE = 15.875  # cues are natural logarithms of power, so this is 69 dB


class Mask(Stateful):
    def __init__(self, model: CleanerModel) -> None:
        self.network = Recurrent(model.layers)
        self.weights, self.bias = model["band_weights"], model["band_bias"]
        self.gain_weights = model["gain_weights"]
        self.gains = zeros(BANDS)
        self.speech = 0.0  # the probability that the talker speaks

    def state(self) -> State:
        return {
            "activations": (self.network.activations, VALUE),
            "gains": (self.gains, (0, 2)),
            "speech": (self.view("speech"), FRACTION),
            "cell": (self.network.cell, (-MAX_CELL, MAX_CELL)),
        }

    @kernel
    def advance(self, cues: Floats, kept: float) -> None:
        """From cues of shape (kinds, BANDS), to `speech` and to `gains` from `kept` up to 1."""
        for i in range(0, cues.size, LANES):
            store(cues, i, minimum(maximum(load(cues, i), -MAX_CUE), MAX_CUE))
        self.network.advance(cues)
        hints, kinds = self.network.output, len(cues)
        for i in range(0, BANDS, LANES):
            logit = load(hints, i)
            for unit in range(BAND_UNITS):
                weights, x = self.weights[unit], spread(self.bias[unit])
                for kind in range(kinds):
                    x = fma(weights[kind], load(cues, kind * BANDS + i), x)
                for hint in range(HINTS):
                    x = fma(weights[kinds + hint], load(hints, hint * BANDS + i), x)
                logit = fma(self.gain_weights[unit], maximum(x, 0.0), logit)
            store(self.gains, i, fma(sigmoid(logit), 1 - kept, kept))
        self.speech = first(sigmoid(load(hints, HINTS * BANDS)))
