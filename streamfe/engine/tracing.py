"""Functions that run while a kernel is compiled, and leave their arithmetic in it.

Such a function is given stand-ins for its arguments. Each operation on a stand-in writes one of
LLVM's instructions, so Python's own loops, lists and recursion cost nothing when the kernel runs.

numba's internals that this file and `lanes_llvm.py` lean on, to be checked when its pin moves:
`AbstractTemplate`, `infer_global`, `cgutils`, and the context's `cast`, `make_array`, `make_tuple`
and `get_dummy_value`.
"""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar, get_args

from llvmlite import ir
from numba import types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

Function = TypeVar("Function", bound=Callable[..., Any])

LANES = 16

# numba's context, and LLVM's builder, for the kernel that is being written.
writing: ContextVar[tuple[Any, Any]] = ContextVar("writing")


def floats(width: int) -> Any:
    return ir.VectorType(ir.FloatType(), width)


def integers(values: Sequence[int]) -> Any:
    return ir.VectorType(ir.IntType(32), len(values))(list(values))


class _LanesType(types.Type):  # type: ignore[misc]
    pass


@register_model(_LanesType)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, floats(LANES))


LANES_TYPE = _LanesType("lanes")


def instruction(emit: Callable[..., Any], result: Any = LANES_TYPE) -> Callable[..., Any]:
    """An operation on stand-ins that writes `emit(builder, *vectors)`."""

    def operation(*operands: Any) -> "StandIn":
        widths = [x.value.type.count for x in operands if getattr(x, "kind", None) == LANES_TYPE]
        vectors = [_as_vector(operand, min(widths, default=LANES)) for operand in operands]
        return StandIn(result, emit(writing.get()[1], *vectors))

    return operation


@dataclass(frozen=True)
class StandIn:
    kind: Any  # numba's type
    value: Any  # LLVM's value

    __add__ = __radd__ = instruction(ir.IRBuilder.fadd)
    __mul__ = __rmul__ = instruction(ir.IRBuilder.fmul)
    __sub__ = instruction(ir.IRBuilder.fsub)
    __rsub__ = instruction(lambda builder, a, b: builder.fsub(b, a))
    __truediv__ = instruction(ir.IRBuilder.fdiv)
    __rtruediv__ = instruction(lambda builder, a, b: builder.fdiv(b, a))
    __neg__ = instruction(ir.IRBuilder.fneg)


def _as_vector(operand: StandIn | float, width: int) -> Any:
    """LLVM's vector for lanes, or for a number in every lane."""
    if not isinstance(operand, StandIn):
        return floats(width)(float(operand))
    if operand.kind == LANES_TYPE:
        return operand.value
    context, builder = writing.get()
    number = context.cast(builder, operand.value, operand.kind, types.float32)
    vector = builder.insert_element(floats(width)(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(vector, vector, integers([0] * width))


def lowering(function: Callable[..., Any]) -> Callable[..., Any]:
    """What numba calls to write the code of `function` into a kernel."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        token = writing.set((context, builder))
        try:
            result = function(*map(StandIn, signature.args, arguments))
        finally:
            writing.reset(token)
        if isinstance(result, tuple):
            return context.make_tuple(builder, signature.return_type, [r.value for r in result])
        return context.get_dummy_value() if result is None else result.value

    return generate


def expose(function: Function, result: Any = LANES_TYPE) -> Function:
    """Let kernels call a function of stand-ins, which returns the type `result`."""

    class Call(AbstractTemplate):  # type: ignore[misc]
        key = function

        def generic(self, arguments: Any, _keywords: Any) -> Any:
            return result(*map(types.unliteral, arguments))

    infer_global(function, types.Function(Call))
    lower_builtin(function, types.VarArg(types.Any))(lowering(function))
    return function


def unrolled(function: Function) -> Function:
    """Make a function of lanes callable from kernels, as straight code with no loop or branch.

    It compiles much faster than a `@kernel`, but cannot look at the values that it is given, or
    call a kernel. Its annotation says what it returns: lanes, a tuple of them, a float or None.
    """
    returns = function.__annotations__["return"]
    if members := get_args(returns):
        return expose(function, types.UniTuple(LANES_TYPE, len(members)))
    return expose(function, {None: types.none, float: types.float32}.get(returns, LANES_TYPE))
