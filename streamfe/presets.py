"""Named configurations, and the function by which a family brings its own."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from streamfe.analysis import FAMILY_GROUPS
from streamfe.config import Config
from streamfe.errors import OptionError
from streamfe.families import FAMILIES, Family, Registry, load_builtin, unknown
from streamfe.options import Options

PRESETS = Registry[Config]()
SUMMARIES = Registry[str]()

# Options share a call of `FrontEnd` or `extract`, and a query string, with these names.
_NOT_FOR_OPTIONS = {
    *("preset", "samples", "sample_rate", "trace", "dtype", "fingerprint", "encoding", "channel"),
    *("channels", "reference_channel", "track", "name", "key", "token", "timed_events"),
}


class Preset:
    """One line for `streamfe presets`, and the options that differ from their defaults."""

    def __init__(self, summary: str, /, **options: Any) -> None:
        self.summary, self.options = summary, options


def register_family(
    name: str,
    stages: Callable[[Any], list[Any]] | str,
    *,
    options: Iterable[type[Options]] = (),
    presets: Mapping[str, Preset] | None = None,
    dim: Callable[[Any], int] | None = None,
    check: Callable[[Any], None] | None = None,
) -> None:
    """Make `feature=name` and its presets known to the library, the commands and the server.

    `stages(config)` gives the stages from a frame's samples or spectrum to its static features.
    Given as "module:function", it is imported only when it is used. `options` lists the groups that
    the family takes, ours and its own. `dim(config)` is the number of features, if that is neither
    `cepstra` nor `bands`. `check(config)` raises ValueError for options that do not go together.

    Only the module that registered a name may register it again, as a notebook's cell does.
    """
    load_builtin()
    family, presets = Family(stages, tuple(options), dim, check), presets or {}
    before = FAMILIES.loaded.get(name)
    if before and _home(before) != _home(family):
        raise OptionError(f"{_home(before)} already has a family named {name}: choose another name")
    _check_names(name, presets)
    for group in family.options:
        _check_group(group)
    FAMILIES.loaded[name] = family
    try:
        configs = {key: Config(**{**p.options, "feature": name}) for key, p in presets.items()}
    except BaseException:
        del FAMILIES.loaded[name]
        FAMILIES.loaded |= {name: before} if before else {}
        raise
    PRESETS.loaded |= configs
    SUMMARIES.loaded |= {key: preset.summary for key, preset in presets.items()}


def _home(family: Family) -> str:
    stages = family.stages
    return stages.partition(":")[0] if isinstance(stages, str) else stages.__module__


def _check_names(family: str, presets: Mapping[str, Preset]) -> None:
    for name in (family, *presets):
        if not re.fullmatch(r"[a-z0-9][a-z0-9_.-]{0,39}", name):
            raise OptionError(
                f"a name has 1 to 40 small letters, digits and the signs _ . -, not {name!r:.80}"
            )
    for name, preset in presets.items():
        if not isinstance(preset, Preset):
            raise TypeError(f'give the preset {name} as Preset("a summary", **options)')
        if name in PRESETS.loaded and PRESETS[name].feature != family:
            raise OptionError(f"there is already a preset named {name}: choose another name")


def _check_group(group: type[Options]) -> None:
    if group in FAMILY_GROUPS:
        return
    if not (isinstance(group, type) and issubclass(group, Options)):
        raise TypeError(f"a family's options are subclasses of Options, not {group!r:.80}")
    for name, field in group.model_fields.items():
        if name in Config.model_fields or name in _NOT_FOR_OPTIONS or hasattr(Config, name):
            raise OptionError(f"{group.__name__}.{name} has a name that streamfe uses: rename it")
        if field.is_required() or field.default_factory or not field.description:
            raise OptionError(f"{group.__name__}.{name} needs a plain default and a description")


def for_features_alone(config: Config) -> Config:
    """The same features, without the cost of a learned detector whose verdict nobody will read."""
    is_idle = config.detector != "energy" and config.adapt_to == "sound"
    if is_idle and not config.detector_model:  # a file that the user names is still checked
        return config.model_copy(update={"detector": "energy"})
    return config


def with_best_detector(
    preset: str, options: Mapping[str, Any], best: str = "learned-2"
) -> dict[str, Any]:
    """`options` with a learned detector, for whatever depends on finding speech.

    One that they name stays. `learned` stays too where another would change the features, or
    misread the user's `detector_model`.
    """
    config = resolve(preset, {"detector": best, **options})
    if PRESETS[preset].detector == "learned-2":
        return dict(options)
    is_bound = config.adapt_to == "speech" or config.detector_model
    return {"detector": "learned" if is_bound else best, **options}


def resolve(preset: str | Config, options: Mapping[str, Any]) -> Config:
    """The preset with `options` laid over it. Values may be text, as flags and queries give."""
    if not isinstance(preset, Config):
        if not isinstance(preset, str) or preset not in PRESETS:
            raise unknown("preset", preset, PRESETS)
        preset = PRESETS[preset]
    if not options:
        return preset
    inherited = dict(preset)
    # These two models are a pair: one holds the tables and the other the network. A change of
    # method moves to the one that the method needs.
    method = options.get("compensation", "none")
    if preset.model in ("robust-2", "neural-2") and method != "none":
        inherited["model"] = "neural-2" if method == "neural" else "robust-2"
    return Config(**{**inherited, **options})
