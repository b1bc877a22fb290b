"""Lets the speech decision use what the echo canceller knows."""

from streamfe.cleaning.cleaner import Cleaner
from streamfe.cleaning.transform import RATE
from streamfe.engine.frame import PROBABILITY, WorkingFrame
from streamfe.engine.framing import Framer
from streamfe.engine.stage import Stage
from streamfe.engine.structs import kernel


class EchoGate(Stage):
    """Speech is no more likely than that there is something besides the echo."""

    reads = (PROBABILITY,)

    def __init__(self, cleaner: Cleaner, framer: Framer, rate: int) -> None:
        self.cleaner, self.framer, self.rate = cleaner, framer, rate

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        talker = self.cleaner.talker_at(self.framer.received * RATE // self.rate)
        frame.speech_probability = min(frame.speech_probability, talker)
        return True
