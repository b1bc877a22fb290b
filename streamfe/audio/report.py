"""What a reader has to say about a file: notices of what it left out, and errors."""

import logging
from typing import NamedTuple

from streamfe.errors import AudioError

MAX_NOTICES = 20
MAX_LACKING = 0.02  # a file that lacks more of its stated length than this is refused

_log = logging.getLogger("streamfe")


class NoHeaderError(AudioError):
    """Bytes in no known format. They may be raw PCM."""


class Jump(NamedTuple):
    """Where the timestamps skip ahead, or go back if `seconds` is negative."""

    at_s: float
    seconds: float
    is_filled: bool  # with silence

    @property
    def predicate(self) -> str:
        length = f"{abs(self.seconds):.2f} s at {self.at_s:.2f} s"
        if self.is_filled:
            return f"has no audio for {length}: silence keeps the time"
        if self.seconds < 0:
            return f"has timestamps that go back by {length}: the audio is kept, and time goes on"
        return (
            f"has timestamps that jump by {length}, which is past the limit for silence: "
            "what follows comes that much early"
        )


class Report:
    """Collects the notices about one file. Each sentence begins with the file's name."""

    def __init__(self, name: str, *, log: bool) -> None:
        self.name = name
        self.notices: list[str] = []
        self.is_cut_off = False
        # What the clock has played, over all the parts of the recording.
        self.audio_s = self.silence_s = 0.0
        self._log = log
        self._holes = 0
        self._has_drifted = False

    @property
    def played_s(self) -> float:
        return self.audio_s + self.silence_s

    def notice(self, predicate: str) -> None:
        if len(self.notices) >= MAX_NOTICES:
            predicate = f"has more faults than these {MAX_NOTICES}"
        if (sentence := f"{self.name} {predicate}") not in self.notices:
            self.notices.append(sentence)
            self.tell(sentence)

    def tell(self, sentence: str) -> None:
        if self._log:
            _log.warning("%s", sentence)

    def damage(self, predicate: str) -> None:
        self.notice(f"{predicate}: what cannot be decoded is left out")

    def jump(self, jump: Jump) -> None:
        """Of the holes that are filled, the first is told now and the rest by `sum_up`."""
        self._holes += jump.is_filled
        if self._holes == 1 or not jump.is_filled:
            self.notice(jump.predicate)

    def sum_up(self) -> None:
        if self._holes > 1:
            self.notice(f"has {self._holes} such holes, of {self.silence_s:.2f} s in all")

    def repeated(self) -> None:
        self.notice("has packets that come twice: the repeats are dropped")

    def too_late(self) -> None:
        self.notice("has packets that come after their time has passed: they are dropped")

    def drift(self, seconds: float) -> None:
        if not self._has_drifted:
            self._has_drifted = True
            self.notice(
                f"has timestamps that drift from its samples, by over {seconds:g} s at "
                f"{self.played_s:.1f} s: times follow the samples"
            )

    def broken_off(self) -> None:
        """For a recording that states no length, so that nobody can tell how much is lacking."""
        self.is_cut_off = True
        self.notice("breaks off, as when a recorder is stopped: it was read up to there")

    def error(self, predicate: str) -> AudioError:
        return AudioError(f"{self.name} {predicate}")

    def check_length(self, stated: float, found: float, unit: str) -> None:
        """A notice if a little of the stated length is lacking, and an error if much is."""
        if found >= stated:
            return
        numbers = f"it promises {round(stated, 2)} {unit} and holds {round(found, 2)}"
        if stated - found > MAX_LACKING * stated:
            raise self.error(f"is truncated or damaged: {numbers}")
        self.notice(f"is a little short: {numbers}")
