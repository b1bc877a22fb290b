"""From each frame's probability of speech to utterances."""

import math

import numpy as np

from streamfe.config import Config
from streamfe.engine.frame import PROBABILITY, UTTERANCE, WorkingFrame
from streamfe.engine.stage import Stage
from streamfe.engine.state import COUNT, FRACTION, State
from streamfe.engine.structs import kernel
from streamfe.frames import SPEECH


class Endpointer(Stage):
    """An utterance starts after `min_speech_ms` of unbroken speech, and ends after `pause_ms`."""

    stored_as = "Endpointer"
    reads = (PROBABILITY,)
    leaves = (UTTERANCE,)

    def __init__(self, config: Config) -> None:
        self.threshold = float(np.float32(config.speech_threshold))  # as probabilities are given
        self.onset = max(math.ceil(config.min_speech_ms * config.hop_rate / 1000 - 1e-9), 1)
        self.pause = round(config.pause_ms * config.hop_rate / 1000)
        self.in_utterance = False
        self.speech_frames = self.quiet_frames = 0  # in a row, up to this one

    def state(self) -> State:
        return {
            "speech": (self.view("in_utterance"), FRACTION),
            "active": (self.view("speech_frames"), COUNT),
            "inactive": (self.view("quiet_frames"), COUNT),
        }

    def end_utterance(self) -> None:
        self.in_utterance = False
        self.speech_frames = self.quiet_frames = 0

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        if np.float32(frame.speech_probability) >= self.threshold:
            self.speech_frames, self.quiet_frames = self.speech_frames + 1, 0
        else:
            self.speech_frames, self.quiet_frames = 0, self.quiet_frames + 1
        if self.in_utterance:
            self.in_utterance = self.quiet_frames <= self.pause
        else:
            self.in_utterance = self.speech_frames >= self.onset
        if self.in_utterance:
            frame.flags |= SPEECH
        return True
