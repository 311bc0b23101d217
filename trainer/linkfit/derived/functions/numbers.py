"""Functions of numbers."""

import math
from functools import reduce

import numpy as np

from linkfit.derived.coercion import as_finite_number
from linkfit.derived.operators import LARGEST_EXPONENT, divided
from linkfit.derived.values import (
    Misuse,
    Number,
    Result,
    joined,
)
from linkfit_scorer.expressions.logic import both, choose, either
from linkfit_scorer.expressions.operations import Value

_LOG_ROUNDING = 5e-16  # the relative error of log(x) / log(base)
_MOST_DECIMALS = 15
_NO_FRACTION = 2.0**52  # From here on, a double is a whole number.


def as_is(x: Result) -> Result:
    return x


def log(x: Number, base: float = math.e) -> Number:
    """At a power of the base the result is whole, so that floor(log10(1000)) is 3 in every target."""
    if base <= 0 or base == 1:
        raise Misuse("needs a positive base other than 1")
    is_outside = x.value <= 0.0
    logarithm = np.log(choose(is_outside, 1.0, x.value))
    if base != math.e:
        ratio = logarithm / math.log(base)
        nearest = np.floor(ratio + 0.5)
        logarithm = choose(abs(ratio - nearest) <= _LOG_ROUNDING * abs(nearest), nearest, ratio)
    return Number(logarithm, x.gaps.invalid_where(is_outside))


def log2(x: Number) -> Number:
    return log(x, 2.0)


def log10(x: Number) -> Number:
    return log(x, 10.0)


def log1p(x: Number) -> Number:
    is_outside = x.value <= -1.0
    return Number(np.log1p(choose(is_outside, 0.0, x.value)), x.gaps.invalid_where(is_outside))


def exp(x: Number) -> Number:
    overflows = x.value > LARGEST_EXPONENT
    return Number(np.exp(choose(overflows, 0.0, x.value)), x.gaps.invalid_where(overflows))


def expm1(x: Number) -> Number:
    overflows = x.value > LARGEST_EXPONENT
    return Number(np.expm1(choose(overflows, 0.0, x.value)), x.gaps.invalid_where(overflows))


def sqrt(x: Number) -> Number:
    is_outside = x.value < 0.0
    return Number(np.sqrt(choose(is_outside, 0.0, x.value)), x.gaps.invalid_where(is_outside))


def absolute(x: Number) -> Number:
    return Number(abs(x.value), x.gaps)


def sin(x: Number) -> Number:
    return Number(np.sin(x.value), x.gaps)


def cos(x: Number) -> Number:
    return Number(np.cos(x.value), x.gaps)


def floor(x: Number) -> Number:
    return Number(np.floor(x.value), x.gaps)


def ceiling(x: Number) -> Number:
    return Number(_ceiling(x.value), x.gaps)


def _ceiling(x: Value) -> Value:
    return 0.0 - np.floor(-x)


def rounded(x: Number, digits: int = 0) -> Number:
    """As in R 4, it is the nearer of the two candidates as doubles, or the even one if they tie."""
    if abs(digits) > _MOST_DECIMALS:
        raise Misuse(f"takes digits from -{_MOST_DECIMALS} to {_MOST_DECIMALS}")
    unit = 10.0 ** abs(digits)
    is_whole_already = abs(x.value) >= (_NO_FRACTION / unit if digits > 0 else _NO_FRACTION * unit)
    value = choose(is_whole_already, 0.0, x.value)
    in_units = value * unit if digits > 0 else value / unit
    units_below = np.floor(in_units)
    units_above = _ceiling(in_units)
    below = units_below / unit if digits > 0 else units_below * unit
    above = units_above / unit if digits > 0 else units_above * unit
    is_even = np.floor(units_below * 0.5) * 2.0 == units_below
    is_nearer_below = either(value - below < above - value, both(value - below == above - value, is_even))
    return Number(choose(is_whole_already, x.value, choose(is_nearer_below, below, above)), x.gaps)


def pmin(x: Result, *others: Result) -> Number:
    return _extreme(np.minimum, [x, *others])


def pmax(x: Result, *others: Result) -> Number:
    return _extreme(np.maximum, [x, *others])


def _extreme(function: np.ufunc, operands: list[Result]) -> Number:
    """A constant may be infinite, which caps nothing."""
    numbers = [one if isinstance(one, Number) and one.is_constant else as_finite_number(one) for one in operands]
    has_infinity = any(one.is_constant and not math.isfinite(one.value) for one in numbers)
    value = reduce(function, [one.value for one in numbers])
    is_date = any(one.is_date for one in numbers)
    return Number(value, joined(*(one.gaps for one in numbers)), may_overflow=has_infinity, is_date=is_date)


def clip(x: Result, lowest: Result, highest: Result) -> Number:
    return pmin(pmax(x, lowest), highest)


def cbind(successes: Number, failures: Number) -> Number:
    """The share of successes, which is invalid where a count is negative. A row without trials has no weight."""
    trials = successes.value + failures.value
    share = divided(successes, Number(choose(trials == 0.0, 1.0, trials), failures.gaps))
    gaps = share.gaps.invalid_where(either(successes.value < 0.0, failures.value < 0.0))
    return Number(share.value, gaps, may_overflow=True)
