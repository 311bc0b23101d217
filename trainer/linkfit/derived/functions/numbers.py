"""Functions of numbers, and of whether a value is there."""

import math
from functools import reduce

import numpy as np

from linkfit.data.convert import in_level_order
from linkfit.derived.coercion import as_finite_number, as_levels, described
from linkfit.derived.operators import LARGEST_EXPONENT, LONGEST_LIST, divided
from linkfit.derived.values import (
    Basis,
    Condition,
    Constants,
    Gaps,
    Levels,
    Misuse,
    Number,
    Result,
    joined,
    unseen_last,
)
from linkfit_scorer.expressions.logic import both, choose, either, negated
from linkfit_scorer.expressions.operations import Value
from linkfit_scorer.model.derivation import UNSEEN_LEVEL

_LOG_ROUNDING = 5e-16  # the relative error of log(x) / log(base)
_MOST_DIGITS = 15
_NO_FRACTION = 2.0**52  # From here on, a double is a whole number.
_STEP_ROUNDING = 1e-10  # R's allowance for the last step of a sequence


def as_is(x: Result) -> Result:
    return x


def listed(*values: Constants) -> Constants:
    return Constants(tuple(value for some in values for value in some.values))


def seq(from_: float, to: float, by: float = 1.0) -> Constants:
    steps = (to - from_) / by if by else -1.0
    if not 0 <= steps < LONGEST_LIST:
        raise Misuse(f"must reach its end in at most {LONGEST_LIST:,} steps")
    # Rounding makes the third step of 0.1 the 0.3 that the user means, and that the data holds.
    values = (from_ + k * by for k in range(int(steps + _STEP_ROUNDING) + 1))
    decimals = _MOST_DIGITS - 1 - math.floor(math.log10(max(abs(from_), abs(to), abs(by))))
    return Constants(tuple(round(value, decimals) for value in values))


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
    if abs(digits) > _MOST_DIGITS:
        raise Misuse(f"takes digits from -{_MOST_DIGITS} to {_MOST_DIGITS}")
    unit = 10.0 ** abs(digits)
    is_whole_already = abs(x.value) >= (_NO_FRACTION / unit if digits > 0 else _NO_FRACTION * unit)
    value = choose(is_whole_already, 0.0, x.value)
    in_units = value * unit if digits > 0 else value / unit
    units_below = np.floor(in_units)
    below, above = (units / unit if digits > 0 else units * unit for units in (units_below, _ceiling(in_units)))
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


def is_na(x: Result) -> Condition:
    if isinstance(x, Constants):
        raise Misuse(f"needs a column, but got {described(x)}")
    return Condition(x.gaps.is_missing, Gaps(is_invalid=x.gaps.is_invalid))


def ifelse(test: Condition, yes: Result, no: Result) -> Result:
    """Only the branch that a row takes can leave it without a value."""
    if isinstance(yes, Basis | Constants) or isinstance(no, Basis | Constants):
        raise Misuse("needs one value for each row in both branches")
    has_levels = any(isinstance(branch, Levels) and not branch.is_flag for branch in (yes, no))
    are_conditions = isinstance(yes, Condition) and isinstance(no, Condition)
    branches: list[Number] | list[Levels]
    branches = [as_levels(yes), as_levels(no)] if has_levels else [as_finite_number(yes), as_finite_number(no)]
    a, b = branches
    by_branch = joined(a.gaps.only_where(test.holds), b.gaps.only_where(negated(test.holds)))
    gaps = joined(test.gaps, by_branch.only_where(negated(test.gaps.is_absent)))
    if isinstance(a, Levels) and isinstance(b, Levels):
        levels = _levels_of_both(a, b)
        return Levels(choose(test.holds, a.code_among(levels), b.code_among(levels)), levels, gaps)
    assert isinstance(a, Number) and isinstance(b, Number)
    value = choose(test.holds, a.value, b.value)
    return Condition(value > 0.0, gaps) if are_conditions else Number(value, gaps)


def _levels_of_both(a: Levels, b: Levels) -> tuple[str, ...]:
    """Text is sorted, as in R. Bands and other levels that have an order of their own keep it, and come first."""
    ordered = [one for one in (a, b) if one.known != in_level_order(one.known)]
    known = [level for one in ordered for level in one.known] + in_level_order({*a.known, *b.known})
    may_be_unseen = UNSEEN_LEVEL in (*a.levels, *b.levels)
    return unseen_last([*known, UNSEEN_LEVEL] if may_be_unseen else known)


def cbind(successes: Number, failures: Number) -> Number:
    """The share of successes, which is invalid where a count is negative. A row without trials has no weight."""
    trials = successes.value + failures.value
    share = divided(successes, Number(choose(trials == 0.0, 1.0, trials), failures.gaps))
    gaps = share.gaps.invalid_where(either(successes.value < 0.0, failures.value < 0.0))
    return Number(share.value, gaps, may_overflow=True)
