"""The segments of one recording, all cut from a single pass over its audio."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack

from streamfe.audio.blocks import Block
from streamfe.audio.files import AudioFile, naming
from streamfe.config import Config
from streamfe.errors import AudioError
from streamfe.formats.segments import Segment
from streamfe.frontend import FrontEnd
from streamfe_clients.extraction.sinks import Sink

MAX_OVERSHOOT_S = 0.5  # as in Kaldi's extract-segments
_ROUNDING_S = 0.011  # times are usually written in hundredths

Open = Callable[[str], AbstractContextManager[Sink]]


class _Cut:
    """A segment whose audio has begun. It has a front end of its own, which starts cold."""

    def __init__(self, segment: Segment, front_end: FrontEnd, open_sink: Open) -> None:
        rate = front_end.sample_rate
        self.segment, self.front_end = segment, front_end
        self.start = int(segment.start_s * rate + 0.5)
        self.end = math.inf if segment.end_s == math.inf else int(segment.end_s * rate + 0.5)
        self.stack = ExitStack()
        self.sink = self.stack.enter_context(open_sink(segment.key))

    def take(self, block: Block, at: int) -> None:
        samples = block[max(self.start - at, 0) : int(min(self.end - at, len(block)))]
        if self.segment.channel is not None and samples.ndim == 2:
            samples = samples[:, self.segment.channel]
        self.sink.add(self.front_end.push(samples))

    def finish(self) -> tuple[str, Sink]:
        with self.stack:
            self.sink.add(self.front_end.flush())
        return self.segment.key, self.sink

    def discard(self, error: BaseException) -> None:
        self.stack.__exit__(type(error), error, None)


def cut_segments(
    audio: AudioFile,
    blocks: Iterable[Block],
    segments: Sequence[Segment],
    config: Config,
    open_sink: Open,
) -> Iterator[tuple[str, Sink | AudioError]]:
    """Each segment's result. They may overlap, and come in any order."""
    rate, at = audio.sample_rate, 0
    waiting = sorted(segments, key=lambda segment: -segment.start_s)
    cuts: list[_Cut] = []
    try:
        for block in blocks:
            while waiting and waiting[-1].start_s * rate + 0.5 < at + len(block):
                segment = waiting.pop()
                with naming(audio):
                    front_end = FrontEnd(config, rate)
                try:
                    if not 0 <= (segment.channel or 0) < audio.channels:
                        raise AudioError(f"{audio.name} has no channel {segment.channel}")
                    cuts.append(_Cut(segment, front_end, open_sink))
                except AudioError as error:
                    yield segment.key, error
            for cut in list(cuts):
                with naming(audio):
                    cut.take(block, at)
                if cut.end <= at + len(block):
                    cuts.remove(cut)
                    yield cut.finish()
            at += len(block)
            if not (waiting or cuts):
                return
        while cuts:
            yield _at_the_end(cuts.pop(), audio.name, at / rate)
    except BaseException as error:
        for cut in cuts:
            cut.discard(error)
        raise
    for segment in waiting:
        yield segment.key, AudioError(f"it starts after {audio.name} ends, at {at / rate:.2f} s")


def _at_the_end(cut: _Cut, name: str, seconds: float) -> tuple[str, Sink | AudioError]:
    key, over_s = cut.segment.key, cut.segment.end_s - seconds
    if MAX_OVERSHOOT_S < over_s < math.inf:
        cut.discard(error := AudioError(f"it ends {over_s:.2f} s after {name} does"))
        return key, error
    if _ROUNDING_S < over_s < math.inf:
        logging.getLogger("streamfe").warning(
            "%s ends %.2f s after %s does, and is cut short", key, over_s, name
        )
    return cut.finish()
