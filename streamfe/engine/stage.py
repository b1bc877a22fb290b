"""A stage, the check that a chain of them fits together, and a way to hold frames back."""

from collections.abc import Sequence

import numpy as np

from streamfe.engine.frame import SAMPLES, Content, WorkingFrame
from streamfe.engine.lanes import copy, zeros
from streamfe.engine.state import COUNT, DECIBELS, FRACTION, SIGNED_POWER, VALUE, State, Stateful
from streamfe.engine.structs import kernel
from streamfe.frames import MARKS

__all__ = ["VALUE", "DelayLine", "Frame", "Stage", "check_chain"]

Frame = WorkingFrame  # a name that programs import from here


class Stage(Stateful):
    """One step of the pipeline. It declares what it reads in the frame and what it leaves there."""

    reads: Sequence[Content] = ()
    leaves: Sequence[Content] = ()

    @property
    def lookahead(self) -> int:
        """How many frames it holds back."""
        line: DelayLine | None = getattr(self, "line", None)
        return line.future if line else 0

    def step(self, frame: WorkingFrame) -> bool:
        """A kernel that works on the frame in place. False means that it holds the frame back."""
        raise NotImplementedError


def check_chain(stages: Sequence[Stage], result: Content) -> None:
    """Raise TypeError unless each stage finds what it reads, and the last leaves `result`."""
    held = {SAMPLES.place: SAMPLES}

    def require(wanted: Content, reader: str) -> None:
        found = held.get(wanted.place)
        if found is None or found.size != wanted.size or wanted.meaning not in ("", found.meaning):
            raise TypeError(f"{reader} reads {wanted}, but finds {found or 'nothing'}")

    for stage in stages:
        for content in stage.reads:
            require(content, type(stage).__name__)
        if stage.lookahead:  # what is not delayed belongs to a later frame from here on
            held = {place: content for place, content in held.items() if content.delayed}
        held |= {content.place: content for content in stage.leaves}
    require(result, "the end of the chain")


class DelayLine(Stateful):
    """Gives a stage the frames around the one that it works on.

    A stage keeps it as `self.line`, lists it in its `state`, and starts its step with
    `if not self.line.advance(frame): return False`. The frame then holds the values and marks of
    `future` frames ago. Its samples, spectrum and mean are not delayed.
    """

    def __init__(self, width: int, past: int = 0, future: int = 0) -> None:
        capacity = 1 << (past + future).bit_length()
        self.width = width
        self.future = future
        self.rows = zeros(capacity, width)
        self.marks = np.zeros((capacity, MARKS), np.float32)
        self.probabilities = np.zeros(capacity, np.float32)
        self.received = self.sent = 0  # in this utterance

    def state(self) -> State:
        return {
            "rows": (self.rows, SIGNED_POWER),
            "marks": (self.marks, DECIBELS),
            "probabilities": (self.probabilities, FRACTION),
            "received": (self.view("received"), COUNT),
            "sent": (self.view("sent"), COUNT),
        }

    def is_consistent(self) -> bool:
        return self.sent == max(self.received - self.future, 0)

    def end_utterance(self) -> None:
        for array in (self.rows, self.marks, self.probabilities):
            array[: self.received] = 0
        self.received = self.sent = 0

    @kernel
    def advance(self, frame: WorkingFrame) -> bool:
        mask = len(self.rows) - 1
        if not frame.draining:
            copy(self.rows[self.received & mask], frame.values, self.width)
            frame.save_marks(self.marks[self.received & mask])
            self.probabilities[self.received & mask] = frame.speech_probability
            self.received += 1
        if self.received - self.sent <= (0 if frame.draining else self.future):
            return False
        if self.future:
            copy(frame.values, self.rows[self.sent & mask], self.width)
            frame.load_marks(self.marks[self.sent & mask])
            frame.speech_probability = self.probabilities[self.sent & mask]
        frame.draining = False
        frame.index = self.sent
        self.sent += 1
        return True

    @kernel
    def at(self, offset: int) -> int:
        """The row of the frame `offset` after the current one. The first and last repeat."""
        return min(max(self.sent - 1 + offset, 0), self.received - 1) & (len(self.rows) - 1)
