"""Which recogniser hears the features, and the front end that suits it."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from streamfe.config import Config
from streamfe.errors import OptionError
from streamfe.presets import resolve
from streamfe_clients.recognizers import sphinx, whisper
from streamfe_clients.recognizers.transcriber import Recognizer

# Whisper leans on the words around a word, so its utterances run on through short pauses.
WHISPER_PAUSE_MS = 1500


@dataclass(frozen=True)
class Choice:
    """What the user asked for. Without a `name`, the recogniser is the one that fits."""

    name: str | None = None
    language_model: Path | None = None
    dictionary: Path | None = None
    whisper_model: str | None = None
    language: str | None = None

    @property
    def preset(self) -> str:
        return "whisper" if self.name == "whisper" else "robust"

    def is_whisper(self, config: Config) -> bool:
        return self.name == "whisper" or (not self.name and config.log == "whisper")

    def options(self, preset: str, given: Mapping[str, Any]) -> dict[str, Any]:
        """The user's options, over the endpointing that suits the recogniser."""
        config = resolve(preset, given)
        learned = {} if config.detector == "learned" else {"detector": "learned"}
        longer = {"pause_ms": WHISPER_PAUSE_MS} if self.is_whisper(config) else {}
        return {**learned, **longer, **given}

    def recognizer(self, config: Config) -> Recognizer:
        if self.is_whisper(config):
            if self.language_model or self.dictionary:
                raise OptionError("--lm and --dict are for PocketSphinx")
            model = self.whisper_model or whisper.DEFAULT_MODEL
            return whisper.Whisper(config, model, self.language)
        if self.whisper_model or self.language:
            raise OptionError("--whisper-model and --language go with --recognizer whisper")
        return sphinx.PocketSphinx(config, self.language_model, self.dictionary)
