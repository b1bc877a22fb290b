"""Utterance times as the text files that other programs read."""

import json
import os
from collections.abc import Callable, Sequence
from pathlib import Path

from streamfe.errors import OptionError
from streamfe.formats.writers import kaldi_key
from streamfe_clients.segmentation.times import Segmented
from streamfe_clients.text import csv_cell, no_formula


def name_in(form: str, key: str) -> str:
    """The key as the format can hold it."""
    if form in ("rttm", "segments"):
        return os.fsdecode(kaldi_key(key))
    return no_formula(key) if form == "csv" else key


def _rttm(recordings: Sequence[Segmented]) -> str:
    return "".join(
        f"SPEAKER {name_in('rttm', r.key)} 1 {start:.3f} {end - start:.3f} "
        "<NA> <NA> speech <NA> <NA>\n"
        for r in recordings
        for start, end in r.utterances
    )


def _json(recordings: Sequence[Segmented]) -> str:
    entries = [
        {
            "recording": r.key,
            "duration": round(r.seconds, 3),
            "utterances": [{"start": start, "end": end} for start, end in r.utterances],
        }
        for r in recordings
    ]
    return json.dumps({"version": 1, "recordings": entries}, indent=1) + "\n"


def _csv(recordings: Sequence[Segmented]) -> str:
    return "recording,start,end\n" + "".join(
        f"{csv_cell(r.key)},{start:.3f},{end:.3f}\n"
        for r in recordings
        for start, end in r.utterances
    )


def _audacity(recordings: Sequence[Segmented]) -> str:
    return "".join(f"{a:.3f}\t{b:.3f}\tspeech\n" for r in recordings for a, b in r.utterances)


def _kaldi(recordings: Sequence[Segmented]) -> str:
    lines = []
    for recording in recordings:
        name = name_in("segments", recording.key)
        for start, end in recording.utterances:
            utterance = f"{name}-{round(start * 1000):09}-{round(end * 1000):09}"
            lines.append(f"{utterance} {name} {start:.3f} {end:.3f}\n")
    return "".join(sorted(lines, key=os.fsencode))  # Kaldi wants byte order


FORMATS: dict[str, Callable[[Sequence[Segmented]], str]] = {
    "rttm": _rttm,
    "json": _json,
    "csv": _csv,
    "txt": _audacity,
    "segments": _kaldi,
}


def format_of(path: Path) -> str:
    form = path.suffix.lower().removeprefix(".") or path.name
    if form not in FORMATS:
        raise OptionError(
            f"cannot tell a format from the name {path.name!r}: end it in .rttm, .json, .csv or "
            ".txt (Audacity's labels), call it segments (Kaldi's), or end a folder's name in /"
        )
    return form
