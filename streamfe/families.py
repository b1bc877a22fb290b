"""The known families of features. `register_family` adds to them, ours and other people's alike."""

import difflib
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from typing import Any, TypeVar

from streamfe.errors import OptionError
from streamfe.options import Options

ENTRY_POINT_GROUP = "streamfe.families"
Entry = TypeVar("Entry")


@dataclass(frozen=True)
class Family:
    """The arguments of `register_family`."""

    stages: Callable[[Any], list[Any]] | str
    options: tuple[type[Options], ...]
    dim: Callable[[Any], int] | None
    check: Callable[[Any], None] | None

    def takes(self, option: str) -> bool:
        return any(option in group.model_fields for group in self.options)


class Registry(Mapping[str, Entry]):
    """A table that packages fill as they are imported.

    Other people's packages are imported only when a name is missing or all names are asked for.
    """

    def __init__(self) -> None:
        self.loaded: dict[str, Entry] = {}

    def __getitem__(self, name: str) -> Entry:
        if name not in self.loaded:
            load_builtin()
        if name not in self.loaded:
            _load_installed()
        return self.loaded[name]

    def __iter__(self) -> Iterator[str]:
        _load_installed()
        return iter(list(self.loaded))

    def __len__(self) -> int:
        _load_installed()
        return len(self.loaded)

    # `PRESETS` was released as a read-only dict, which has these too.
    def copy(self) -> dict[str, Entry]:
        return dict(self)

    def __or__(self, other: Mapping[str, Entry]) -> dict[str, Entry]:
        return {**self, **other}

    def __repr__(self) -> str:
        return repr(self.copy())


FAMILIES = Registry[Family]()


def load_builtin() -> None:
    import_module("streamfe.builtin")


@cache
def _load_installed() -> None:
    from importlib.metadata import entry_points  # which takes a while

    load_builtin()
    for entry in sorted(entry_points(group=ENTRY_POINT_GROUP), key=lambda entry: entry.name):
        try:
            entry.load()
        except Exception as error:  # one broken package should not stop every other front end
            logging.getLogger("streamfe").warning(
                f"the family {entry.name} is left out, as {entry.value} failed to load: {error!r}"
            )


def families_taking(option: str) -> list[str]:
    return [name for name, family in FAMILIES.items() if family.takes(option)]


def unknown(kind: str, name: object, valid: Iterable[str]) -> OptionError:
    """The error for a preset or an option that does not exist."""
    word, valid = str(name)[:80].lower(), list(valid)
    close = [known for known in valid if word in known.split("-")]
    close = close or difflib.get_close_matches(word, valid, n=1)
    hint = f" (did you mean {' or '.join(close)}?)" if close else ""
    return OptionError(f"unknown {kind} {name!r:.80}{hint}: the {kind}s are {', '.join(valid)}")
