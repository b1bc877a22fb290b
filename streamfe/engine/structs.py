"""Python objects that compiled code can use: `Struct`, and its `@kernel` methods.

A struct's arrays, numbers and nested structs are laid out once in a block of machine words, and a
kernel gets a pointer to that block as `self`. So a whole pipeline runs in one call from Python,
and a kernel is compiled once, whatever the sizes and constants of the struct that it is given.
"""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Any, TypeVar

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

Function = TypeVar("Function", bound=Callable[..., Any])

# Without numba's runtime a kernel cannot allocate, so its memory is bounded by construction.
JIT_OPTIONS = {"_nrt": False, "error_model": "numpy"}

_WORD = ir.IntType(64)


class Struct:
    """An object whose arrays, numbers and nested structs are visible to kernels.

    Arrays are shared with Python and must be contiguous. Numbers are copied when the struct is
    first used; from then on Python reads and writes them through `view`. Other attributes stay
    in Python.
    """

    @cached_property
    def _layout(self) -> tuple["StructType", NDArray[np.int64]]:
        fields, words = {}, list[int]()
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                if not value.flags.c_contiguous:
                    raise TypeError(f"{type(self).__name__}.{name} must be contiguous")
                kind = array_type(value.dtype, value.ndim)
                content = [value.ctypes.data, *value.shape]
            elif isinstance(value, Struct):
                kind, content = value.numba_type, [value.address]
            elif isinstance(value, int | np.integer):
                kind, content = types.int64, [int(value)]
            elif isinstance(value, float | np.floating):
                kind, content = types.float64, [int(np.float64(value).view(np.int64))]
            else:
                continue
            fields[name] = (len(words), kind)
            words += content
        owner: type = type(self)
        return _struct_type(owner, tuple(fields.items())), np.array(words, np.int64)

    @property
    def numba_type(self) -> "StructType":
        return self._layout[0]

    @property
    def address(self) -> int:
        return self._layout[1].ctypes.data

    def view(self, name: str) -> NDArray[Any]:
        """The memory that kernels see as `self.<name>`. A number is an array of one."""
        value = getattr(self, name)
        if isinstance(value, np.ndarray):
            return value
        offset, kind = self.numba_type.fields[name]
        return self._layout[1][offset : offset + 1].view(str(kind))


def kernel(function: Function) -> Function:
    """Make a function, or a method of a struct, callable from compiled code.

    Nothing is compiled until `compiler.native` is asked for an entry point that reaches it.
    """
    register_jitable(**JIT_OPTIONS, forceinline=True)(function)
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
        members = ", ".join(f"{name}: {kind}" for name, (_, kind) in fields.items())
        super().__init__(f"{owner.__module__}.{owner.__qualname__}({members})")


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
    if not isinstance(kind, types.Number):
        raise TypeError(f"a kernel can assign only to numbers, and {name} is not one")
    value = context.cast(builder, arguments[1], signature.args[1], kind)
    builder.store(value, _pointer(builder, arguments[0], offset, value.type))


@unbox(StructType)  # type: ignore[untyped-decorator]
def _from_address(struct_type: StructType, address: Any, c: Any) -> Any:
    return NativeValue(c.pyapi.long_as_voidptr(address))
