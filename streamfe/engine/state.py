"""What a struct remembers between frames, under the names that snapshots know it by.

Those names are a stored format. They are declared here and in each `state`, apart from the names
of classes and attributes, which are therefore free to change.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, ClassVar, TypeAlias

from numpy.typing import NDArray

from streamfe.engine.structs import Struct

# The ranges that a snapshot's values may take. They are far wider than any audio needs, and
# narrow enough that no kernel overflows.
Range: TypeAlias = tuple[float, float]
VALUE: Range = (-1e12, 1e12)
POWER: Range = (0.0, 1e30)
SIGNED_POWER: Range = (-1e30, 1e30)
DECIBELS: Range = (-999, 999)
COUNT: Range = (0, 2**60)
FRACTION: Range = (0, 1)

Stored: TypeAlias = tuple[NDArray[Any], Range]
State: TypeAlias = Mapping[str, "Stored | Stateful"]


class Stateful(Struct):
    """A struct that may remember something between frames."""

    stored_as: ClassVar[str] = ""  # a stage's name in snapshots, which never changes

    def state(self) -> State:
        """By its stored name, each array with the range that it may hold, and each inner part."""
        return {}

    def is_consistent(self) -> bool:
        """Whether restored attributes agree with each other."""
        return True

    def end_utterance(self) -> None:
        """Called after a flush, once every held frame has left."""

    def end_utterance_throughout(self) -> None:
        """Call `end_utterance` here, and in each inner part that `state` lists, however deep."""
        for _, part in _with_inner_parts("", self):
            part.end_utterance()


def _with_inner_parts(name: str, part: Stateful) -> Iterator[tuple[str, Stateful]]:
    yield name, part
    for key, value in part.state().items():
        if isinstance(value, Stateful):
            yield from _with_inner_parts(f"{name}.{key}", value)


def named_parts(parts: Iterable[Stateful]) -> Iterator[tuple[str, Stateful]]:
    """Those that have state, and their inner parts. A name that recurs is numbered from 2."""
    seen = Counter[str]()
    for part in parts:
        if not part.state():
            continue
        if not part.stored_as:
            raise TypeError(f"{type(part).__name__} has state, so it needs a name in `stored_as`")
        seen[part.stored_as] += 1
        name = part.stored_as + (str(seen[part.stored_as]) if seen[part.stored_as] > 1 else "")
        yield from _with_inner_parts(name, part)


def stored_arrays(parts: Mapping[str, Stateful]) -> dict[str, Stored]:
    return {
        f"{name}.{key}": stored
        for name, part in parts.items()
        for key, stored in part.state().items()
        if not isinstance(stored, Stateful)
    }
