"""Kaldi's segments: on each line an utterance, its recording, its start and end, and a channel."""

import math
from dataclasses import dataclass
from pathlib import Path

from streamfe.errors import AudioError
from streamfe.formats.scp import pass_over_as_comment, read_lines


@dataclass(frozen=True, slots=True)
class Segment:
    key: str
    recording: str
    start_s: float
    end_s: float  # infinite for the end of the recording, which is written as -1
    channel: int | None = None
    line: int = 0


def read_segments(path: Path) -> list[Segment]:
    """Times that make no sense are for the caller to refuse, so that the other segments go on."""
    segments = []
    for number, line in read_lines(path):
        try:
            key, recording, start, end, *rest = line.split()
            start_s, end_s = float(start), float(end)
            (channel,) = map(int, rest) if rest else (None,)
            if not (abs(start_s) < 1e9 and abs(end_s) < 1e9):
                raise ValueError
        except ValueError:
            if pass_over_as_comment(path, number, line):
                continue
            raise AudioError(
                f"{path}, line {number}: expected an utterance, a recording, a start and an end "
                f"in seconds, and perhaps a channel, not {line[:80]!r}"
            ) from None
        end_s = math.inf if end_s == -1 else end_s
        segments.append(Segment(key, recording, start_s, end_s, channel, number))
    if not segments:
        raise AudioError(f"{path} lists no segments")
    return segments
