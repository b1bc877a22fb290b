"""Named configurations. A released preset's numbers never change."""

import difflib
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any

from pydantic import ValidationError

from streamfe.config import Config
from streamfe.errors import OptionError

_KALDI: dict[str, Any] = {"window": "povey", "remove_dc": True, "preemphasis_scope": "frame"}
_SPHINX: dict[str, Any] = {
    "window_ms": 25.625,
    "edges": "pad",
    "bank": "sphinx",
    "bands": 25,
    "low_hz": 130,
    "high_hz": 6800,
    "noise_removal": True,
    "log": "sphinx",
}

PRESETS: Mapping[str, Config] = MappingProxyType(
    {
        "robust": Config(**_SPHINX, cmn="running", compensation="none", deltas=2),
        "sphinx": Config(**_SPHINX, track_silence=True),
        "kaldi-mfcc": Config(**_KALDI, energy=True),
        "kaldi-fbank": Config(**_KALDI, feature="fbank", bands=80),
        "whisper": Config(
            feature="fbank",
            edges="reflect",
            preemphasis=0,
            window="periodic-hann",
            fft_size=400,
            bank="slaney",
            bands=80,
            low_hz=0,
            log="whisper",
        ),
    }
)


def resolve(preset: str | Config, options: Mapping[str, Any]) -> Config:
    """The preset with `options` laid over it. Values may be text, as flags and queries give."""
    if not isinstance(preset, Config):
        if not isinstance(preset, str) or preset not in PRESETS:
            raise _unknown("preset", preset, PRESETS)
        preset = PRESETS[preset]
    for name in options:
        if name not in Config.model_fields:
            raise _unknown("option", name, Config.model_fields)
    try:
        return Config(**{**dict(preset), **options})
    except ValidationError as error:
        problem = error.errors()[0]
        message = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        if problem["loc"]:
            message = f"{problem['loc'][0]} cannot be {problem['input']!r:.80}: {message}"
        raise OptionError(message) from None


def _unknown(kind: str, name: object, valid: Iterable[str]) -> OptionError:
    close = difflib.get_close_matches(str(name)[:80], list(valid), n=1)
    hint = f" (did you mean {close[0]}?)" if close else ""
    return OptionError(f"unknown {kind} {name!r:.80}{hint}: the {kind}s are {', '.join(valid)}")
