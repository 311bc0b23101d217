"""Records the NumPy calls that a family's formulas make, so that a kernel can repeat them without Python.

The formulas stay in `families/`, written once. One that calls anything unknown here is simply left to NumPy.
"""

import math
from enum import IntEnum
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from linkfit.arrays import Array
from linkfit.engine.shard import RowLoss

Y, ETA = 0, 1  # the registers of the inputs


class Operation(IntEnum):
    """Named as NumPy's functions are."""

    ADD, SUBTRACT, MULTIPLY, DIVIDE, MINIMUM, MAXIMUM, EXP, LOG, LOG1P = range(9)


class Formula(NamedTuple):
    """A register holds one value per row, and is written by one step at most."""

    constants: Array  # what each register holds at the start
    steps: Array  # rows of (operation, target, first operand, second operand)
    shared: int  # leading steps that do not involve eta, and so serve every fit of a pass
    loss: int
    score: int


@lru_cache(maxsize=64)
def trace(loss: RowLoss) -> Formula | None:
    if loss.predictors > 1:
        return None
    tape = _Tape()
    try:
        outputs: Any = loss.loss_and_score(_Symbol(tape, Y), _Symbol(tape, ETA))  # type: ignore[arg-type]
    except (TypeError, AttributeError):  # a function or a method of arrays that a symbol lacks
        return None
    steps = np.array(sorted(tape.steps, key=lambda step: step[1] in tape.of_eta), np.uint64).reshape(-1, 4)
    shared = len(steps) + 1 - len(tape.of_eta)
    return Formula(np.array(tape.constants), steps, shared, outputs[0].register, outputs[1].register)


class _Tape:
    def __init__(self) -> None:
        self.constants = [0.0, 0.0]
        self.steps: list[tuple[int, int, int, int]] = []
        self.of_eta = {ETA}

    def register(self, value: Any) -> int:
        if isinstance(value, _Symbol):
            return value.register
        self.constants.append(float(value))
        return len(self.constants) - 1

    def record(self, operation: Operation, *operands: Any) -> "_Symbol":
        registers, target = [self.register(one) for one in operands], self.register(0.0)
        self.steps.append((operation, target, registers[0], registers[-1]))
        if self.of_eta.intersection(registers):
            self.of_eta.add(target)
        return _Symbol(self, target)


class _Symbol(NDArrayOperatorsMixin):
    def __init__(self, tape: _Tape, register: int) -> None:
        self._tape, self.register = tape, register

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
            target.register = result.register
        return result

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        """Or `np.where` and its like would wrap a symbol in an array of objects, and go on."""
        return NotImplemented

    def __getitem__(self, index: Any) -> "_Symbol":
        """Picks the one linear predictor."""
        if index != (slice(None), 0):
            raise TypeError(index)
        return self


def _power(base: Any, exponent: float) -> Any:
    if not exponent.is_integer():
        return np.exp(exponent * np.log(base))
    product = math.prod([base] * int(abs(exponent)))
    return product if exponent >= 0 else 1 / product
