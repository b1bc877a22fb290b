"""What a reader has to say about a file: notices of what it left out, and errors."""

import logging

from streamfe.errors import AudioError

MAX_NOTICES = 20
MAX_LACKING = 0.02  # a file that lacks more of its stated length than this is refused

_log = logging.getLogger("streamfe")


class NoHeaderError(AudioError):
    """Bytes in no known format. They may be raw PCM."""


class Report:
    """Collects the notices about one file. Each sentence begins with the file's name."""

    def __init__(self, name: str, *, log: bool) -> None:
        self.name = name
        self.notices: list[str] = []
        self._log = log
        self._has_hole = False

    def notice(self, predicate: str) -> None:
        if len(self.notices) >= MAX_NOTICES:
            predicate = f"has more faults than these {MAX_NOTICES}"
        if (sentence := f"{self.name} {predicate}") not in self.notices:
            self.notices.append(sentence)
            if self._log:
                _log.warning("%s", sentence)

    def damage(self, predicate: str, consequence: str) -> None:
        self.notice(f"{predicate}: {consequence}")

    def hole(self, seconds: float, at_s: float) -> None:
        """Only the first is told of."""
        if not self._has_hole:
            self._has_hole = True
            self.notice(
                f"has no audio for {seconds:.1f} s at {at_s:.1f} s. Such holes are not filled, so "
                "what follows comes early"
            )

    def broken_off(self) -> None:
        """For a recording that states no length, so that nobody can tell how much is lacking."""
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
