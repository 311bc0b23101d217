"""Runs a graph on rows, with all that can be prepared done once.

One row is computed with scalars, and many in blocks that stay in the cache. Both do the same arithmetic.
"""

import bisect
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from linkfit_scorer.expressions.evaluation import FUNCTIONS
from linkfit_scorer.expressions.graph import Graph, Node
from linkfit_scorer.expressions.operations import Operation, Value

_BLOCK_ROWS = 16_384
_MOST_COMPARED_BREAKS = 48  # Up to so many, comparing with each is faster than a binary search, which branches.

_Functions = dict[Operation, Any]
_Step = tuple[Callable[..., Value], int, Callable[[list[Value]], Any]]  # a function, its target, and its operands


class Program:
    def __init__(self, graph: Graph) -> None:
        registers = _registers(graph)
        self._constants: list[Value] = [None] * (max(registers, default=-1) + 1)
        self._inputs: list[tuple[Any, int]] = []
        self._steps_on_scalars: list[_Step] = []
        self._steps_on_arrays: list[_Step] = []
        for node, target in zip(graph.nodes, registers, strict=True):
            if node.operation is Operation.INPUT:
                self._inputs.append((node.attribute, target))
            elif node.operation is Operation.CONSTANT:
                self._constants[target] = node.attribute
            else:
                operands = _getter([registers[operand] for operand in node.operands])
                self._steps_on_scalars.append((_function(node, _ON_SCALARS), target, operands))
                self._steps_on_arrays.append((_function(node, _ON_ARRAYS), target, operands))
        self._outputs = _getter([registers[output] for output in graph.outputs])

    def on_one_row(self, inputs: Mapping[Any, Value]) -> Sequence[Any]:
        """Return each output as a number or a boolean. An input is an array of one value, or a NumPy scalar."""
        registers = self._constants.copy()
        for key, target in self._inputs:
            registers[target] = inputs[key].item()
        return self._run(self._steps_on_scalars, registers)

    @np.errstate(all="ignore")
    def on_rows(self, inputs: Mapping[Any, Value], dtypes: Sequence[Any], count: int) -> list[NDArray[Any]]:
        """Return each output as an array of that type. An input is an array, or a NumPy scalar for all rows."""
        results = [np.empty(count, dtype) for dtype in dtypes]
        registers = [None if constant is None else np.float64(constant) for constant in self._constants]
        for start in range(0, count, _BLOCK_ROWS):
            rows = slice(start, start + _BLOCK_ROWS)
            for key, target in self._inputs:
                registers[target] = inputs[key][rows] if inputs[key].ndim else inputs[key]
            for result, values in zip(results, self._run(self._steps_on_arrays, registers), strict=True):
                result[rows] = values
        return results

    def _run(self, steps: list[_Step], registers: list[Value]) -> Sequence[Value]:
        for function, target, operands in steps:
            registers[target] = function(*operands(registers))
        return self._outputs(registers)


def _registers(graph: Graph) -> list[int]:
    """Give each node a register. That of a computed value is used again once nothing more reads the value."""
    last_reader = {operand: position for position, node in enumerate(graph.nodes) for operand in node.operands}
    last_reader |= dict.fromkeys(graph.outputs, len(graph.nodes))
    registers: list[int] = []
    free: list[int] = []
    for position, node in enumerate(graph.nodes):
        for operand in set(node.operands):
            if last_reader[operand] == position and graph.nodes[operand].operands:
                free.append(registers[operand])
        registers.append(free.pop() if free and node.operands else position)
    return registers


def _getter(registers: list[int]) -> Callable[[list[Value]], Any]:
    """Return a function that picks these registers, as a sequence even if there is only one."""
    first = registers[0]
    return operator.itemgetter(*registers) if len(registers) > 1 else operator.itemgetter(slice(first, first + 1))


def _function(node: Node, faster: _Functions) -> Callable[..., Value]:
    function = faster.get(node.operation) or FUNCTIONS[node.operation]
    return function if node.attribute is None else partial(function, node.attribute)


def _where(condition: Value, chosen: Value, otherwise: Value) -> Value:
    """Most conditions guard against something that no row has."""
    return np.where(condition, chosen, otherwise) if condition.any() else otherwise


def _interval(breaks: NDArray[Any], x: Value) -> Value:
    if len(breaks) > _MOST_COMPARED_BREAKS or not x.ndim:
        return breaks.searchsorted(x, side="right")
    passed = np.zeros(len(x), np.uint8)
    for edge in breaks:
        passed += (edge <= x).view(np.uint8)
    return passed.astype(np.intp)


def _look_up(table: NDArray[Any], code: Value) -> Value:
    """A code may be a whole float. One beyond the table, as in a row that is invalid anyway, must not raise."""
    return table.take(code.astype(np.intp, copy=False), mode="clip")


def _look_up_scalar(table: NDArray[Any], code: Value) -> Value:
    return table.item(int(code) if 0 <= code < len(table) else 0)


def _giving_float(function: Any) -> Callable[..., float]:
    """Unlike NumPy's scalars, Python's floats overflow without a warning."""
    return lambda *operands: float(function(*operands))


_ELEMENTARY = [Operation[name] for name in ("POWER", "SQRT", "EXP", "EXPM1", "LOG", "LOG1P", "FLOOR", "SIN", "COS")]
# On scalars, Python's operators are ten times as fast as NumPy's functions.
_OPERATORS: _Functions = {
    Operation.ADD: operator.add,
    Operation.SUBTRACT: operator.sub,
    Operation.MULTIPLY: operator.mul,
    Operation.NEGATIVE: operator.neg,
    Operation.ABS: abs,
    Operation.LESS: operator.lt,
    Operation.LESS_EQUAL: operator.le,
    Operation.EQUAL: operator.eq,
}
_ON_ARRAYS: _Functions = _OPERATORS | {
    Operation.AND: operator.and_,
    Operation.OR: operator.or_,
    Operation.NOT: operator.invert,
    Operation.WHERE: _where,
    Operation.INTERVAL: _interval,
    Operation.LOOK_UP: _look_up,
}
_ON_SCALARS: _Functions = _OPERATORS | {
    Operation.WHERE: lambda condition, chosen, otherwise: chosen if condition else otherwise,
    Operation.DIVIDE: lambda a, b: a / b if b else math.nan,
    Operation.AND: lambda a, b: a and b,
    Operation.OR: lambda a, b: a or b,
    Operation.NOT: operator.not_,
    # NumPy's own functions keep the last digit the same as among many rows.
    **{operation: _giving_float(operation.function) for operation in _ELEMENTARY},
    Operation.MINIMUM: min,
    Operation.MAXIMUM: max,
    Operation.INTERVAL: bisect.bisect_right,
    Operation.LOOK_UP: _look_up_scalar,
}
