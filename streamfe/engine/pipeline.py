"""Runs every frame through the stages, in one call from Python."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamfe.engine.compiler import call_step, step_address
from streamfe.engine.frame import WorkingFrame
from streamfe.engine.framing import Framer, is_audio
from streamfe.engine.lanes import Floats, copy
from streamfe.engine.stage import Stage
from streamfe.engine.state import FRACTION, State, Stateful
from streamfe.engine.structs import kernel
from streamfe.frames import (
    ENVIRONMENT_CHANGED,
    LOST,
    MARKS,
    NO_ENVIRONMENT,
    SOUNDING,
    SPEECH,
    SPEECH_CHANGED,
)

REFUSED = -1


class Pipeline(Stateful):
    """A framer and its stages. Finished frames are written to arrays that the caller brings."""

    stored_as = "Pipeline"

    def __init__(
        self, framer: Framer, frame: WorkingFrame, stages: Sequence[Stage], environments: int
    ) -> None:
        self.framer = framer
        self.frame = frame
        self.stages = tuple(stages)
        self.steps = np.array([(step_address(s, frame), s.address) for s in stages], np.int64)
        self.lookaheads = np.array([stage.lookahead for stage in stages], np.int64)
        self.environments = environments
        self.lost = False
        self.speech = 0  # of the last frame that left
        self.environment = NO_ENVIRONMENT

    def state(self) -> State:
        return {
            "lost": (self.view("lost"), FRACTION),
            "speech": (self.view("speech"), FRACTION),
            "environment": (self.view("environment"), (0, NO_ENVIRONMENT)),
        }

    def end_utterance(self) -> None:
        self.speech = 0
        for part in (self.framer, *self.stages):
            part.end_utterance_throughout()

    @kernel
    def push(self, samples: NDArray[Any], features: Floats, marks: Floats) -> int:
        """Take in samples, and return the number of rows written, or REFUSED."""
        if not is_audio(samples):
            return REFUSED
        count = 0
        while len(samples):
            missing = self.framer.missing()
            self.framer.write(samples[:missing])
            if len(samples) >= missing:
                count += self.next_frame(features[count], marks[count])
            samples = samples[missing:]
        return count

    @kernel
    def flush(self, features: Floats, marks: Floats) -> int:
        """Finish the frames at the end of the audio, and those that stages hold."""
        count = 0
        for _ in range(self.framer.unfinished()):
            count += self.next_frame(features[count], marks[count])
        for index in range(len(self.steps)):
            while self.lookaheads[index]:
                self.frame.draining = True
                count += self.run_from(index, features[count], marks[count])
                if self.frame.draining:
                    break
        self.frame.draining = False
        return count

    @kernel
    def next_frame(self, features: Floats, marks: Floats) -> int:
        self.framer.cut(self.frame)
        self.frame.flags = LOST if self.lost else 0
        self.frame.environment = NO_ENVIRONMENT
        self.lost = False
        return self.run_from(0, features, marks)

    @kernel
    def run_from(self, first: int, features: Floats, marks: Floats) -> int:
        """Pass the frame down the stages. Return 1 if one came out at the end."""
        frame = self.frame
        for index in range(first, len(self.steps)):
            if not call_step(self.steps[index, 0], self.steps[index, 1], frame):
                return 0
        frame.flags &= ~(SPEECH_CHANGED | ENVIRONMENT_CHANGED | SOUNDING)
        if frame.flags & SPEECH != self.speech:
            frame.flags |= SPEECH_CHANGED
        if not 0 <= frame.environment < self.environments:
            frame.environment = NO_ENVIRONMENT
        elif frame.environment != self.environment:
            frame.flags |= ENVIRONMENT_CHANGED
        self.speech, self.environment = frame.flags & SPEECH, frame.environment
        copy(features, frame.values, len(features))
        frame.save_marks(marks)
        copy(marks[MARKS:], frame.trace, len(marks) - MARKS - 1)
        marks[len(marks) - 1] = frame.speech_probability
        return 1
