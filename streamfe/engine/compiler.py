"""Compiles kernels when they are first needed, and keeps the machine code on disk.

numba's own cache does not notice a change to a kernel in another file, cannot be read from a
read-only folder, and loads every extension before it reads. This one names each file after the
sources, types and processor that made it, so any folder can hold it and a file is never stale.
"""

import contextlib
import hashlib
import logging
import os
import pickle
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from streamfe.engine.mode import INTERPRET
from streamfe.engine.passes import EntryCompiler
from streamfe.engine.structs import BY_ADDRESS, JIT_OPTIONS, Struct, StructType, array_type

# The modules whose source goes into every kernel.
_ENGINE = {
    f"streamfe.engine.{name}"
    for name in ("compiler", "lanes", "lanes_llvm", "passes", "structs", "tracing")
}
_may_compile = ContextVar("may_compile", default=True)


class NotCachedError(Exception):
    """A kernel would have to be compiled, inside `from_cache_only`."""


@contextlib.contextmanager
def from_cache_only() -> Iterator[None]:
    token = _may_compile.set(False)
    try:
        yield
    finally:
        _may_compile.reset(token)


def native(function: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
    """A kernel as a Python callable for arguments like these.

    Pass it a struct's `address`. It checks no types, which is what makes a call cheap.
    """
    if INTERPRET:
        return _interpreted(function, [isinstance(argument, Struct) for argument in arguments])
    entry: Callable[..., Any] = _compiled(function, _types(arguments), True).entry_point
    return entry


def _interpreted(function: Callable[..., Any], are_structs: list[bool]) -> Callable[..., Any]:
    def run(*values: Any) -> Any:
        pairs = zip(values, are_structs, strict=True)
        with np.errstate(all="ignore"):  # as in compiled code, where integers wrap round
            return function(*(BY_ADDRESS[value] if struct else value for value, struct in pairs))

    return run


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """Run a kernel from Python, where speed is no concern."""
    values = [a.address if isinstance(a, Struct) else a for a in arguments]
    return native(function, *arguments)(*values)


def step_address(stage: Any, frame: Struct) -> int:
    """Where the machine code of `stage.step` lies, for `call_step`."""
    return 0 if INTERPRET else _step_address(type(stage).step, _types((stage, frame)))


@cache
def _step_address(step: Callable[..., Any], kinds: tuple[Any, ...]) -> int:
    result = _compiled(step, kinds, False)
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


@intrinsic  # type: ignore[untyped-decorator]
def _call_compiled_step(_: Any, code: Any, stage: Any, frame: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        kinds = [types.voidptr, frame]
        function_type = context.call_conv.get_function_type(types.boolean, kinds)
        step = builder.inttoptr(arguments[0], function_type.as_pointer())
        values = [builder.inttoptr(arguments[1], cgutils.voidptr_t), arguments[2]]
        status, passed = context.call_conv.call_function(
            builder, step, types.boolean, kinds, values
        )
        with cgutils.if_unlikely(builder, status.is_error):
            context.call_conv.return_status_propagate(builder, status)
        return passed

    return types.boolean(types.int64, types.int64, frame), generate


def _call_python_step(_code: int, address: int, frame: Any) -> Any:
    stage: Any = BY_ADDRESS[address]
    return stage.step(frame)


# In a kernel, `stage.step(frame)`, from the addresses of the step's machine code and of the stage.
call_step = _call_python_step if INTERPRET else _call_compiled_step


def _types(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(map(_type, arguments))


def _type(value: Any) -> Any:
    if isinstance(value, Struct):
        return value.numba_type
    if isinstance(value, np.ndarray) and value.flags.carray:
        return array_type(value.dtype, value.ndim)
    return numba.typeof(value)


@cache
def _compiled(function: Callable[..., Any], kinds: tuple[Any, ...], for_python: bool) -> Any:
    name = f"{function.__qualname__}-{_digest(function, kinds, for_python)}.kernel"
    with global_compiler_lock:
        for folder in _folders():
            with contextlib.suppress(OSError, pickle.UnpicklingError, EOFError):
                saved = pickle.loads((folder / name).read_bytes())
                return CompileResult._rebuild(cpu_target.target_context, *saved)
        if not _may_compile.get():
            raise NotCachedError(name)
        _announce()
        dispatcher = numba.njit(
            kinds if for_python else types.boolean(*kinds),
            nogil=True,
            no_cpython_wrapper=not for_python,
            no_cfunc_wrapper=True,
            pipeline_class=EntryCompiler,
            **JIT_OPTIONS,
        )(function)
        result = dispatcher.overloads[kinds]
        _save(name, numba.core.serialize.dumps(result._reduce()))
        return result


@cache
def _announce() -> None:
    logging.getLogger("streamfe").warning(
        "Compiling for this processor. It takes some seconds, once for each kind of front end."
    )


def _folders() -> list[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen)]
    user = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
    return [Path(__file__).parent / "__pycache__", Path(os.path.expanduser(user), "streamfe")]  # noqa: PTH111


def has_a_writable_cache() -> bool:
    for folder in _folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=folder):
                return True
    return False


def _save(name: str, content: bytes) -> None:
    """Write to the first folder that takes it. With none, the next process compiles again."""
    for folder in _folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder) as scratch:
                Path(scratch, name).write_bytes(content)
                Path(scratch, name).replace(folder / name)
            return


def _digest(function: Callable[..., Any], kinds: tuple[Any, ...], for_python: bool) -> str:
    modules = {function.__module__, *_owners(kinds)}
    sources = sorted(_ENGINE.union(*map(_kernel_modules, modules)))
    target = cpu_target.target_context.codegen().magic_tuple()
    setting = (sys.version, numba.__version__, numba.config.BOUNDSCHECK, target, for_python)
    identity = (setting, function.__module__, list(map(str, kinds)), list(map(_source, sources)))
    return hashlib.sha256(repr(identity).encode()).hexdigest()[:20]


def _owners(kinds: Any) -> Iterator[str]:
    for kind in kinds:
        if isinstance(kind, StructType):
            yield from (base.__module__ for base in kind.owner.__mro__[:-1])
            yield from _owners(field for _, field in kind.fields.values())


def _kernel_modules(name: str) -> set[str]:
    """The module, and those whose functions its kernels could reach."""
    found, pending = set(), [name]
    while pending:
        found.add(module := pending.pop())
        for value in vars(sys.modules[module]).values():
            home = getattr(value, "__module__", None) if callable(value) else None
            if home and home not in found and _has_kernels(home):
                pending.append(home)
    return found


def _has_kernels(module: str) -> bool:
    return not vars(sys.modules.get(module, sys)).keys().isdisjoint({"kernel", "unrolled"})


@cache
def _source(module: str) -> str:
    """A digest of the module's text and constants, which it may have taken from elsewhere."""
    names = vars(import_module(module))
    text = Path(names["__file__"]).read_bytes() if names.get("__file__") else b""
    found = ((name, _constant(value)) for name, value in names.items() if name[:2] != "__")
    constants = {name: value for name, value in found if value is not None}
    return hashlib.sha256(text + repr(constants).encode()).hexdigest()


def _constant(value: object) -> object:
    """A global's value if numba would build it into a kernel, and otherwise None."""
    if isinstance(value, tuple):
        return tuple(map(_constant, value))
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    return value if isinstance(value, int | float | complex | str | bytes | np.generic) else None
