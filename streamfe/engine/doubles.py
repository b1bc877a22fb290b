"""A float64 dot product for kernels, vectorised by hand for the reason that `lanes` gives."""

from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from streamfe.engine.structs import kernel

Doubles: TypeAlias = NDArray[np.float64]

_WIDTH = 16
_VECTOR = ir.VectorType(ir.DoubleType(), _WIDTH)


@intrinsic  # type: ignore[untyped-decorator]
def _whole_vectors(_: Any, x: Any, y: Any, count: Any) -> Any:
    """The sum of products over the first `count` vectors of two contiguous arrays."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        fma = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{_WIDTH}f64")
        arrays = [context.make_array(x)(context, builder, value) for value in arguments[:2]]
        vectors = [builder.bitcast(array.data, _VECTOR.as_pointer()) for array in arrays]
        running = cgutils.alloca_once_value(builder, _VECTOR(None))
        with cgutils.for_range(builder, arguments[2]) as loop:
            factors = [builder.load(builder.gep(v, [loop.index]), align=8) for v in vectors]
            builder.store(builder.call(fma, [*factors, builder.load(running)]), running)
        sums = builder.load(running)
        for span in (8, 4, 2, 1):
            order = ir.VectorType(ir.IntType(32), _WIDTH)([i ^ span for i in range(_WIDTH)])
            sums = builder.fadd(sums, builder.shuffle_vector(sums, sums, order))
        return builder.extract_element(sums, ir.IntType(32)(0))

    if x == y == types.float64[::1]:
        return types.float64(x, y, types.int64), generate
    return None


@kernel
def dot(x: Doubles, y: Doubles) -> float:
    """The sum of products over the length of the shorter."""
    length = min(len(x), len(y))
    rest = 0.0
    for i in range(length - length % _WIDTH, length):
        rest += x[i] * y[i]
    total: float = _whole_vectors(x, y, length // _WIDTH) + rest
    return total
