"""The front of the pipeline: stages from samples to samples, such as resampling and cleaning.

A push is cut into blocks. Each block passes down the sample stages, and what comes out goes to the
frame stages and, if it is asked for, to the caller. All of that is one call from Python.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from streamfe.engine.compiler import call_step, step_address
from streamfe.engine.framing import copy_scaled, is_audio
from streamfe.engine.lanes import LANES, Floats, copy, zeros
from streamfe.engine.pipeline import REFUSED, Pipeline
from streamfe.engine.state import COUNT, State, Stateful
from streamfe.engine.structs import Struct, kernel
from streamfe.frames import EchoReport

BLOCK = 2048  # the most input samples that pass down the chain at once
REFUSED_REFERENCE = REFUSED - 1


class SampleBlock(Struct):
    """What a sample stage is given. Samples are float32, with full scale at 1."""

    def __init__(self, capacity: int) -> None:
        self.samples = zeros(capacity + LANES)
        self.reference = zeros(capacity + LANES)  # what the loudspeaker played meanwhile
        self.out = zeros(capacity + LANES)
        self.count = 0
        self.is_last = False  # no samples follow these in this utterance


class SampleStage(Stateful):
    """A step from samples to samples.

    Its output is not shifted in time: a stage that has a delay holds samples back, and gives them
    with the last block. Neither its output nor its state may depend on how the input is cut.
    """

    rate: int  # of its output, in Hz. A resampler is put before a stage that needs another
    held: int  # the most output samples that it holds back
    takes_reference: bool
    is_steady: ClassVar[bool] = False  # it gives samples as they come, and not in hops

    @property
    def echo(self) -> EchoReport | None:
        """What it knows of the echo, if it cancels any."""
        return None

    def step(self, block: SampleBlock) -> bool:
        """A kernel that takes all `block.count` samples, which may be none, and returns True.

        It writes finite samples within ±16 to `block.out`, and their number to `block.count`.
        """
        raise NotImplementedError


class SampleChain(Stateful):
    """Sample stages in front of a pipeline, for audio that comes at `source` Hz."""

    stored_as = "SampleChain"

    def __init__(
        self, source: int, stages: Sequence[SampleStage], pipeline: Pipeline, gives_audio: bool
    ) -> None:
        self.stages = tuple(stages)
        self.pipeline = pipeline
        self.source = self.target = source
        # From n samples, no more than n * target // source + spare come out.
        self.spare, capacity = 0, BLOCK
        for stage in stages:
            self.spare = self.spare * stage.rate // self.target + stage.held + 3
            self.target = stage.rate
            capacity = max(capacity, BLOCK * self.target // source + self.spare)
        self.block = SampleBlock(capacity)
        steps = [(step_address(stage, self.block), stage.address) for stage in stages]
        self.steps = np.array(steps, np.int64).reshape(-1, 2)
        self.takes_reference = any(stage.takes_reference for stage in stages)
        self.gives_audio = gives_audio
        self.trims = len(stages) > 1  # each change of rate rounds the length up
        self.taken = self.given = 0  # samples in this utterance
        self.given_in_all = 0

    def state(self) -> State:
        if not (self.trims or self.gives_audio):
            return {}  # nothing reads the counts, and released snapshots do not hold them
        return {name: (self.view(name), COUNT) for name in ("taken", "given", "given_in_all")}

    def end_utterance(self) -> None:
        self.taken = self.given = 0
        for stage in self.stages:
            stage.end_utterance_throughout()

    @kernel
    def push(
        self,
        samples: NDArray[Any],
        reference: NDArray[Any],
        is_last: bool,
        features: Floats,
        marks: Floats,
        audio: Floats,
    ) -> tuple[int, int]:
        """Return the numbers of rows and of samples written. An empty reference is silence."""
        if not is_audio(samples):
            return REFUSED, 0
        if not is_audio(reference):
            return REFUSED_REFERENCE, 0
        block, rows, written = self.block, 0, 0
        for start in range(0, max(len(samples), 1), BLOCK):
            self.fill(samples[start : start + BLOCK], reference[start : start + BLOCK])
            block.is_last = is_last and start + BLOCK >= len(samples)
            self.run()
            made = block.samples[: block.count]
            rows += self.pipeline.push(made, features[rows:], marks[rows:])
            if self.gives_audio:
                self.give(made, audio[written:])
                written += len(made)
        return rows, written

    @kernel
    def fill(self, samples: NDArray[Any], reference: NDArray[Any]) -> None:
        block = self.block
        block.count = len(samples)
        self.taken += len(samples)
        copy_scaled(block.samples, samples, 1.0)
        if self.takes_reference:
            copy_scaled(block.reference, reference, 1.0)
            for i in range(len(reference), len(samples)):
                block.reference[i] = 0.0

    @kernel
    def run(self) -> None:
        block = self.block
        for index in range(len(self.steps)):
            call_step(self.steps[index, 0], self.steps[index, 1], block)
            copy(block.samples, block.out, block.count)
        if self.trims and block.is_last:
            due = (self.taken * self.target + self.source - 1) // self.source
            block.count = max(min(block.count, due - self.given), 0)
        self.given += block.count
        self.given_in_all += block.count

    @kernel
    def give(self, made: Floats, audio: Floats) -> None:
        """Filters overshoot on loud audio, which would wrap round when it is turned into int16."""
        limit = np.float32(1.0 if len(self.steps) else np.inf)
        for i in range(len(made)):
            audio[i] = min(max(made[i], -limit), limit)
