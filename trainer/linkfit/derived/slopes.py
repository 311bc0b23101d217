"""The derivatives of derived columns by a raw one, by the chain rule over their graphs.

A difference quotient would mistake a row on the edge of a step for a steep slope, and fail beside the edge of a domain.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from linkfit_scorer.expressions.evaluation import FUNCTIONS
from linkfit_scorer.expressions.graph import Node, call
from linkfit_scorer.expressions.guards import GUARDS
from linkfit_scorer.expressions.operations import Operation, Value
from linkfit_scorer.model.derivation import VALUE, Derived, Parts


class _Sloped(NamedTuple):
    value: Value
    slope: Value | None = None  # None where the value does not depend on the raw column


def _step(gap: Value) -> Value:
    """At a corner, the slope is the mean of those on its two sides."""
    return np.heaviside(gap, 0.5)


def _of_guard(result: Value, x: Value) -> tuple[Value]:
    return (1.0 * (result == x),)


# The derivative of a result by each operand, from that result and the operands. Other operations are flat.
_PARTIALS: dict[Operation, Callable[..., tuple[Value, ...]]] = {
    Operation.ADD: lambda result, a, b: (1.0, 1.0),
    Operation.SUBTRACT: lambda result, a, b: (1.0, -1.0),
    Operation.MULTIPLY: lambda result, a, b: (b, a),
    Operation.DIVIDE: lambda result, a, b: (np.divide(1.0, b), -result / b),
    Operation.MINIMUM: lambda result, a, b: (_step(b - a), _step(a - b)),
    Operation.MAXIMUM: lambda result, a, b: (_step(a - b), _step(b - a)),
    Operation.POWER: lambda result, a, b: (b * np.float_power(a, b - 1), result * np.log(a)),
    Operation.NEGATIVE: lambda result, x: (-1.0,),
    Operation.ABS: lambda result, x: (np.sign(x),),
    Operation.SQRT: lambda result, x: (0.5 / result,),
    Operation.EXP: lambda result, x: (result,),
    Operation.EXPM1: lambda result, x: (result + 1,),
    Operation.LOG: lambda result, x: (1 / x,),
    Operation.LOG1P: lambda result, x: (1 / (1 + x),),
    Operation.SIN: lambda result, x: (np.cos(x),),
    Operation.COS: lambda result, x: (-np.sin(x),),
    Operation.WHERE: lambda result, condition, a, b: (0.0, 1.0 * condition, 1.0 - condition),
    **dict.fromkeys((guard.operation for guard in GUARDS), _of_guard),
}


@np.errstate(all="ignore")
def slopes_of(derived: Derived, parts: Parts, raw_column: str) -> dict[str, Value]:
    """Return the slope of each of its columns that moves with the raw one. It is 0 where a value is imputed."""
    inputs = {key: _Sloped(value, 1.0 if key == (raw_column, VALUE) else None) for key, value in parts.items()}
    is_missing, _, *columns = derived.graph.translate(inputs, _chain_rule)
    return {
        name: np.where(is_missing.value, 0.0, column.slope)
        for name, column in zip(derived.columns, columns, strict=True)
        if column.slope is not None
    }


def _chain_rule(node: Node, operands: list[_Sloped]) -> _Sloped:
    values = [operand.value for operand in operands]
    result = call(FUNCTIONS[node.operation], node, values)
    if node.operation not in _PARTIALS or all(operand.slope is None for operand in operands):
        return _Sloped(result)
    partials = _PARTIALS[node.operation](result, *values)
    # A branch that is not taken may have no finite slope, and must still add 0.
    terms = [
        np.where((partial == 0) | (operand.slope == 0), 0.0, partial * operand.slope)
        for partial, operand in zip(partials, operands, strict=True)
        if operand.slope is not None
    ]
    return _Sloped(result, sum(terms))
