"""Arithmetic on four neighbouring numbers at once. Numba makes SIMD only of long loops, so this is written in LLVM."""

from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

Four = tuple[float, float, float, float]

_VECTOR = ir.VectorType(ir.DoubleType(), 4)


def _vector_of(builder: Any, numbers: list[Any]) -> Any:
    vector = ir.Constant(_VECTOR, None)
    for k, number in enumerate(numbers):
        vector = builder.insert_element(vector, number, ir.IntType(32)(k))
    return vector


def _add_four(context: Any, out: Any, at: Any, scale: Any, four: Any) -> Any:
    """out[at : at + 4] += scale * four, for a contiguous array of float64."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, start, multiplier, values = arguments
        data = context.make_array(signature.args[0])(context, builder, array).data
        pointer = builder.bitcast(builder.gep(data, [start]), _VECTOR.as_pointer())
        numbers = [builder.extract_value(values, k) for k in range(4)]
        products = builder.fmul(_vector_of(builder, [multiplier] * 4), _vector_of(builder, numbers))
        builder.store(builder.fadd(builder.load(pointer, align=8), products), pointer, align=8)
        return context.get_dummy_value()

    return numba.void(out, numba.int64, numba.float64, numba.types.UniTuple(numba.float64, 4)), generate


add_four = intrinsic(_add_four)
