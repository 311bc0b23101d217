"""Records a formula as a graph, by running its NumPy code on symbols in place of arrays.

A formula that uses anything which is not an operation raises TypeError, or AttributeError for a method of arrays.
"""

import operator
from collections.abc import Hashable, Iterable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from linkfit_scorer.expressions.graph import Graph, Node, pruned
from linkfit_scorer.expressions.operations import Kind, Operation, Value

_BY_FUNCTION = {operation.function: operation for operation in Operation if operation.function}
_MIRRORED = {np.greater: Operation.LESS, np.greater_equal: Operation.LESS_EQUAL}  # a > b is b < a
_PREDICTOR_AXIS = 1  # of the arrays that families take, which are (fits, predictors, rows)


class Recorder:
    """The nodes that have been recorded so far."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []

    def input(self, *keys: Hashable) -> "Symbol":
        """Return an input, which has one key for each linear predictor that it spans."""
        return Symbol(self, [self.add(Node(Operation.INPUT, attribute=key)) for key in keys])

    def symbol(self, value: Value) -> "Symbol":
        """Return a symbol for a number, a boolean, or a column of numbers that has one for each linear predictor."""
        if isinstance(value, Symbol):
            return value
        if isinstance(value, np.ndarray) and not value.ndim:  # NumPy hands its scalar over so, left of a comparison.
            value = value.item()
        if isinstance(value, bool | np.bool_):
            return self.apply(Operation.LESS, 0.0, float(value))
        if isinstance(value, np.ndarray) and value.shape[1:] == (1,):
            numbers = value[:, 0].tolist()
        elif isinstance(value, float | int | np.number):
            numbers = [value]
        else:
            raise TypeError("only a constant that is the same in every row can be recorded")
        return Symbol(self, [self.add(Node(Operation.CONSTANT, attribute=float(number))) for number in numbers])

    def apply(self, operation: Operation, *operands: Value, attribute: Any = None) -> "Symbol":
        """Record one node for each linear predictor, to which the operands are broadcast."""
        positions = [self.symbol(operand).positions for operand in operands]
        predictors = max(map(len, positions))
        broadcast = [each * predictors if len(each) == 1 else each for each in positions]
        return Symbol(self, [self.add(Node(operation, each, attribute)) for each in zip(*broadcast, strict=True)])

    def add(self, node: Node) -> int:
        self.nodes.append(node)
        return len(self.nodes) - 1

    def graph(self, outputs: Iterable[Value]) -> Graph:
        """Return the graph of these values. One that spans several linear predictors gives an output for each."""
        return pruned(self.nodes, [position for output in outputs for position in self.symbol(output).positions])


class Symbol(NDArrayOperatorsMixin):
    """Stands for an array. Rows and fits are implied, so its only axis is that of the linear predictors."""

    def __init__(self, recorder: Recorder, positions: Sequence[int]) -> None:
        self.recorder = recorder
        self.positions = tuple(positions)  # of one node for each linear predictor

    def by_predictor(self) -> list["Symbol"]:
        return [Symbol(self.recorder, [position]) for position in self.positions]

    def __array_ufunc__(self, function: Any, method: str, *operands: Value, **options: Any) -> Any:
        if method != "__call__" or options.keys() - {"out"}:
            return NotImplemented
        if function in _BY_FUNCTION:
            result = self.recorder.apply(_BY_FUNCTION[function], *operands)
        elif function in _MIRRORED:
            result = self.recorder.apply(_MIRRORED[function], *reversed(operands))
        elif function is np.power:
            result = self.recorder.symbol(_power(self, float(operands[1])))
        elif function is np.square:
            result = self * self
        else:
            raise _unrecordable(function)
        for target in options.get("out", ()):
            target.positions = result.positions
            return target
        return result

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        """Any other function is refused, since it would wrap a symbol in an array of objects and go on."""
        if function is np.where and len(arguments) == 3:
            return self.recorder.apply(Operation.WHERE, *arguments)
        if function is np.stack and len(arguments) == 1 and not options:
            return Symbol(self.recorder, [position for symbol in arguments[0] for position in symbol.positions])
        raise _unrecordable(function)

    def __bool__(self) -> bool:
        raise TypeError("a branch on the data cannot be recorded")

    def __getitem__(self, index: Any) -> "Symbol":
        """`[:, a:b]` takes some linear predictors, and `[:, 0]` drops their axis when one is left."""
        if isinstance(index, tuple) and len(index) == 2 and index[0] == slice(None) and isinstance(index[1], slice):
            return Symbol(self.recorder, self.positions[index[1]])
        if index != (slice(None), 0) or len(self.positions) > 1:
            raise TypeError(f"the index {index} cannot be recorded")
        return self

    def astype(self, dtype: type) -> "Symbol":
        if dtype is not np.float64:
            raise TypeError(f"a conversion to {dtype} cannot be recorded")
        if self.recorder.nodes[self.positions[0]].operation.signature.result is Kind.CONDITION:
            return self.recorder.apply(Operation.INDICATOR, self)
        return Symbol(self.recorder, self.positions)

    def sum(self, axis: int, keepdims: bool = False) -> "Symbol":
        return self._reduced(np.add, axis)

    def max(self, axis: int, keepdims: bool = False) -> "Symbol":
        return self._reduced(np.maximum, axis)

    def _reduced(self, function: Any, axis: int) -> "Symbol":
        if axis != _PREDICTOR_AXIS:
            raise TypeError("only a reduction over the linear predictors can be recorded")
        return reduce(function, self.by_predictor())


def _unrecordable(function: Any) -> TypeError:
    functions: list[Any] = [*_BY_FUNCTION, *_MIRRORED, np.power, np.square]
    known = sorted(one.__name__ for one in functions)
    return TypeError(f"{function.__name__} cannot be recorded. Write the formula with {', '.join(known)}")


def _power(base: Value, exponent: float) -> Value:
    """A whole power is a product, and any other is exp(exponent log(base))."""
    if not exponent.is_integer():
        return np.exp(exponent * np.log(base))
    if not exponent:
        return 1.0
    product = reduce(operator.mul, [base] * int(abs(exponent)))
    return product if exponent > 0 else 1 / product
