"""Machine code on disk, in files that are never stale and are checked before they are used.

numba's own cache does not notice a change to a kernel in another file, cannot be read from a
read-only folder, and loads every extension before it reads. Here a file is named after all that
went into it, so any folder can hold it. It starts with a checksum, because damaged machine code
would crash every process that loads it.
"""

import contextlib
import hashlib
import logging
import os
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

# The versions of Python and numba stand for these, so their code is not followed.
_LIBRARIES = sys.stdlib_module_names | {"llvmlite", "numba", "numpy", "scipy"}
# These write the machine code, so every kernel depends on them.
_ENGINE = ("compiler", "lanes", "lanes_llvm", "passes", "structs", "tracing")
_CHECKSUM_BYTES = 32


def read(name: str) -> bytes | None:
    """The content of a file that is whole, from the first folder that has one."""
    for folder in _folders():
        try:
            data = (folder / name).read_bytes()
        except OSError:
            continue
        if data[:_CHECKSUM_BYTES] == _checksum(name, content := data[_CHECKSUM_BYTES:]):
            return content
        logging.getLogger("streamfe").warning(f"{folder / name} is damaged, and is not used")
    return None


def write(name: str, content: bytes) -> None:
    """Write to the first folder that takes it. With none, the next process compiles again."""
    for folder in _folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder) as scratch:
                Path(scratch, name).write_bytes(_checksum(name, content) + content)
                Path(scratch, name).replace(folder / name)
            return


def is_writable() -> bool:
    for folder in _folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=folder):
                return True
    return False


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _folders() -> list[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen)]
    user = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
    return [Path(__file__).parent / "__pycache__", Path(os.path.expanduser(user), "streamfe")]  # noqa: PTH111


def digest(setting: object, kernels: Iterable[Callable[..., Any]]) -> str:
    """Names the setting and the kernels, with every function and constant that they can reach."""
    reach = _Reach()
    identity = [setting, _engine_text(), *map(reach.describe, kernels)]
    return hashlib.sha256(repr(identity).encode()).hexdigest()[:20]


class _Reach:
    """Follows the names in a function's bytecode, as the compiler will."""

    def __init__(self) -> None:
        self._seen: dict[int, int] = {}

    def describe(self, value: Any) -> object:
        """Plain data that changes whenever the value's part in a kernel may have changed."""
        if isinstance(value, int | float | complex | str | bytes | np.generic | np.dtype):
            return value
        if isinstance(value, np.ndarray):
            return value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).hexdigest()
        if isinstance(value, tuple | list):
            return list(map(self.describe, value))
        if isinstance(value, frozenset):
            return sorted(repr(self.describe(member)) for member in value)
        if isinstance(value, dict):
            return self.describe(list(value.items()))
        if isinstance(value, CodeType):
            return value.co_code, value.co_names, self.describe(value.co_consts)
        if isinstance(value, ModuleType):
            return value.__name__
        if callable(value):
            return self._callable(value)
        return None

    def _callable(self, value: Any) -> object:
        if id(value) in self._seen:
            return self._seen[id(value)]
        self._seen[id(value)] = len(self._seen)
        home = str(getattr(value, "__module__", None))
        name = home, str(getattr(value, "__name__", ""))
        if _is_library(home) or home.removeprefix("streamfe.engine.") in _ENGINE:
            return name
        if isinstance(value, type):
            members = [member for key, member in vars(value).items() if key[:2] != "__"]
            return name, _text_of(home), self.describe(members)
        inner = self.describe(getattr(value, "__wrapped__", None))  # as under `numba.njit`
        if not isinstance(value, FunctionType):
            return name, inner
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        names = list(dict.fromkeys(_names_in(value.__code__)))
        parts = value.__code__, value.__defaults__, cells, list(_named(value.__globals__, names))
        return name, _text_of(home), inner, self.describe(parts)


def _names_in(code: CodeType) -> Iterator[str]:
    """Those of globals and of attributes, which bytecode keeps in one list."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _named(namespace: dict[str, Any], names: list[str]) -> Iterator[object]:
    """What the names mean here, and in each module among them, as in `package.module.helper`."""
    namespaces = [namespace]
    for each in namespaces:
        for value in (each[name] for name in names if name in each):
            yield value
            is_followed = isinstance(value, ModuleType) and not _is_library(value.__name__)
            if is_followed and all(vars(value) is not other for other in namespaces):
                namespaces.append(vars(value))


def _is_library(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES


@cache
def _engine_text() -> str:
    texts = (Path(__file__).with_name(f"{name}.py").read_bytes() for name in _ENGINE)
    return hashlib.sha256(b"".join(texts)).hexdigest()


@cache
def _text_of(module: str) -> str:
    """A digest of the module's file, which has what bytecode lacks, such as decorators' options."""
    try:
        return hashlib.sha256(Path(str(sys.modules[module].__file__)).read_bytes()).hexdigest()
    except (KeyError, AttributeError, OSError):  # a notebook has no file
        return ""
