"""From each second's tally to problems with their times.

Each problem gathers evidence, as in Page's (1954) cumulative sum. A second past the limit adds
to it, and one within it takes some away. The problem is named once there is enough, dated from
where the evidence began, and cleared when none is left. So a cough or a door names nothing, and
advice does not flicker.
"""

from collections import deque
from functools import reduce
from typing import NamedTuple

from streamfe.quality.measures import Tally, db
from streamfe.quality.report import Code, Problem

MAX_SPANS = 100  # of one problem. Past that, the two that are closest become one
USUAL_SPEECH_DB = -26  # stands in for the level of a voice that has not been heard
_SILENT_DB = -75
_VOICE_S = 4  # the latest seconds with speech, which stand for the voice now
_GAP_PERCENT = 20  # what a loss of unknown length counts as

TEXTS: dict[Code, tuple[str, str]] = {
    "silent": ("The input is muted.", "Check the switch, the cable and the chosen input."),
    "no_speech": ("No speech was found.", "Check that this is the right input or channel."),
    "quiet": ("Speech is too quiet.", "Turn the gain up, or move closer."),
    "clipped": ("The input is clipping.", "Turn the gain down at the source, or move away."),
    "noisy": ("It is noisy.", "Move closer to the microphone, or away from the noise."),
    "hum": ("There is mains hum.", "Check the cables and the earthing, or try another supply."),
    "dropouts": ("Pieces of audio are missing.", "Check the network, or use a larger buffer."),
    "muffled": ("Speech is muffled.", "Uncover the microphone, face it, or use a better codec."),
    "reverberant": ("The room blurs the speech.", "Move the microphone closer, or use a headset."),
}
CANCELLED = ("The channels cancel each other.", "One of them is inverted: choose a single channel.")


class Rule(NamedTuple):
    limit: float
    sure: float  # a second that reads so adds 1 to the evidence
    severe: float  # where whisper-tiny gets about a quarter of the words wrong
    needed: float  # evidence
    relief: float  # the most that a good second takes away
    most: float = 1  # that a bad one adds

    def severity(self, reading: float) -> float:
        return min(max((reading - self.limit) / (self.severe - self.limit), 0), 1)


RULES: dict[Code, Rule] = {
    "quiet": Rule(-45, -48, -75, needed=3, relief=1.5),  # dBFS of the speech
    "clipped": Rule(0.3, 1, 50, needed=1.5, relief=0.5),  # percent of the samples
    "noisy": Rule(19, 12, 0, needed=2.5, relief=1.5, most=1.5),  # dB of speech above noise
    "hum": Rule(12, 8, -15, needed=3, relief=1.5),  # dB of the speech above the hum
    "dropouts": Rule(1, 8, 20, needed=2, relief=0.25, most=2),  # percent of the time
    "muffled": Rule(2800, 2400, 1000, needed=4, relief=1.5),  # Hz
    "reverberant": Rule(15, 10, 0, needed=4, relief=1.5),  # dB of C50
}


def readings(now: Tally, voice: Tally, has_gap: bool = False) -> dict[Code, tuple[float, float]]:
    """What each rule reads in the stretch `now`, and for how many seconds that counts."""
    level_db = voice.level_db if voice.has_speech else USUAL_SPEECH_DB
    lost = 100 * now.dropout_s / now.seconds + _GAP_PERCENT * has_gap
    found: dict[Code, tuple[float, float]] = {
        "clipped": (now.clipped_percent, now.seconds),
        "hum": (level_db - now.hum_db, now.seconds),
        "dropouts": (lost, now.seconds),
    }
    if now.has_speech:
        found["quiet"] = now.level_db, now.speech_s
    if not voice.has_speech:
        return found
    hum_energy = float(now.hum_energy.max())
    # Hum has its own advice. What is left without it is known only roughly.
    snr_db = level_db - db(max(now.noise_energy - hum_energy, now.noise_energy / 10) / now.seconds)
    found["noisy"] = snr_db, now.seconds
    if now.has_speech:
        found["reverberant"] = now.c50_db, now.speech_s
        if snr_db > RULES["noisy"].sure:  # or else the noise may be what hides the highs
            found["muffled"] = voice.bandwidth_hz, now.speech_s
    return found


class _Evidence:
    """Of one problem."""

    def __init__(self, rule: Rule) -> None:
        self.rule = rule
        self.spans: list[tuple[float, float]] = []
        self.holds = False
        self.severity_now = 0.0
        self.harm = 0.0  # severity times seconds, over the spans
        self._amount = self._began = self._pending_harm = 0.0

    def weigh(self, reading: float, seconds: float, start: float, end: float) -> None:
        rule = self.rule
        past = (reading - rule.limit) / (rule.sure - rule.limit)
        gain = seconds * min(max(past, -rule.relief), rule.most)
        if not self._amount:
            self._began, self._pending_harm = start, 0.0
        self._amount = min(max(self._amount + gain, 0), rule.needed)
        self._pending_harm += seconds * rule.severity(reading)
        self.severity_now += 0.4 * (rule.severity(reading) - self.severity_now)
        if self._amount == rule.needed and not self.holds:
            self._open()
        self.holds &= self._amount > 0
        if self.holds and gain > 0:
            self.spans[-1] = self.spans[-1][0], end
            self.harm, self._pending_harm = self.harm + self._pending_harm, 0.0

    def _open(self) -> None:
        if len(spans := self.spans) == MAX_SPANS:
            at = min(range(1, len(spans)), key=lambda n: spans[n][0] - spans[n - 1][1])
            spans[at - 1 : at + 1] = [(spans[at - 1][0], spans[at][1])]
        spans.append((self._began, self._began))
        self.holds = True


class Judge:
    def __init__(self) -> None:
        self.total = self.voice = Tally()
        self._spoken: deque[Tally] = deque(maxlen=_VOICE_S)
        self._evidence = {code: _Evidence(rule) for code, rule in RULES.items()}

    def take(self, second: Tally, has_gap: bool) -> None:
        start, self.total = self.total.seconds, self.total.plus(second)
        # On a call, a faint voice is often the other side's, and no measure of the noise.
        if second.has_speech and second.level_db > RULES["quiet"].limit:
            self._spoken.append(second)
            self.voice = reduce(Tally.plus, self._spoken)
        for code, reading in readings(second, self.voice, has_gap).items():
            self._evidence[code].weigh(*reading, start, self.total.seconds)

    def holding(self) -> list[Problem]:
        """The problems that hold now."""
        return worst_first(
            [
                problem(code, evidence.spans[-1:], evidence.severity_now)
                for code, evidence in self._evidence.items()
                if evidence.holds
            ]
        )

    def overall(self) -> list[Problem]:
        """Those of all the audio so far."""
        total = self.total
        whole = [(0.0, total.seconds)]
        if total.cancelled_s > max(total.speech_s, 0.1 * total.seconds):
            return [problem("silent", whole, 1, CANCELLED)]
        if not total.seconds or (total.sound_db < _SILENT_DB and not total.has_speech):
            return [problem("silent", whole, 1)]
        found = [] if total.has_speech else [problem("no_speech", whole, 1)]
        # Noise counts here only while someone speaks. A lasting one has spans of its own.
        noise = total.noise_in_speech / total.speech_s * total.seconds if total.has_speech else 0
        means = readings(total._replace(noise_energy=noise), total)
        for code, evidence in self._evidence.items():
            # Audio can be past a limit as a whole, though too short or too even to gather evidence.
            as_a_whole = evidence.rule.severity(means[code][0]) if code in means else 0
            if evidence.spans:
                share = sum(end - start for start, end in evidence.spans) / total.seconds
                severity = evidence.harm / total.seconds / share**0.5
                found.append(problem(code, evidence.spans, max(severity, as_a_whole)))
            elif as_a_whole:
                found.append(problem(code, whole, as_a_whole))
        return worst_first(found)


def problem(
    code: Code,
    spans: list[tuple[float, float]],
    severity: float,
    text: tuple[str, str] | None = None,
) -> Problem:
    times = tuple((round(start, 2), round(end, 2)) for start, end in spans)
    words = " ".join(text or TEXTS[code])
    return Problem(code, words, times[0][0], times[-1][1], round(severity, 2), times)


def worst_first(problems: list[Problem]) -> list[Problem]:
    return sorted(problems, key=lambda problem: -problem.severity)
