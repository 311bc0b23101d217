"""Guards against overflow and division by zero.

Each is an operation of its own, so that a target of another precision can apply it with its own limits.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

Value = Any  # an array, or an exporter's symbol for one


class Operations(Protocol):
    def exp(self, x: Value, /) -> Value: ...
    def log(self, x: Value, /) -> Value: ...
    def sqrt(self, x: Value, /) -> Value: ...
    def abs(self, x: Value, /) -> Value: ...
    def minimum(self, a: Value, b: Value, /) -> Value: ...
    def maximum(self, a: Value, b: Value, /) -> Value: ...
    def where(self, condition: Value, a: Value, b: Value, /) -> Value: ...


class Limits(NamedTuple):
    largest_exponent: float  # exp() of this is finite, and so is a sum of many such terms
    tiny: float  # its reciprocal and its logarithm are finite


FLOAT64 = Limits(700.0, 1e-300)
FLOAT32 = Limits(80.0, 1e-35)

Guard = Callable[[Value, Operations, Limits], Value]


def safe_exponent(x: Value, xp: Operations, limits: Limits) -> Value:
    return xp.minimum(xp.maximum(x, -limits.largest_exponent), limits.largest_exponent)


def above_zero(x: Value, xp: Operations, limits: Limits) -> Value:
    return xp.maximum(x, limits.tiny)


def away_from_zero(x: Value, xp: Operations, limits: Limits) -> Value:
    return xp.where(xp.abs(x) < limits.tiny, limits.tiny, x)


def guarded(guard: Guard, x: Value, xp: Any) -> Value:
    """NumPy works in float64. An exporter's program chooses the limits in its method `guard`."""
    return guard(x, xp, FLOAT64) if xp is np else xp.guard(guard, x)
