"""Which recogniser listens, and the front end that suits it."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from streamfe.config import Config
from streamfe.errors import OptionError
from streamfe.presets import resolve, with_best_detector
from streamfe_clients.recognizers import own, sphinx, whisper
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

    def __post_init__(self) -> None:
        if self.name not in (None, "pocketsphinx", "whisper") and not self.own_class:
            raise OptionError(
                f"--recognizer is pocketsphinx, whisper or your own module:Class, not {self.name!r}"
            )

    @property
    def own_class(self) -> Any:
        """The user's own recogniser, if that is the choice."""
        return own.load(self.name) if self.name and ":" in self.name else None

    @property
    def preset(self) -> str:
        """The one with which this recogniser makes the fewest errors."""
        if self.own_class:
            return own.preset_of(self.own_class)
        return "whisper" if self.name == "whisper" else "neural-2"

    def front_end(self, preset: str | None, given: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
        """The preset and options for `transcribe`. Only its own choice gets dereverberation."""
        if self.own_class:
            preset = preset or self.preset
        elif not preset and self.name != "whisper" and given.keys() & {"model", "compensation"}:
            preset = "robust"  # which users' own models and the paper's methods are made for
        if not preset:
            preset, given = self.preset, {"dereverb": "wpe", **given}
        return preset, with_best_detector(preset, self.options(preset, given))

    def is_whisper(self, config: Config) -> bool:
        return self.name == "whisper" or (not self.name and config.log == "whisper")

    def options(self, preset: str, given: Mapping[str, Any]) -> dict[str, Any]:
        """The user's options, over the endpointing and the edges that suit the recogniser."""
        given = {**(own.options_of(self.own_class) if self.own_class else {}), **given}
        if (config := resolve(preset, given)).detector == "energy":
            given = with_best_detector(preset, given)
        for_whisper = {"pause_ms": WHISPER_PAUSE_MS, "edges": "reflect-pad"}
        return {**for_whisper, **given} if self.is_whisper(config) else given

    def recognizer(self, config: Config) -> Recognizer:
        is_whisper = self.is_whisper(config)
        if (self.language_model or self.dictionary) and (is_whisper or self.own_class):
            raise OptionError("--lm and --dict are for PocketSphinx")
        if is_whisper:
            model = self.whisper_model or whisper.DEFAULT_MODEL
            return whisper.Whisper(config, model, self.language)
        if self.whisper_model or self.language:
            raise OptionError("--whisper-model and --language go with --recognizer whisper")
        if self.name and self.own_class:
            return own.build(self.name, config)
        return sphinx.PocketSphinx(config, self.language_model, self.dictionary)
