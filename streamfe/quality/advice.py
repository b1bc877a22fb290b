"""The one thing that a monitor says about its audio now."""

from typing import Literal, NamedTuple

from streamfe.quality.problems import TEXTS
from streamfe.quality.report import Report

_MUTED_S, _LEAST_SPEECH_S = 2, 0.5
_AUDIBLE_DB, _LOUD_DB = -55, -38
_OF_A_VOICE = ("quiet", "muffled", "reverberant", "no_speech")  # not said while nobody speaks
_LOSES_SOUND = ("silent", "clipped", "dropouts")


class Advice(NamedTuple):
    tone: Literal["plain", "good", "warn", "bad"]
    title: str
    text: str = ""


_LOUD_SOUND = Advice("warn", "Sound, but no speech.", "It is loud, and would be hard to talk over.")
_SOUND = Advice("plain", "Sound, but no speech.", "Something is heard, and it is not a voice.")
_QUIET = Advice("plain", "Listening.", "It is quiet, and nobody has spoken for a few seconds.")
_GOOD = Advice("good", "The audio looks good.", "Speech is loud enough and well above the noise.")
_TELEPHONE = "It has a telephone's band, which recognisers can cope with."


def advice_on(now: Report, muted_for_s: float = 0) -> Advice:
    """`now` is from `Meter.now`. The worst problem is explained, and the others are named."""
    speaks = now.speech_seconds >= _LEAST_SPEECH_S
    problems = [problem for problem in now.problems if speaks or problem.code not in _OF_A_VOICE]
    remarks = [_TELEPHONE] if speaks and now.telephone_band else []
    if muted_for_s >= _MUTED_S and not any(problem.code == "silent" for problem in problems):
        return Advice("bad", *TEXTS["silent"])
    if problems:
        worst, *others = problems
        title, remedy = worst.text.split(". ", 1)
        if others:
            remarks.insert(0, f"Also: {', '.join(problem.code for problem in others)}.")
        tone: Literal["bad", "warn"] = "bad" if worst.code in _LOSES_SOUND else "warn"
        return Advice(tone, f"{title}.", " ".join([remedy, *remarks]))
    if speaks:
        return _GOOD._replace(text=" ".join([_GOOD.text, *remarks]))
    if now.noise_db is None or now.noise_db < _AUDIBLE_DB:
        return _QUIET
    return _LOUD_SOUND if now.noise_db > _LOUD_DB else _SOUND
