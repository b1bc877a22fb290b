"""The level of everything but the speech, for a detector that can tell the two apart."""

from streamfe.config import Config
from streamfe.detection.level import SILENCE_DB
from streamfe.engine.frame import LEVEL, PROBABILITY, SNR, WorkingFrame
from streamfe.engine.stage import Stage
from streamfe.engine.state import COUNT, DECIBELS, State
from streamfe.engine.structs import kernel
from streamfe.frames import MUTED

_MEMORY_S = 0.4
_LINGERING_S = 0.2  # the weak end of a word, and its echo
_UNLIKELY = 0.3


class Background(Stage):
    """Raises `floor_db` to the mean level of the recent frames without speech, music included."""

    stored_as = "Background"
    reads = (LEVEL, SNR, PROBABILITY)

    def __init__(self, config: Config) -> None:
        self.memory = round(_MEMORY_S * config.hop_rate)
        self.lingering = round(_LINGERING_S * config.hop_rate)
        self.floor_db = SILENCE_DB
        self.heard = 0
        self.waiting = 0  # frames until the latest speech has died away

    def state(self) -> State:
        return {
            "floor_db": (self.view("floor_db"), DECIBELS),
            "heard": (self.view("heard"), COUNT),
            "waiting": (self.view("waiting"), (0, self.lingering)),
        }

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        speech = frame.speech_probability > _UNLIKELY
        self.waiting = self.lingering if speech else max(self.waiting - 1, 0)
        # Speech only adds to the level, so a frame below the floor always lowers it.
        if not frame.flags & MUTED and (not self.waiting or frame.level_db < self.floor_db):
            self.heard = min(self.heard + 1, self.memory)
            self.floor_db += (frame.level_db - self.floor_db) / self.heard
        # Steady noise that starts under speech shows first in the energy detector's floor.
        frame.floor_db = max(frame.floor_db, self.floor_db)
        return True
