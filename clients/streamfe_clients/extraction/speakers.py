"""`--per-speaker`: each speaker's utterances as one stream, which adapts as a live one does."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import groupby
from pathlib import Path

from streamfe.config import Config
from streamfe.errors import AudioError, OptionError
from streamfe.formats.scp import read_speakers
from streamfe.frontend import FrontEnd
from streamfe_clients.extraction.inputs import Recording, holds_many


def by_speaker(recordings: list[Recording], arguments: list[str]) -> list[list[Recording]]:
    """Each speaker's recordings, with that speaker's segments, in the order of the directory."""
    given = Path(arguments[0])
    table = (given if given.is_dir() else given.parent) / "utt2spk"
    if len(arguments) > 1 or not holds_many(arguments[0]) or not table.exists():
        raise OptionError("--per-speaker takes one Kaldi data directory, which has an utt2spk")
    speaker_of = read_speakers(table)
    if unknown := [key for r in recordings for key in r.keys if key not in speaker_of]:
        raise OptionError(f"{table} lacks {len(unknown)} of the utterances, such as {unknown[0]}")
    utterances = [replace(r, segments=(segment,)) for r in recordings for segment in r.segments]
    utterances.sort(key=lambda utterance: utterance.segments[0].line)
    speakers: dict[str, list[Recording]] = {}
    for utterance in utterances or recordings:
        speakers.setdefault(speaker_of[utterance.keys[0]], []).append(utterance)
    return [list(_joined(said)) for said in speakers.values()]


def _joined(utterances: list[Recording]) -> Iterator[Recording]:
    """Segments that follow one another in a recording share one pass over it."""
    for _, group in groupby(utterances, lambda utterance: utterance.key):
        run = list(group)
        yield replace(run[0], segments=tuple(s for utterance in run for s in utterance.segments))


class FrontEnds:
    """Gives each utterance a cold front end, or with `carry_on` the one that heard the last."""

    def __init__(self, config: Config, *, carry_on: bool) -> None:
        self._config, self._carry_on = config, carry_on
        self._last: FrontEnd | None = None

    @contextmanager
    def for_utterance(self, key: str, sample_rate: int) -> Iterator[FrontEnd]:
        """An utterance that fails leaves no trace in the stream."""
        front_end = self._last
        if front_end is None or front_end.sample_rate != sample_rate:
            front_end = FrontEnd(self._config, sample_rate)
        before = front_end.snapshot() if front_end is self._last else None
        try:
            yield front_end
        except AudioError:
            if before:
                front_end.restore(before)
            raise
        if self._last not in (None, front_end):
            logging.getLogger("streamfe").warning(
                "%s has another sample rate than its speaker had, so it starts cold", key
            )
        self._last = front_end if self._carry_on else None
