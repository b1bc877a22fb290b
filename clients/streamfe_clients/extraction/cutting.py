"""The segments of one recording, one after another, from a single pass over its audio."""

import logging
import math
import tempfile
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import IO

import numpy as np

from streamfe.audio.blocks import Block
from streamfe.audio.files import AudioFile
from streamfe.errors import AudioError
from streamfe.formats.atomic import writing
from streamfe.formats.segments import Segment

MAX_OVERSHOOT_S = 0.5  # as in Kaldi's extract-segments
_ROUNDING_S = 0.011  # times are usually written in hundredths
_IN_MEMORY_BYTES = 4 << 20


def cut_segments(
    audio: AudioFile, blocks: Iterator[Block], segments: Sequence[Segment]
) -> Iterator[tuple[Segment, Iterator[Block]]]:
    """Each segment with its blocks, which raise if it is bad. They may overlap, in any order."""
    starts = [segment.start_s for segment in segments]
    next_earliest = list(accumulate(reversed(starts[1:]), min, initial=math.inf))[::-1]
    with tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES) as file:
        tape = _Tape(blocks, file)
        for segment, keep_from_s in zip(segments, next_earliest, strict=True):
            yield segment, _cut(segment, tape, audio, keep_from_s)


def _cut(segment: Segment, tape: "_Tape", audio: AudioFile, keep_from_s: float) -> Iterator[Block]:
    if not 0 <= segment.start_s <= segment.end_s:
        raise AudioError(f"it cannot run from {segment.start_s:g} s to {segment.end_s:g} s")
    start, end, keep_from = (
        np.floor(seconds * audio.sample_rate + 0.5)
        for seconds in (segment.start_s, segment.end_s, keep_from_s)
    )
    if start == end:
        return
    yield from tape.play(start, end, keep_from)
    if tape.length >= end:
        return
    seconds = tape.length / audio.sample_rate
    if tape.length <= start:
        raise AudioError(f"it starts after {audio.name} ends, at {seconds:.2f} s")
    if MAX_OVERSHOOT_S < (over_s := segment.end_s - seconds) < math.inf:
        raise AudioError(f"it ends {over_s:.2f} s after {audio.name} does")
    if _ROUNDING_S < over_s < math.inf:
        logging.getLogger("streamfe").warning(
            "%s ends %.2f s after %s does, and is cut short", segment.key, over_s, audio.name
        )


class _Tape:
    """Plays any stretch of audio that is decoded once. Blocks that are wanted again go to `file`.

    Segments that come in order and do not overlap never need it.
    """

    def __init__(self, blocks: Iterator[Block], file: IO[bytes]) -> None:
        self._blocks, self._file = blocks, file
        self._kept: list[tuple[int, int]] = []  # where each block ends, and its place in the file
        self._latest: Block = np.empty(0)
        self._fault: AudioError | None = None
        self.length = 0  # of what has been decoded

    def play(self, start: float, end: float, keep_from: float) -> Iterator[Block]:
        """The samples from `start` to `end`. No later call may start before `keep_from`."""
        for block, block_end in self._from(start, keep_from):
            at = block_end - len(block)
            if block_end > start and at < end:
                yield block[int(max(start - at, 0)) : int(min(end - at, len(block)))]
            if block_end >= end:
                return

    def _from(self, start: float, keep_from: float) -> Iterator[tuple[Block, int]]:
        for index in range(bisect_right(self._kept, (start, math.inf)), len(self._kept)):
            block_end, place = self._kept[index]
            self._file.seek(place)
            yield np.load(self._file), block_end
        yield self._latest, self.length
        while (block := self._decode()) is not None:
            if self.length > keep_from:
                self._kept.append((self.length, self._file.seek(0, 2)))
                with writing(f"a temporary file in {tempfile.gettempdir()}"):
                    np.save(self._file, self._latest)
            self._latest, self.length = block, self.length + len(block)
            yield block, self.length

    def _decode(self) -> Block | None:
        try:
            if not self._fault:
                return next(self._blocks, None)
        except AudioError as error:
            self._fault = error  # every segment that reaches this far fails alike
        raise self._fault
