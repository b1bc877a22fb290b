"""Compiling ahead of time, for servers and images."""

from typing import Any

from streamfe.frontend import FrontEnd
from streamfe.presets import PRESETS

# Between them and the presets, these use every stage. A stage is compiled once for all sizes.
_VARIANTS: list[dict[str, Any]] = [
    {"cmn": "sliding", "rasta": "highpass", "dither": 1},
    {"cmn": "utterance", "compensation": "mfcdcn"},
    {"compensation": "sdcn", "environment": "clean"},
    {"compensation": "fcdcn", "environment": "clean"},
    {"compensation": "cdcn"},
    {"compensation": "bsdcn"},
]


def compile_all() -> None:
    """Compile every stage, or load it from the cache. No front end compiles after this."""
    for preset in PRESETS:
        FrontEnd(preset)
    for options in _VARIANTS:
        FrontEnd("robust", 48000, trace=True, **options)
