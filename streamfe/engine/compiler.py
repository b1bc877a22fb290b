"""Compiles kernels when they are first needed, or takes them from the cache.

numba's internals that this file leans on, to be checked when its pin moves:

- `CompileResult._reduce` and `._rebuild`, and `core.serialize.dumps`, to store machine code
- `CompileResult.entry_point`, `.library.get_pointer_to_function` and `.fndesc.llvm_func_name`
- `call_conv.get_function_type`, `.call_function` and `.return_status_propagate`, to call an address
- `cpu_target.target_context`, its `codegen().magic_tuple()`, and `global_compiler_lock`
- the options `no_cpython_wrapper` and `no_cfunc_wrapper`
"""

import contextlib
import logging
import pickle
import sys
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import cache
from types import FunctionType
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from streamfe.engine import cache as kernel_cache
from streamfe.engine.mode import INTERPRET
from streamfe.engine.passes import EntryCompiler
from streamfe.engine.structs import BY_ADDRESS, JIT_OPTIONS, KERNELS, Struct, StructType, array_type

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
    label = function.__qualname__.rpartition("<locals>.")[2]  # Windows allows no < in a file's name
    name = f"{label}-{_digest(function, kinds, for_python)}.kernel"
    with global_compiler_lock:
        if saved := kernel_cache.read(name):
            return CompileResult._rebuild(cpu_target.target_context, *pickle.loads(saved))
        if not _may_compile.get():
            raise NotCachedError(name)
        warn_once(
            "Compiling for this processor. It takes some seconds, once for each kind of front end."
        )
        dispatcher = numba.njit(
            kinds if for_python else types.boolean(*kinds),
            nogil=True,
            no_cpython_wrapper=not for_python,
            no_cfunc_wrapper=True,
            pipeline_class=EntryCompiler,
            **JIT_OPTIONS,
        )(function)
        result = dispatcher.overloads[kinds]
        kernel_cache.write(name, numba.core.serialize.dumps(result._reduce()))
        return result


@cache
def warn_once(message: str) -> None:
    logging.getLogger("streamfe").warning(message)


def _digest(function: Callable[..., Any], kinds: tuple[Any, ...], for_python: bool) -> str:
    target = cpu_target.target_context.codegen().magic_tuple()
    flags = numba.config.BOUNDSCHECK, int(numba.config.OPT)
    setting = (sys.version, numba.__version__, flags, target, for_python)
    owners = (owner for kind in kinds if isinstance(kind, StructType) for owner in kind.owners)
    members = (value for owner in owners for base in owner.__mro__ for value in vars(base).values())
    methods = (value for value in members if isinstance(value, FunctionType) and value in KERNELS)
    return kernel_cache.digest((setting, list(map(str, kinds))), [function, *methods])
