"""Lets the speech detector say when to adapt, so that music and clatter stay out of the means."""

from streamfe.config import Config
from streamfe.engine.frame import PROBABILITY, SNR, WorkingFrame
from streamfe.engine.stage import Stage
from streamfe.engine.state import State
from streamfe.engine.structs import kernel
from streamfe.frames import PAUSED

# Lower than the endpointer's, because missing a distant talker costs more than a little noise.
_LIKELY = 0.35
_ORDINARY_PAUSE_S = 0.3  # recognisers expect a mean that takes in the pauses between words


class Steering(Stage):
    """Sets the flag PAUSED anew. It takes no notice of the endpointer's options."""

    stored_as = "Steering"
    reads = (SNR, PROBABILITY)

    def __init__(self, config: Config) -> None:
        self.patience = round(_ORDINARY_PAUSE_S * config.hop_rate)
        self.quiet = 0  # frames since the last with speech

    def state(self) -> State:
        return {"quiet": (self.view("quiet"), (0, self.patience + 1))}

    def end_utterance(self) -> None:
        self.quiet = 0

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        speech = frame.speech_probability >= _LIKELY
        self.quiet = 0 if speech else min(self.quiet + 1, self.patience + 1)
        frame.flags = frame.flags & ~PAUSED | (PAUSED if self.quiet > self.patience else 0)
        return True
