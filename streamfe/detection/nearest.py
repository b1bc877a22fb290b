"""`talkers=nearest`: a voice that is clearly weaker than the main one does not count as speech.

The main talker's level is that of the loud syllables of the speech that counts. A voice far below
it is a rival, and could be a television, or the main talker after moving away. What follows tells
which. If the main talker is heard again, the rival is background, and stays out for a minute of its
talk. If the weaker voice is all there is for some seconds, it becomes the main one.
"""

from streamfe.config import Config
from streamfe.detection.level import SILENCE_DB
from streamfe.engine.frame import LEVEL, PROBABILITY, WorkingFrame
from streamfe.engine.stage import Stage
from streamfe.engine.state import COUNT, DECIBELS, State
from streamfe.engine.structs import kernel

_MARGIN_DB = 7.0  # below the main talker's loud syllables, a voice is half ruled out
_SOFTNESS_DB = 2.0  # and this much further, wholly
_RELEASE_DB = 30.0  # a second: a loud syllable vouches for the weak sounds after it
_RISE, _FALL = 8.0, 1.0  # a second: the shares of the way that a level moves up and down
_MOST_RISE_DB = 20.0  # a second, so that one shout does not shut out the talker's usual voice
_OPENING_S = 0.5  # of speech, in which the level may rise at any speed
_RIVAL_S = 1.2  # of weak speech in a row: less may be a soft phrase of the main talker's
_PATIENCE_S, _PATIENCE_WITH_BACKGROUND_S = 4.0, 60.0  # of weak speech alone
_YIELD_DB = 5.0  # a second, after that
_SAME_DB = 5.0  # a rival this near the background's level is that background
_FORGET_DB = 0.2  # a second with no speech, as after the television is turned off


class NearestTalker(Stage):
    stored_as = "NearestTalker"
    reads = (LEVEL, PROBABILITY)

    def __init__(self, config: Config) -> None:
        self.hop_s = 1 / config.hop_rate
        self.recent_db = self.main_db = self.rival_db = self.background_db = SILENCE_DB
        self.main_s = 0.0  # of speech that has counted
        self.rival_s = 0.0  # of weak speech since the main talker was last heard clearly

    def state(self) -> State:
        levels = ("recent_db", "main_db", "rival_db", "background_db")
        times = {name: (self.view(name), COUNT) for name in ("main_s", "rival_s")}
        return {name: (self.view(name), DECIBELS) for name in levels} | times

    def end_utterance(self) -> None:
        self.recent_db = SILENCE_DB

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        level_db = frame.level_db
        self.recent_db = max(level_db, self.recent_db - _RELEASE_DB * self.hop_s)
        height_db = self.recent_db - self.main_db + _MARGIN_DB
        if frame.speech_probability >= 0.5:
            if height_db < 0:
                self.hear_rival(level_db)
            elif level_db > self.main_db - _MARGIN_DB:
                self.hear_main(level_db)
        else:
            self.background_db = max(self.background_db - _FORGET_DB * self.hop_s, SILENCE_DB)
        nearness = min(max(0.5 + height_db / (2 * _SOFTNESS_DB), 0.0), 1.0)
        frame.speech_probability = min(frame.speech_probability, nearness)
        return True

    @kernel
    def hear_main(self, level_db: float) -> None:
        most_db = _MOST_RISE_DB * self.hop_s if self.main_s > _OPENING_S else -SILENCE_DB
        step_db = (
            self.step_towards(self.main_db, level_db) if self.main_s else level_db - SILENCE_DB
        )
        self.main_db += min(step_db, most_db)
        self.main_s += self.hop_s
        if level_db > self.main_db - _MARGIN_DB / 2:
            if self.rival_s > _RIVAL_S and self.rival_db < self.main_db - _MARGIN_DB:
                self.background_db = self.rival_db
            self.rival_s = 0.0

    @kernel
    def hear_rival(self, level_db: float) -> None:
        self.rival_db += self.step_towards(self.rival_db, level_db) if self.rival_s else 0.0
        self.rival_db = self.rival_db if self.rival_s else self.main_db - 2 * _MARGIN_DB
        self.rival_s += self.hop_s
        is_background = self.rival_db < self.background_db + _SAME_DB
        if self.rival_s > (_PATIENCE_WITH_BACKGROUND_S if is_background else _PATIENCE_S):
            self.main_db = max(self.main_db - _YIELD_DB * self.hop_s, SILENCE_DB)

    @kernel
    def step_towards(self, held_db: float, level_db: float) -> float:
        """Quickly up and slowly down, which follows the loud syllables."""
        gap_db = max(level_db - held_db, -_MARGIN_DB)
        return gap_db * min((_RISE if gap_db > 0 else _FALL) * self.hop_s, 1.0)
