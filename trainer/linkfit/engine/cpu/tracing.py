"""Records the NumPy calls that a family's formulas make, so that a kernel can repeat them without Python.

The formulas stay in `families/`, written once. One that calls anything unknown here is simply left to NumPy.
"""

import math
from collections.abc import Iterable
from enum import IntEnum
from functools import lru_cache, partial, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from linkfit.arrays import Array
from linkfit.engine.shard import RowLoss

Y, ETA = 0, 1  # the registers of the inputs; further linear predictors follow the first
_MOST_PREDICTORS = 64  # with more, the registers leave the cache


class Operation(IntEnum):
    """Named as NumPy's functions are."""

    ADD, SUBTRACT, MULTIPLY, DIVIDE, MINIMUM, MAXIMUM, EQUAL, EXP, LOG, LOG1P = range(10)


class Formula(NamedTuple):
    """A register holds one value per row, and is written by one step at most."""

    constants: Array  # what each register holds at the start
    steps: Array  # rows of (operation, target, first operand, second operand)
    shared: int  # leading steps that do not involve eta, and so serve every fit of a pass
    loss: int
    scores: Array  # one for each linear predictor


@lru_cache(maxsize=64)
def trace(loss: RowLoss) -> Formula | None:
    if loss.predictors > _MOST_PREDICTORS:
        return None
    tape = _Tape(loss.predictors)
    y, eta = _Symbol(tape, [Y]), _Symbol(tape, range(ETA, ETA + loss.predictors))
    try:
        outputs: Any = loss.loss_and_score(y, eta)  # type: ignore[arg-type]
    except (TypeError, AttributeError):  # a function or a method of arrays that a symbol lacks
        return None
    steps = np.array(sorted(tape.steps, key=lambda step: step[1] in tape.of_eta), np.uint64).reshape(-1, 4)
    shared = len(steps) + loss.predictors - len(tape.of_eta)
    (total,), scores = (output.registers for output in outputs)
    return Formula(np.array(tape.constants), steps, shared, total, np.array(scores, np.uint64))


class _Tape:
    def __init__(self, predictors: int) -> None:
        self.constants = [0.0] * (ETA + predictors)
        self.steps: list[tuple[int, int, int, int]] = []
        self.of_eta = set(range(ETA, ETA + predictors))

    def constant(self, value: float) -> int:
        self.constants.append(float(value))
        return len(self.constants) - 1

    def step(self, operation: Operation, *operands: int) -> int:
        target = self.constant(0.0)
        self.steps.append((operation, target, operands[0], operands[-1]))
        if self.of_eta.intersection(operands):
            self.of_eta.add(target)
        return target

    def record(self, operation: Operation, *operands: Any) -> "_Symbol":
        """One step for each linear predictor, to which the operands are broadcast."""
        registers = [one.registers if isinstance(one, _Symbol) else [self.constant(one)] for one in operands]
        by_predictor = np.column_stack(np.broadcast_arrays(*registers)).tolist()
        return _Symbol(self, [self.step(operation, *own) for own in by_predictor])


class _Symbol(NDArrayOperatorsMixin):
    """Stands for an array. Fits and rows are implied, so its only axis is that of the linear predictors."""

    def __init__(self, tape: _Tape, registers: Iterable[int]) -> None:
        self._tape, self.registers = tape, list(registers)

    def __array_ufunc__(self, function: Any, method: str, *operands: Any, **options: Any) -> Any:
        name = function.__name__.upper()
        if method != "__call__" or options.keys() - {"out"}:
            return NotImplemented
        if name in Operation.__members__:
            result = self._tape.record(Operation[name], *operands)
        elif function is np.negative:
            result = self * -1.0
        elif function is np.power:
            result = _power(self, float(operands[1]))
        else:
            return NotImplemented
        for target in options.get("out", ()):
            target.registers = result.registers
        return result

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        """Refuses the rest, or `np.where` and its like would wrap a symbol in an array of objects, and go on."""
        if function is not np.stack or len(arguments) > 1 or options:
            return NotImplemented
        return _Symbol(self._tape, [register for one in arguments[0] for register in one.registers])

    def __bool__(self) -> bool:
        raise TypeError("a branch on the data cannot be recorded")

    def __getitem__(self, index: Any) -> "_Symbol":
        """Drops the axis of the linear predictors, when only one is left."""
        if index != (slice(None), 0) or len(self.registers) > 1:
            raise TypeError(index)
        return self

    def astype(self, dtype: type) -> "_Symbol":
        if dtype is not np.float64:
            raise TypeError(dtype)
        return _Symbol(self._tape, self.registers)

    def sum(self, axis: int, keepdims: bool = False) -> "_Symbol":
        return self._reduced(Operation.ADD, axis)

    def max(self, axis: int, keepdims: bool = False) -> "_Symbol":
        return self._reduced(Operation.MAXIMUM, axis)

    def _reduced(self, operation: Operation, axis: int) -> "_Symbol":
        if axis != 1:
            raise TypeError(axis)
        return _Symbol(self._tape, [reduce(partial(self._tape.step, operation), self.registers)])


def _power(base: Any, exponent: float) -> Any:
    if not exponent.is_integer():
        return np.exp(exponent * np.log(base))
    product = math.prod([base] * int(abs(exponent)))
    return product if exponent >= 0 else 1 / product
