"""Splits an utterance that grows past `max_speech_ms`, at its longest pause.

Nothing is decided until the limit is reached, and no frame waits for that. So the cut usually lies
in the past: the frame at the limit carries the distance back to it, and `Frames.events` turns that
into an end and a start at the cut. If the longest pause is still going on, the utterance just ends,
and the next one starts with the first frame of speech.
"""

import numpy as np

from streamfe.config import Config
from streamfe.engine.frame import PROBABILITY, UTTERANCE, WorkingFrame
from streamfe.engine.lanes import copy
from streamfe.engine.stage import Stage
from streamfe.engine.state import FRACTION, State
from streamfe.engine.structs import kernel
from streamfe.frames import SPEECH, SPLIT_SHIFT


class Splitter(Stage):
    """It comes last, so it counts the rows that the user gets."""

    stored_as = "Splitter"
    reads = (PROBABILITY, UTTERANCE)

    def __init__(self, config: Config) -> None:
        self.threshold = float(np.float32(config.speech_threshold))
        self.limit = config.max_speech_rows
        self.probabilities = np.zeros(self.limit + 1, np.float32)  # of this utterance's rows
        self.length = 0
        self.ended_early = False  # in a pause that the endpointer is still waiting out

    def state(self) -> State:
        return {
            "probabilities": (self.probabilities, FRACTION),
            "length": (self.view("length"), (0, self.limit)),
            "ended_early": (self.view("ended_early"), FRACTION),
        }

    def end_utterance(self) -> None:
        self.length, self.ended_early = 0, False

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        probability = np.float32(frame.speech_probability)
        if not frame.flags & SPEECH:
            self.length, self.ended_early = 0, False
        elif probability >= self.threshold or not self.ended_early:
            self.probabilities[self.length] = probability
            self.length, self.ended_early = self.length + 1, False
            if self.length > self.limit:
                self.split(frame)
        if self.ended_early:
            frame.flags &= ~SPEECH
        return True

    @kernel
    def split(self, frame: WorkingFrame) -> None:
        first, stop = self.longest_pause()
        if stop == self.length:
            self.length, self.ended_early = 0, True
        else:
            cut = (first + stop) // 2 if stop else self.weakest_late_row()
            self.length -= cut
            copy(self.probabilities, self.probabilities[cut:], self.length)
            frame.flags |= self.length << SPLIT_SHIFT

    @kernel
    def longest_pause(self) -> tuple[int, int]:
        """Its first row and the one after its last, or (0, 0). The latest wins a tie.

        What is left of the pause at the previous cut does not count, unless there is nothing else.
        """
        best_first = best_stop = first = 0
        for row in range(self.length):
            if self.probabilities[row] >= self.threshold:
                first = row + 1
            elif (first or row + 1 == self.length) and row + 1 - first >= best_stop - best_first:
                best_first, best_stop = first, row + 1
        return best_first, best_stop

    @kernel
    def weakest_late_row(self) -> int:
        weakest = self.length // 2
        for row in range(weakest, self.length):
            if self.probabilities[row] <= self.probabilities[weakest]:
                weakest = row
        return weakest
