"""The methods that are compared, and the front end that each one stands for."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from streamfe.compensation.model import load_model, model_for
from streamfe.config import Config
from streamfe.errors import OptionError
from streamfe.presets import PRESETS, resolve
from streamfe_clients.recognizers.choice import Choice
from streamfe_clients.recognizers.transcriber import takes_audio

RATE = 16000
BASELINE = "baseline"  # the recogniser's own front end
FOUND = " (found)"  # ends the name of a method that has to find the utterances itself

# For PocketSphinx. Each is `robust` with these options.
METHODS: dict[str, dict[str, Any]] = {
    BASELINE: {"compensation": "none"},
    "none": {"compensation": "none", "cmn": "none"},
    "rasta": {"compensation": "none", "cmn": "none", "rasta": "highpass"},
    "running-cmn": {"compensation": "none"},
    "utterance-cmn": {"compensation": "none", "cmn": "utterance"},
    **{
        name: {"compensation": name}
        for name in ("sdcn", "fcdcn", "mfcdcn", "imfcdcn", "cdcn", "bsdcn", "neural")
    },
}

# For any recogniser. Each is the baseline with these options.
CLEANING: dict[str, dict[str, Any]] = {
    "dereverb": {"dereverb": "wpe"},
    "denoise": {"denoise": "learned"},
    "echo": {"echo": "cancel"},
    "echo+denoise": {"echo": "cancel", "denoise": "learned"},
}


@dataclass(frozen=True)
class Setup:
    models: tuple[str, ...] = ()  # in place of the bundled ones, for the methods that they serve
    choice: Choice = field(default_factory=Choice)
    cache: Path | None = None
    has_reference: bool = False

    @property
    def for_whisper(self) -> bool:
        return self.choice.name == "whisper"

    @property
    def for_sphinx(self) -> bool:
        return not (self.for_whisper or self.choice.own_class)

    @property
    def named_methods(self) -> list[str]:
        """Dereverberation changes only features, and PocketSphinx's baseline takes audio."""
        on_features = not (self.for_sphinx or takes_audio(self.choice.own_class))
        cleaning = [
            name
            for name, options in CLEANING.items()
            if (on_features or "dereverb" not in options)
            and (self.has_reference or "echo" not in options)
        ]
        return [*(METHODS if self.for_sphinx else [BASELINE]), *cleaning]

    def config(self, method: str, **more: Any) -> Config:
        """A method is in `named_methods` or is a preset, with options as in neural:pause_ms=900."""
        name, *settings = re.split(r"[:+\s]+(?=[\w-]+=)", method.removesuffix(FOUND))
        pairs = (setting.partition("=") for setting in settings)
        options = {option.replace("-", "_"): value for option, _, value in pairs} | more
        wants_echo = {**CLEANING.get(name, {}), **options}.get("echo", "none") != "none"
        if wants_echo and not self.has_reference:
            raise OptionError(f"the method {method} needs --reference-channel")
        if name not in self.named_methods and name not in PRESETS:
            known = ", ".join(self.named_methods)
            raise OptionError(f"unknown method {name!r}: there are {known}, and the presets")
        if name in CLEANING:
            name, options = BASELINE, CLEANING[name] | options
        if name == BASELINE and not self.for_sphinx:
            name = self.choice.preset
        elif name in self.named_methods:
            wanted = "network" if name == "neural" else "tables"
            model = next((m for m in self.models if wanted in load_model(m).parts), None)
            name, options = "robust", {**METHODS[name], "model": model, **options}
        return resolve(name, self.choice.options(name, options))


def known_environments(setup: Setup) -> tuple[str, ...]:
    model = model_for(setup.config("imfcdcn")) if setup.for_sphinx else None
    return model.environments if model else ()
