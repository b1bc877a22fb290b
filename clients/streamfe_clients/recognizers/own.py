"""A recogniser of the user's own, named as module:Class or as path/to/file.py:Class."""

import sys
from collections.abc import Mapping
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

from streamfe.config import Config
from streamfe.errors import OptionError
from streamfe.presets import resolve
from streamfe_clients.recognizers.transcriber import Recognizer, takes_audio


@cache
def load(name: str) -> Any:
    """The class. A fault inside its module keeps its traceback, which its author needs."""
    place, _, attribute = name.rpartition(":")
    is_file = place.endswith(".py")
    if is_file and not Path(place).is_file():
        raise OptionError(f"there is no file {place}")
    folder, module_name = (Path(place).parent, Path(place).stem) if is_file else (Path(), place)
    if not module_name or module_name.startswith("."):
        raise OptionError(f"--recognizer takes module:Class, not {name!r}")
    # Last on the path, so that a stray file in that folder cannot stand in for a library.
    sys.path.append(str(folder.resolve()))
    try:
        module = import_module(module_name)
    except ModuleNotFoundError as error:
        raise OptionError(f"cannot load the recogniser {name}: {error}") from None
    origin = getattr(module, "__file__", None)
    if is_file and not (origin and Path(origin).samefile(place)):
        raise OptionError(f"{place} has the name of an installed module: rename it")
    if not callable(kind := getattr(module, attribute, None)):
        raise OptionError(f"{origin or place} has no class {attribute!r}")
    if missing := [method for method in ("feed", "finish") if not hasattr(kind, method)]:
        raise OptionError(f"the recogniser {name} lacks the method {' and '.join(missing)}")
    if (takes := getattr(kind, "takes", "features")) not in ("features", "audio"):
        raise OptionError(f'{name}.takes must be "features" or "audio", not {takes!r:.40}')
    return kind


def preset_of(kind: Any) -> str:
    return str(getattr(kind, "preset", "voice" if takes_audio(kind) else "robust"))


def options_of(kind: Any) -> Mapping[str, Any]:
    return {**getattr(kind, "options", {}), **({"audio": True} if takes_audio(kind) else {})}


def build(name: str, config: Config) -> Recognizer:
    """It refuses a front end that gives something other than what the recogniser takes."""
    kind = load(name)
    wanted = resolve(preset_of(kind), options_of(kind))
    if takes_audio(kind):
        if not config.audio or config.analysis_rate != wanted.analysis_rate:
            raise OptionError(
                f"{name} takes audio at {wanted.analysis_rate} Hz, so its front end needs "
                f"audio=true and analysis_rate={wanted.analysis_rate}"
            )
    elif hasattr(kind, "preset") and (config.analysis, config.dim) != (wanted.analysis, wanted.dim):
        raise OptionError(f"{name} takes the features of {kind.preset}, and these are others")
    recognizer: Recognizer = kind()
    return recognizer
