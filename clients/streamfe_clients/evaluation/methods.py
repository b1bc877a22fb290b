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


@dataclass(frozen=True)
class Setup:
    models: tuple[str, ...] = ()  # in place of the bundled ones, for the methods that they serve
    choice: Choice = field(default_factory=Choice)
    cache: Path | None = None

    @property
    def for_whisper(self) -> bool:
        return self.choice.name == "whisper"

    @property
    def named_methods(self) -> list[str]:
        return [BASELINE] if self.for_whisper else list(METHODS)

    def config(self, method: str, **more: Any) -> Config:
        """A method is in `named_methods` or is a preset, with options as in neural:pause_ms=900."""
        name, *settings = re.split(r"[:+\s]+(?=[\w-]+=)", method.removesuffix(FOUND))
        pairs = (setting.partition("=") for setting in settings)
        options = {option.replace("-", "_"): value for option, _, value in pairs} | more
        if name in self.named_methods and self.for_whisper:
            name = "whisper"
        elif name in self.named_methods:
            wanted = "network" if name == "neural" else "tables"
            model = next((m for m in self.models if wanted in load_model(m).parts), None)
            name, options = "robust", {**METHODS[name], "model": model, **options}
        elif name not in PRESETS:
            known = ", ".join(self.named_methods)
            raise OptionError(f"unknown method {name!r}: there are {known}, and the presets")
        return resolve(name, self.choice.options(name, options))


def known_environments(setup: Setup) -> tuple[str, ...]:
    model = None if setup.for_whisper else model_for(setup.config("imfcdcn"))
    return model.environments if model else ()
