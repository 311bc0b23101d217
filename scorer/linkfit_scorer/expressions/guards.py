"""Guards against overflow and division by zero.

Each is recorded as a node of its own, so that a target of another precision can apply it with its own limits.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from linkfit_scorer.expressions.operations import Operation, Value
from linkfit_scorer.expressions.recording import Symbol


class FloatLimits(NamedTuple):
    largest_exponent: float  # exp() of this is finite, and so is a sum of many such terms
    tiny: float  # its reciprocal and its logarithm are finite


FLOAT64 = FloatLimits(700.0, 1e-300)
FLOAT32 = FloatLimits(80.0, 1e-35)
TINY = FLOAT64.tiny


@dataclass(frozen=True)
class Guard:
    operation: Operation
    formula: Callable[[Value, FloatLimits], Value]

    def __call__(self, x: Value) -> Value:
        return x.recorder.apply(self.operation, x) if isinstance(x, Symbol) else self.formula(x, FLOAT64)

    def with_limits(self, limits: FloatLimits) -> Callable[[Value], Value]:
        return lambda x: self.formula(x, limits)


def _safe_exponent(x: Value, limits: FloatLimits) -> Value:
    return np.minimum(np.maximum(x, -limits.largest_exponent), limits.largest_exponent)


def _capped_exponent(x: Value, limits: FloatLimits) -> Value:
    return np.minimum(x, limits.largest_exponent)


def _above_zero(x: Value, limits: FloatLimits) -> Value:
    return np.maximum(x, limits.tiny)


def _away_from_zero(x: Value, limits: FloatLimits) -> Value:
    return np.where(np.abs(x) < limits.tiny, limits.tiny, x)


safe_exponent = Guard(Operation.SAFE_EXPONENT, _safe_exponent)  # exp() of it is finite and above 0
capped_exponent = Guard(Operation.CAPPED_EXPONENT, _capped_exponent)  # exp() of it is finite
above_zero = Guard(Operation.ABOVE_ZERO, _above_zero)  # log() of it is finite
away_from_zero = Guard(Operation.AWAY_FROM_ZERO, _away_from_zero)  # its reciprocal is finite
GUARDS = (safe_exponent, capped_exponent, above_zero, away_from_zero)


def bounded_exp(x: Value) -> Value:
    """Return exp(x), kept finite and above 0."""
    return np.exp(safe_exponent(x))
