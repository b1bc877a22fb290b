"""Utterances as plain text, JSON lines, SubRip or WebVTT."""

import html
import json
import re
from dataclasses import replace
from pathlib import Path

from streamfe.errors import OptionError
from streamfe_clients.recognizers.captions import cues_of
from streamfe_clients.recognizers.transcriber import Utterance

FORMATS = ("text", "jsonl", "srt", "vtt")
CAPTIONS = ("srt", "vtt")
_SUFFIXES = {".txt": "text", ".jsonl": "jsonl", ".srt": "srt", ".vtt": "vtt"}
# What could steer a terminal or reorder a line. Joiners stay, as Persian and Hindi need them.
_CONTROLS = re.compile("[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_INVISIBLE = "\u2060"  # the word joiner


def choose_format(asked: str | None, output: Path | None) -> str:
    asked = asked and _SUFFIXES.get(f".{asked.lower().removeprefix('.')}", asked.lower())
    if asked is not None and asked not in FORMATS:
        raise OptionError(f"--format is one of {', '.join(FORMATS)}, not {asked!r}")
    named = _SUFFIXES.get(output.suffix.lower()) if output else None
    if asked and named and asked != named != "text":
        raise OptionError(f"--format {asked} contradicts the extension of {output}")
    if output and not (asked or named):
        raise OptionError(
            f"cannot tell a format from the name {output}: end it in {', '.join(_SUFFIXES)}, "
            "or give --format"
        )
    return asked or named or "text"


class Transcript:
    """The text of a file in `format`: `opening`, and then what `entry` gives for each utterance."""

    def __init__(self, format: str, *, times: bool = False) -> None:
        self._format, self._times = format, times
        self._cues = 0
        self.opening = "WEBVTT\n\n" if format == "vtt" else ""

    def entry(self, said: Utterance, name: str | None = None) -> str:
        """`name` is the stream's, where several are followed."""
        if self._format == "jsonl":
            return _json_line(said, name)
        words = tuple(word._replace(text=_plain(word.text)) for word in said.words)
        said = replace(said, text=_plain(said.text), words=words)
        if self._format == "text":
            span = f"{said.start_s:.2f}\t{said.end_s:.2f}\t" if self._times else ""
            return (f"{_plain(name)}\t" if name else "") + f"{span}{said.text}\n"
        is_srt, text = self._format == "srt", ""
        for cue in cues_of(said, _for_srt if is_srt else _for_vtt):
            self._cues += 1
            timing = f"{_clock(cue.start_s)} --> {_clock(cue.end_s)}"
            heading = f"{self._cues}\n{timing.replace('.', ',')}" if is_srt else timing
            text += "\n".join([heading, *cue.lines]) + "\n\n"
        return text


def _json_line(said: Utterance, name: str | None) -> str:
    fields = {
        **({"name": name} if name else {}),
        "start": round(said.start_s, 3),
        "end": round(said.end_s, 3),
        "text": said.text,
        "words": [{"word": w, "start": round(a, 3), "end": round(b, 3)} for w, a, b in said.words],
    }
    line = json.dumps(fields, ensure_ascii=False)
    return _CONTROLS.sub(lambda match: f"\\u{ord(match[0]):04x}", line) + "\n"


def _plain(text: str) -> str:
    return _CONTROLS.sub(lambda match: ascii(match[0])[1:-1], " ".join(text.split()))


def _for_vtt(text: str) -> str:
    # ffmpeg and the players built on it would also obey {\tags}, and break the line at \N.
    return re.sub(r"\{(?=\\)|\\(?=[Nnh])", rf"\g<0>{_INVISIBLE}", html.escape(text, quote=False))


def _for_srt(text: str) -> str:
    """SubRip has no escapes, so an invisible character breaks up what players take for markup."""
    return re.sub(r"[<{\\]|&(?=[\w#]+;)", rf"\g<0>{_INVISIBLE}", text).replace(
        ">", f"{_INVISIBLE}>"
    )


def _clock(seconds: float) -> str:
    minutes, ms = divmod(round(seconds * 1000), 60_000)
    return f"{minutes // 60:02}:{minutes % 60:02}:{ms // 1000:02}.{ms % 1000:03}"
