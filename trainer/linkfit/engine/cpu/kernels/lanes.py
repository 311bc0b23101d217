"""Eight numbers that are worked on as one. Numba makes SIMD only of long loops, so this is written in LLVM."""

from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic, models, register_model

LANES = 8

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _LanesType(numba.types.Type):  # type: ignore[misc]
    pass


class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


register_model(_LanesType)(_LanesModel)
_LANES_TYPE = _LanesType("Lanes")


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """To row `arguments[1]` of the contiguous array `arguments[0]`, whose rows have eight numbers."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [arguments[1]])


def _load(context: Any, array: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, arguments), align=8)

    return _LANES_TYPE(array, numba.uint64), generate


def _store(context: Any, array: Any, row: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _pointer(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return numba.void(array, numba.uint64, _LANES_TYPE), generate


def _plus_multiple(context: Any, total: Any, scale: Any, lanes: Any) -> Any:
    """total + scale * lanes"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(ir.Constant(_VECTOR, None), arguments[1], ir.IntType(32)(0))
        scales = builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))
        return builder.fadd(arguments[0], builder.fmul(scales, arguments[2], flags=("contract",)), flags=("contract",))

    return _LANES_TYPE(_LANES_TYPE, numba.float64, _LANES_TYPE), generate


load = intrinsic(_load)
store = intrinsic(_store)
plus_multiple = intrinsic(_plus_multiple)
