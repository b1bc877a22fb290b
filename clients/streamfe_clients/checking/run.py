"""Reports on recordings, gathered with the worst first."""

import heapq
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from streamfe.audio.channels import Selection
from streamfe.audio.files import naming
from streamfe.errors import AudioError
from streamfe.formats.segments import Segment
from streamfe.frontend import checked_rate
from streamfe.quality import Meter, Report
from streamfe.quality.timeline import Timeline
from streamfe_clients.extraction.cutting import cut_segments
from streamfe_clients.extraction.inputs import Recording
from streamfe_clients.reading import Block, Reading, as_block

MAX_PLOTS = 50


@dataclass(slots=True)
class Checked:
    key: str
    report: Report
    notices: list[str] = field(default_factory=list)  # what reading it left out or put right
    timeline: Timeline | None = None


@dataclass(frozen=True, slots=True)
class Failed:
    key: str
    error: str


class Results:
    """Only the worst recordings keep their timelines, so that a large corpus fits in memory."""

    def __init__(self) -> None:
        self.checked: list[Checked] = []
        self.failed: list[Failed] = []
        self._plotted: list[tuple[tuple[bool, float], int]] = []

    def add(self, outcome: Checked | Failed) -> None:
        if isinstance(outcome, Failed):
            self.failed.append(outcome)
            return
        heapq.heappush(self._plotted, (outcome.report.badness, -len(self.checked)))
        self.checked.append(outcome)
        if len(self._plotted) > MAX_PLOTS:
            self.checked[-heapq.heappop(self._plotted)[1]].timeline = None

    def worst_first(self) -> list[Checked]:
        return sorted(self.checked, key=lambda each: each.report.badness, reverse=True)


def check_blocks(
    key: str, blocks: Iterable[Block], meter: Meter, on_block: Callable[[float], None]
) -> Checked:
    """`on_block` is given each block's seconds."""
    for block in blocks:
        if block.lost:
            meter.mark_gap()
        meter.push(block.samples, block.reference)
        on_block(len(block.samples) / meter.sample_rate)
    meter.flush()
    return Checked(key, meter.report(), timeline=meter.timeline)


def check_recording(
    recording: Recording, reading: Reading, advance: Callable[[float], None], plots: bool
) -> list[Checked | Failed]:
    """One outcome, or one for each of its segments. `advance` is given shares of the work."""
    source, segments = recording.source, recording.segments
    if isinstance(source, AudioError):
        return [Failed(key, str(source)) for key in recording.keys]
    picks = any(segment.channel is not None for segment in segments)  # from all the channels
    opening = replace(reading, channel=None, reference_channel=None) if picks else reading

    def check_part(segment: Segment | None, samples: Iterator[Any]) -> Checked | Failed:
        key = segment.key if segment else recording.key
        if segment and picks:
            channel = reading.channel if segment.channel is None else segment.channel
            selection = Selection(channel, reading.reference_channel)
            if problem := selection.problem(audio.channels):
                return Failed(key, f"{audio.name} {problem}")
            samples = (selection.pick(each.reshape(len(each), -1)) for each in samples)
        blocks = (as_block(each, reading.reference_channel is not None) for each in samples)
        meter = Meter(audio.sample_rate, timeline=plots)
        try:
            checked = check_blocks(key, blocks, meter, lambda seconds: advance(seconds * share))
        except AudioError as error:
            return Failed(key, str(error))
        return replace(checked, notices=audio.notices)

    try:
        with opening.open(source, downmix=not picks) as audio:
            with naming(audio):
                checked_rate(audio.sample_rate)
            share = audio.sample_rate / audio.length if audio.length else 0
            if not segments:
                return [check_part(None, audio.blocks())]
            return [check_part(*cut) for cut in cut_segments(audio, audio.blocks(), segments)]
    except AudioError as error:
        return [Failed(key, str(error)) for key in recording.keys]
