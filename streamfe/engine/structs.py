"""Python objects that compiled code can use: `Struct`, and its `@kernel` methods.

A struct's arrays, numbers and nested structs are laid out once in a block of machine words, and a
kernel gets a pointer to that block as `self`. So a whole pipeline runs in one call from Python,
and a kernel is compiled once, whatever the sizes and constants of the struct that it is given.

numba's internals that this file leans on, to be checked when its pin moves:

- `AbstractTemplate`, `AttributeTemplate.generic_resolve` and `types.BoundFunction`, for methods
- `imputils.lower_getattr_generic`, `cgutils.voidptr_t` and `arrayobj.populate_array`, for fields
- `context.get_function`, `.make_array` and `.cast`, and `Type.key`, by which types are shared
- the options `_nrt` and `no_cfunc_wrapper`
"""

import threading
from collections.abc import Callable
from functools import cache
from struct import pack
from typing import TYPE_CHECKING, Any, NamedTuple, Never, TypeVar
from weakref import WeakSet, WeakValueDictionary

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, imputils
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_builtin,
    lower_setattr_generic,
    models,
    register_jitable,
    register_model,
    unbox,
)
from numba.np.arrayobj import populate_array
from numba.np.numpy_support import from_dtype
from numpy.typing import NDArray

from streamfe.engine.mode import INTERPRET
from streamfe.engine.passes import InlineCompiler

Function = TypeVar("Function", bound=Callable[..., Any])

# Without numba's runtime a kernel cannot allocate, so its memory is bounded by construction.
JIT_OPTIONS = {"_nrt": False, "error_model": "numpy"}

# Kernels know a struct by its address. When they run as Python, this leads back to the object.
BY_ADDRESS: "WeakValueDictionary[int, Struct]" = WeakValueDictionary()

KERNELS: "WeakSet[Callable[..., Any]]" = WeakSet()  # every function marked `@kernel`

_WORD = ir.IntType(64)
_INTEGERS, _FLOATS = (int, np.integer, np.bool_), (float, np.floating)
_LAYOUT = "_laid_out"
_laying_out = threading.RLock()


class Struct:
    """An object whose arrays, numbers and nested structs are visible to kernels.

    Arrays must be contiguous. When the struct is first used, its numbers move into the block, and
    from then on Python and kernels read and write them there. An attribute keeps the type that it
    has at that moment, so start a float as 0.0: assigning a float to an int is an error, in Python
    and in a kernel. Attributes of other types stay in Python.
    """

    @property
    def numba_type(self) -> "StructType":
        return self._layout().kind

    @property
    def address(self) -> int:
        return self._layout().address

    def view(self, name: str) -> NDArray[Any]:
        """The memory of the number `self.<name>`, as an array of one."""
        return self._layout().number(name)

    def _layout(self) -> "_Layout":
        if _LAYOUT not in vars(self):
            with _laying_out:  # streams on several threads may share a struct
                if _LAYOUT not in vars(self):
                    _lay_out(self)
        layout: _Layout = vars(self)[_LAYOUT]
        return layout

    if not TYPE_CHECKING:  # mypy would take these for permission to use any name

        def __getattr__(self, name):
            if (layout := vars(self).get(_LAYOUT)) and name in layout.kind.numbers:
                return layout.number(name).item()
            raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")

        def __setattr__(self, name, value):
            layout = vars(self).get(_LAYOUT)
            if layout is None or name not in layout.kind.fields:
                object.__setattr__(self, name, value)
            else:
                layout.kind.check_assignment(name, isinstance(value, _FLOATS))
                layout.number(name)[0] = value

    def __reduce__(self) -> Never:
        raise TypeError(f"a {type(self).__name__} holds addresses, so it cannot be copied")


class _Layout(NamedTuple):
    kind: "StructType"
    words: NDArray[np.int64]
    address: int

    def number(self, name: str) -> NDArray[Any]:
        at, dtype = self.kind.numbers[name]
        number: NDArray[Any] = self.words[at : at + 1].view(dtype)
        return number


def _lay_out(struct: Struct) -> None:
    attributes, fields, words = vars(struct), [], bytearray()
    for name, value in attributes.items():
        if isinstance(value, np.ndarray):
            if not value.flags.c_contiguous:
                raise TypeError(f"{type(struct).__name__}.{name} must be contiguous")
            kind = array_type(value.dtype, value.ndim)
            content = pack(f"P{value.ndim}q", value.ctypes.data, *value.shape)
        elif isinstance(value, Struct):
            kind, content = value.numba_type, pack("P", value.address)
        elif isinstance(value, _INTEGERS):
            kind, content = types.int64, pack("q", int(value))
        elif isinstance(value, _FLOATS):
            kind, content = types.float64, pack("d", value)
        else:
            continue
        if isinstance(kind, types.Number) and hasattr(type(struct), name):
            # Python would go on finding the class's value, and kernels the instance's.
            raise TypeError(f"{type(struct).__name__}.{name} is set in its class too: set it once")
        fields.append((name, (len(words) // 8, kind)))
        words += content
    block = np.frombuffer(words + bytes(8), np.int64)  # never empty, so each has its own address
    owner: type = type(struct)
    layout = _Layout(_struct_type(owner, tuple(fields)), block, block.ctypes.data)
    attributes[_LAYOUT] = layout
    for name in layout.kind.numbers:
        del attributes[name]
    if INTERPRET:
        BY_ADDRESS[struct.address] = struct


def kernel(function: Function) -> Function:
    """Make a function, or a method of a struct, callable from compiled code.

    Nothing is compiled until `compiler.native` is asked for an entry point that reaches it.
    """
    return _register(function, inlined=True)


def subroutine(function: Function) -> Function:
    """A long `kernel` with several callers, which compiles sooner if it is not copied into each."""
    return _register(function, inlined=False)


def _register(function: Function, *, inlined: bool) -> Function:
    KERNELS.add(function)
    options = {"forceinline": inlined, "no_cfunc_wrapper": True, "pipeline_class": InlineCompiler}
    register_jitable(**JIT_OPTIONS, **options)(function)
    if function.__qualname__ != function.__name__:

        def call_method(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            callee = context.typing_context.resolve_value_type(function)
            return context.get_function(callee, signature.as_function())(builder, arguments)

        lower_builtin((StructType, function), StructType, types.VarArg(types.Any))(call_method)
    return function


class StructType(types.Type):  # type: ignore[misc]
    """numba's name for a pointer to a struct's words."""

    def __init__(self, owner: type, fields: dict[str, tuple[int, Any]]) -> None:
        self.owner = owner
        self.fields = fields
        self.numbers = {
            name: (at, np.dtype(kind.name))
            for name, (at, kind) in fields.items()
            if isinstance(kind, types.Number)
        }
        inner = (kind for _, kind in fields.values() if isinstance(kind, StructType))
        self.owners: tuple[type, ...] = (owner, *(each for kind in inner for each in kind.owners))
        members = ", ".join(f"{name}: {kind}" for name, (_, kind) in fields.items())
        super().__init__(f"{owner.__module__}.{owner.__qualname__}({members})")

    @property
    def key(self) -> object:
        """A class that is defined again, as in a notebook, has the old name and new methods."""
        return self.name, self.owners

    def check_assignment(self, name: str, is_float: bool) -> None:
        kind, attribute = self.fields[name][1], f"{self.owner.__name__}.{name}"
        if not isinstance(kind, types.Number):
            raise TypeError(f"{attribute} is in use by kernels: change its contents instead")
        if is_float and kind is types.int64:
            raise TypeError(f"{attribute} started as an int, and is given a float: start it as 0.0")


register_model(StructType)(models.OpaqueModel)


# numba is slow to make a type, and a server makes the same ones for every stream.
@cache
def _struct_type(owner: type, fields: tuple[tuple[str, tuple[int, Any]], ...]) -> StructType:
    return StructType(owner, dict(fields))


@cache
def array_type(dtype: np.dtype[Any], ndim: int) -> Any:
    return types.Array(from_dtype(dtype), ndim, "C")


@infer_getattr
class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = StructType

    def generic_resolve(self, struct: StructType, name: str) -> Any:
        if name in struct.fields:
            return struct.fields[name][1]
        if (function := getattr(struct.owner, name, None)) is None:
            return None

        class Method(AbstractTemplate):  # type: ignore[misc]
            key = (StructType, function)

            def generic(self, arguments: Any, keywords: Any) -> Any:
                callee = self.context.resolve_value_type(function)
                plain = tuple(map(types.unliteral, arguments))
                return callee.get_call_type(self.context, (struct, *plain), keywords).as_method()

        return types.BoundFunction(Method, struct)


def _pointer(builder: Any, struct: Any, offset: int, kind: Any) -> Any:
    word = builder.gep(builder.bitcast(struct, _WORD.as_pointer()), [_WORD(offset)])
    return builder.bitcast(word, kind.as_pointer())


@imputils.lower_getattr_generic(StructType)  # type: ignore[untyped-decorator]
def _get(context: Any, builder: Any, struct_type: StructType, struct: Any, name: str) -> Any:
    def constant(offset: int, kind: Any) -> Any:
        # Told that pointers and shapes never change, LLVM lifts them out of loops.
        value = builder.load(_pointer(builder, struct, offset, kind))
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if name not in struct_type.fields:
        return struct  # a method, bound to it
    offset, kind = struct_type.fields[name]
    if isinstance(kind, StructType):
        return constant(offset, cgutils.voidptr_t)
    if not isinstance(kind, types.Array):
        return builder.load(_pointer(builder, struct, offset, context.get_value_type(kind)))
    item = context.get_data_type(kind.dtype)
    shape = [constant(offset + 1 + axis, _WORD) for axis in range(kind.ndim)]
    strides = [_WORD(context.get_abi_sizeof(item))]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    array = context.make_array(kind)(context, builder)
    populate_array(array, constant(offset, item.as_pointer()), shape, strides, strides[-1], None)
    return array._getvalue()


@lower_setattr_generic(StructType)  # type: ignore[untyped-decorator]
def _set(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    offset, kind = signature.args[0].fields[name]
    value = context.cast(builder, arguments[1], signature.args[1], kind)
    builder.store(value, _pointer(builder, arguments[0], offset, value.type))


@unbox(StructType)  # type: ignore[untyped-decorator]
def _from_address(struct_type: StructType, address: Any, c: Any) -> Any:
    return NativeValue(c.pyapi.long_as_voidptr(address))
