"""The sample stage that cleans: one analysis, the steps, and one synthesis.

What is synthesised is the part that the steps took away, and that is subtracted from the input. So
where they change nothing, the input comes out exactly.
"""

from collections.abc import Mapping

import numpy as np

from streamfe.cleaning.echo import MICROPHONE_MEMORY, REFERENCE_MEMORY, EchoCanceller
from streamfe.cleaning.hop import UNKNOWN, History, Hop, Step
from streamfe.cleaning.model import CleanerModel, Task
from streamfe.cleaning.noise import Denoiser
from streamfe.cleaning.transform import GROUPS, HOP, RATE, SYNTHESIS, SYNTHESIS_TAPER, WINDOW
from streamfe.engine.compiler import call_step, step_address
from streamfe.engine.framing import FULL_SCALE, MAX_FLOAT
from streamfe.engine.lanes import (
    LANES,
    Floats,
    copy_lanes,
    fma,
    load,
    maximum,
    minimum,
    store,
    zeros,
)
from streamfe.engine.sample_chain import SampleBlock, SampleStage
from streamfe.engine.state import COUNT, VALUE, State
from streamfe.engine.structs import kernel
from streamfe.frames import EchoReport

_DECISIONS = 64  # hops' worth, which is more than a block holds
_BATCH = 8  # the most hops that are cleaned together


class Cleaner(SampleStage):
    stored_as = "Cleaner"
    rate = RATE
    held = SYNTHESIS - 1

    def __init__(self, models: Mapping[Task, CleanerModel]) -> None:
        steps: dict[str, Step] = {task: _STEPS[task](model) for task, model in models.items()}
        self.steps = steps
        self.takes_reference = "echo" in steps
        sizes = (MICROPHONE_MEMORY, REFERENCE_MEMORY) if "echo" in steps else (2 * WINDOW, WINDOW)
        self.hop = Hop(*(History(size + _BATCH * HOP) for size in sizes))
        self.heard, self.spectra = zeros(2, _BATCH, GROUPS, 2, LANES)  # of the hops in a batch
        self.table = np.array([(step_address(s, self.hop), s.address) for s in steps.values()])
        self.taper = SYNTHESIS_TAPER
        self.window = zeros(WINDOW)
        self.removed = zeros(SYNTHESIS + HOP)  # summed so far, for the samples that are held
        self.talker = np.ones(_DECISIONS)  # `hop.talker`, by the hop's number
        self.received = self.sent = 0  # samples in the whole stream
        self.opening = 0  # the first of them in this utterance

    def state(self) -> State:
        counts = {name: (self.view(name), COUNT) for name in ("received", "sent", "opening")}
        return {
            "microphone": self.hop.microphone,
            "reference": self.hop.reference,
            "end": (self.hop.view("end"), COUNT),
            "removed": (self.removed, VALUE),
            "talker": (self.talker, (UNKNOWN, 1)),
            **counts,
            **self.steps,
        }

    def is_consistent(self) -> bool:
        end = self.received // HOP * HOP
        due = max(end - SYNTHESIS + HOP, self.opening)
        return self.hop.end == end and self.opening <= self.received and self.sent == due

    def end_utterance(self) -> None:
        """The padding is taken back, so the echo of what was last played is still known."""
        self.hop.end = self.received // HOP * HOP
        self.opening = self.received
        self.removed[:] = 0

    @property
    def echo(self) -> EchoReport | None:
        canceller = self.steps.get("echo")
        return canceller.report if isinstance(canceller, EchoCanceller) else None

    @kernel
    def step(self, block: SampleBlock) -> bool:
        hop, taken, given = self.hop, 0, 0
        while taken < block.count or (block.is_last and self.sent < self.received):
            hop.is_padding = taken == block.count
            if hop.is_padding:
                at = max(self.received, hop.end)
                heard = played = self.removed[SYNTHESIS + at - hop.end :]  # always zeros
            else:
                at = self.received
                stop = min(taken + hop.end + _BATCH * HOP - at, block.count)
                heard, played = block.samples[taken:stop], block.reference[taken:stop]
                taken, self.received = stop, at + len(heard)
            hop.microphone.write(at, heard)
            if self.takes_reference:
                hop.reference.write(at, played)
            start, hops = hop.end, (at + len(heard) - hop.end) // HOP
            self.clean(start, hops)
            for i in range(hops):
                hop.end = start + (i + 1) * HOP
                self.synthesise(self.heard[i], self.spectra[i])
                given += self.give(block.out[given:])
        block.count = given
        return True

    @kernel
    def clean(self, start: int, hops: int) -> None:
        """One step does all the hops before the next begins, while its weights are in the cache."""
        hop = self.hop
        for index in range(len(self.table)):
            for i in range(hops):
                hop.end = start + i * HOP
                hop.advance()
                decision = hop.end // HOP % _DECISIONS
                if index:
                    copy_lanes(hop.spectrum, self.spectra[i])
                    hop.talker = self.talker[decision]
                call_step(self.table[index, 0], self.table[index, 1], hop)
                copy_lanes(self.heard[i], hop.heard)
                copy_lanes(self.spectra[i], hop.spectrum)
                self.talker[decision] = hop.talker

    @kernel
    def synthesise(self, heard: Floats, cleaned: Floats) -> None:
        for i in range(0, WINDOW, LANES):
            store(heard, i, load(heard, i) - load(cleaned, i))
        self.hop.transform.inverse(heard, self.window)
        for i in range(0, SYNTHESIS, LANES):
            latest = load(self.window, WINDOW - SYNTHESIS + i)
            summed = fma(latest, load(self.taper, i), load(self.removed, HOP + i))
            store(self.removed, i, minimum(maximum(summed, -1e9), 1e9))

    @kernel
    def give(self, out: Floats) -> int:
        """Write the samples that no later window reaches, and return their number."""
        microphone, start = self.hop.microphone, self.hop.end - SYNTHESIS
        heard = microphone.ring[microphone.start(self.hop.end) + WINDOW - SYNTHESIS :]
        # Digital silence stays so, because that is how a gap or a mute is known further on.
        share = np.float32(microphone.energy(start + HOP, HOP) > 0)
        first, stop = self.sent - start, min(self.received - start, HOP)
        for i in range(first, stop):
            cleaned = (heard[i] - share * self.removed[i]) * np.float32(1 / FULL_SCALE)
            out[i - first] = min(max(cleaned, np.float32(-MAX_FLOAT)), np.float32(MAX_FLOAT))
        self.sent += max(stop - first, 0)
        return max(stop - first, 0)

    @kernel
    def talker_at(self, position: int) -> float:
        """`hop.talker` at this utterance's sample `position`."""
        return float(self.talker[((self.opening + position - 1) // HOP + 2) % _DECISIONS])


_STEPS: Mapping[Task, type[EchoCanceller | Denoiser]] = {"echo": EchoCanceller, "denoise": Denoiser}
