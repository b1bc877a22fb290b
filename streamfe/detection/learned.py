"""Learned speech detection: two convolutions over the cues of `cues.py`, and a recurrent network.

It takes its samples straight from the ring buffer, on a 20 ms grid of its own, so it works the
same under any preset's window, hop and rate. A frame gets the result of the latest step, and so
nothing is held back.

The network gives two probabilities: that a word is being spoken, and that a turn is going on,
with its short pauses. `learned` and `learned-2` have their own weights, and each makes one
probability of the two in its own way.
"""

from streamfe.detection.cues import FIRST_STEP_S, STEP_S, Cues
from streamfe.detection.model import DetectorModel
from streamfe.engine.convolution import Convolution
from streamfe.engine.frame import LEVEL, PROBABILITY, WorkingFrame
from streamfe.engine.framing import SAMPLE, Framer
from streamfe.engine.lanes import LANES, Floats, load, store, zeros
from streamfe.engine.layer import bounded
from streamfe.engine.recurrent import MAX_CELL, Recurrent, sigmoid
from streamfe.engine.stage import Stage
from streamfe.engine.state import COUNT, DECIBELS, FRACTION, VALUE, State
from streamfe.engine.structs import Struct, kernel
from streamfe.frames import MUTED

_BLEND = (0.55, 0.1, 0.35)  # of the word's probability, the turn's, and the turn's mean
_FALL = 0.31  # a step: the share of the way that `learned-2` follows a word down
_SURE, _YOUNG_TURN = 0.8, 0.35  # the turn's mean takes about 0.2 s to reach this
_LONE_WORD, _PAUSE_IN_A_TURN = 0.9, 0.3  # what these get from `learned-2`
_MEAN_RATE = 0.04


class _Patterns(Struct):
    """What one convolution finds."""

    def __init__(self, weights: Convolution, bias: Floats) -> None:
        self.weights, self.bias = weights, bias
        self.values = zeros(len(bias))

    @kernel
    def find(self, inputs: Floats) -> None:
        self.weights.apply(inputs, 0, len(self.bias) // LANES, self.values)
        for i in range(0, len(self.bias), LANES):
            store(self.values, i, bounded(load(self.values, i) + load(self.bias, i), 0.0))


class LearnedDetector(Stage):
    """`learned` blends both with the turn's mean, so it asks more of a lone sound than of talk."""

    stored_as = "LearnedDetector"
    reads = (LEVEL,)
    leaves = (PROBABILITY,)

    def __init__(self, model: DetectorModel, framer: Framer, rate: int) -> None:
        self.framer = framer
        self.cues = Cues(rate)
        self.fine, self.coarse = (_Patterns(*each) for each in model.filters)
        self.network = Recurrent(model.layers)
        self.outputs = zeros(LANES)
        self.hop = round(STEP_S * rate)
        self.opening = self.cues.length - round(FIRST_STEP_S * rate)  # zeros before the audio
        self.samples = zeros(self.cues.length + LANES)
        self.filled = self.opening
        self.taken = 0  # of the framer's samples
        self.probability = self.turn_mean = 0.0

    def state(self) -> State:
        return {
            "samples": (self.samples, SAMPLE),
            "filled": (self.view("filled"), (0, self.cues.length - 1)),
            "taken": (self.view("taken"), COUNT),
            "probability": (self.view("probability"), FRACTION),
            "turn_mean": (self.view("turn_mean"), FRACTION),
            "started": (self.cues.view("started"), FRACTION),
            "previous": (self.cues.previous, DECIBELS),
            "envelope": (self.cues.envelope, DECIBELS),
            "activations": (self.network.activations, VALUE),
            "cell": (self.network.cell, (-MAX_CELL, MAX_CELL)),
        }

    def is_consistent(self) -> bool:
        return self.taken <= self.framer.received

    def end_utterance(self) -> None:
        """It starts cold again, or a word that a flush cut off would start the next utterance."""
        self.samples[:] = self.network.activations[:] = self.network.cell[:] = 0
        self.filled, self.taken, self.probability = self.opening, 0, 0.0
        self.turn_mean, self.cues.started = 0.0, False

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        framer, length = self.framer, self.cues.length
        # Only a detector that starts in mid-stream finds that the ring has moved on.
        self.taken = max(self.taken, framer.received - framer.capacity)
        while self.taken < framer.received:
            count = min(framer.received - self.taken, length - self.filled)
            framer.read(self.taken, count, self.samples[self.filled :])
            self.taken += count
            self.filled += count
            if self.filled == length:
                self.listen()
                self.filled -= self.hop
                for i in range(0, self.filled, LANES):
                    store(self.samples, i, load(self.samples, self.hop + i))
        frame.speech_probability = self.when_muted() if frame.flags & MUTED else self.probability
        return True

    @kernel
    def listen(self) -> None:
        self.cues.measure(self.samples)
        self.fine.find(self.cues.values)
        self.coarse.find(self.fine.values)
        self.network.advance(self.coarse.values)
        store(self.outputs, 0, sigmoid(load(self.network.output, 0)))
        word, turn = self.outputs[0], self.outputs[1]
        self.turn_mean += _MEAN_RATE * (turn - self.turn_mean)
        self.probability = min(self.blend(word, turn), 1.0)

    @kernel
    def blend(self, word: float, turn: float) -> float:
        return _BLEND[0] * word + _BLEND[1] * turn + _BLEND[2] * self.turn_mean

    @kernel
    def when_muted(self) -> float:
        return 0.0


class WordDetector(LearnedDetector):
    """`learned-2` follows the words. A long turn lifts words and pauses, but no pause to 0.5."""

    stored_as = "WordDetector"

    def __init__(self, model: DetectorModel, framer: Framer, rate: int) -> None:
        super().__init__(model, framer, rate)
        self.word = 0.0  # it falls gently, so that the silence before a "t" stays in the word

    def state(self) -> State:
        return {**super().state(), "word": (self.view("word"), FRACTION)}

    def end_utterance(self) -> None:
        super().end_utterance()
        self.word = 0.0

    @kernel
    def blend(self, word: float, turn: float) -> float:
        if self.word > _SURE and self.turn_mean < _YOUNG_TURN:
            word = 1.0  # a clear "yes" lasts the 0.2 s that agent frameworks wait for
        self.word = max(word * turn, self.word + _FALL * (word * turn - self.word))
        in_a_word = _LONE_WORD + (1 - _LONE_WORD) * self.turn_mean
        return self.word * in_a_word + (1 - self.word) * _PAUSE_IN_A_TURN * self.turn_mean

    @kernel
    def when_muted(self) -> float:
        """A noise gate or a lost packet inside a turn is a pause like any other."""
        return min(self.probability, _PAUSE_IN_A_TURN)
