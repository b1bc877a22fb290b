"""A stream's language, from Whisper's guesses, which are poor on short utterances."""

import logging
from collections import defaultdict
from collections.abc import Mapping

_log = logging.getLogger("streamfe.whisper")

# The least seconds and probability of an utterance that settles the language, and of one that
# changes it afterwards. Whisper translates speech that it is made to hear in another language.
_SETTLES = 2.0, 0.8
_CHANGES = 4.0, 0.95


class StreamLanguage:
    """Until an utterance settles it, each one so far votes with its length."""

    def __init__(self, fixed: str | None = None) -> None:
        self._fixed = fixed
        self._settled: str | None = None
        self._votes: dict[str, float] = defaultdict(float)

    def choose(self, guesses: Mapping[str, float], seconds: float) -> str:
        """The language in which to write an utterance, given each one's probability for it."""
        voted = max(guesses, key=lambda name: self._votes[name] + seconds * guesses[name])
        return self._fixed or self._sure_of(guesses, seconds) or self._settled or voted

    def learn(self, guesses: Mapping[str, float], seconds: float) -> None:
        """From an utterance that is over, and was speech."""
        if self._fixed or not guesses:
            return
        for name, probability in guesses.items():
            self._votes[name] += seconds * probability
        if (sure := self._sure_of(guesses, seconds)) and sure != self._settled:
            change = "changes to" if self._settled else "is"
            _log.warning("the language %s %s; --language fixes it", change, sure)
            self._settled = sure

    def _sure_of(self, guesses: Mapping[str, float], seconds: float) -> str | None:
        least_seconds, least_probability = _CHANGES if self._settled else _SETTLES
        best = max(guesses, key=guesses.__getitem__)
        return best if seconds >= least_seconds and guesses[best] >= least_probability else None
