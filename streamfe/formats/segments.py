"""Kaldi's segments: on each line an utterance, its recording, its start and end, and a channel."""

import math
from dataclasses import dataclass
from pathlib import Path

from streamfe.errors import AudioError
from streamfe.formats.scp import read_lines


@dataclass(frozen=True, slots=True)
class Segment:
    key: str
    recording: str
    start_s: float
    end_s: float  # infinite for the end of the recording, which is written as -1
    channel: int | None = None


def read_segments(path: Path) -> list[Segment]:
    segments = []
    for number, line in read_lines(path):
        try:
            key, recording, start, end, *rest = line.split()
            start_s, end_s = float(start), float(end)
            (channel,) = map(int, rest) if rest else (None,)
            if not (0 <= start_s < 1e9 and (start_s < end_s < 1e9 or end_s == -1)):
                raise ValueError
        except ValueError:
            raise AudioError(
                f"{path}, line {number}: expected an utterance, a recording, a start and a later "
                f"end in seconds, and perhaps a channel, not {line[:80]!r}"
            ) from None
        segments.append(Segment(key, recording, start_s, math.inf if end_s < 0 else end_s, channel))
    if not segments:
        raise AudioError(f"{path} lists no segments")
    return segments
