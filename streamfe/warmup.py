"""Compiling ahead of time, for servers and images."""

from streamfe.frontend import FrontEnd
from streamfe.presets import PRESETS

# Between them and the presets, these use every stage. A stage is compiled once for all sizes.
_VARIANTS: list[dict[str, object]] = [
    {"cmn": "sliding", "rasta": "highpass", "dither": 1},
    {"cmn": "utterance", "compensation": "mfcdcn"},
    *({"compensation": name, "environment": "clean"} for name in ("sdcn", "fcdcn")),
    *({"compensation": name} for name in ("cdcn", "bsdcn")),
]


def compile_all() -> None:
    """Compile every stage, or load it from the cache. No front end compiles after this."""
    for preset in PRESETS:
        FrontEnd(preset)
    for options in _VARIANTS:
        FrontEnd("robust", 48000, trace=True, **options)
