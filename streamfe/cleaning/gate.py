"""Lets the speech decision use what the echo canceller knows."""

from streamfe.cleaning.cleaner import Cleaner
from streamfe.cleaning.hop import UNKNOWN
from streamfe.cleaning.transform import RATE
from streamfe.config import Config
from streamfe.engine.frame import PROBABILITY, WorkingFrame
from streamfe.engine.framing import Framer
from streamfe.engine.stage import Stage
from streamfe.engine.state import COUNT, State
from streamfe.engine.structs import kernel

_BETWEEN_WORDS_S = 0.2  # after a longer pause, a voice is taken to be a new one


class EchoGate(Stage):
    """Speech is no more likely than that there is something besides the echo.

    While the canceller cannot tell yet, a talker may go on, but a new voice may be the echo.
    """

    stored_as = "EchoGate"
    reads = (PROBABILITY,)

    def __init__(self, cleaner: Cleaner, framer: Framer, config: Config) -> None:
        self.cleaner, self.framer, self.rate = cleaner, framer, config.analysis_rate
        self.threshold = config.speech_threshold
        self.pause = round(_BETWEEN_WORDS_S * config.hop_rate)
        self.grace = 0  # frames for which a voice is still taken to be the same talker's

    def state(self) -> State:
        return {"grace": (self.view("grace"), COUNT)}

    def end_utterance(self) -> None:
        self.grace = 0

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        talker = self.cleaner.talker_at(self.framer.received * RATE // self.rate)
        if talker == UNKNOWN:
            talker = 1.0 if self.grace else 0.0
        frame.speech_probability = min(frame.speech_probability, talker)
        is_speech = frame.speech_probability >= self.threshold
        self.grace = self.pause if is_speech else max(self.grace - 1, 0)
        return True
