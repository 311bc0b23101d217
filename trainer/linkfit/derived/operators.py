"""R's operators. Each keeps its operands within its domain, and marks the rows in which they were not."""

import math
import operator

import numpy as np

from linkfit.derived.coercion import as_condition, as_constants, as_finite_number, as_levels, as_number, as_whole
from linkfit.derived.training import TrainingRows
from linkfit.derived.values import (
    LARGEST,
    NA,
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
from linkfit_scorer.model.cells import number
from linkfit_scorer.model.derivation import UNSEEN_LEVEL
from linkfit_scorer.names import quote

LARGEST_EXPONENT = math.log(LARGEST)
_SAFE_TO_ADD = 1e200  # A constant below this is lost in the rounding of the largest double.
LONGEST_LIST = 10_000
_MOST_MULTIPLICATIONS = 8  # A whole power up to this is a product, which is exact where it can be.

_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul}
_ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def unary(sign: str, operand: Result) -> Result:
    if sign == "!":
        condition = as_condition(operand)
        return Condition(negated(condition.holds), condition.gaps)
    x = as_number(operand)
    return Number(-x.value, x.gaps, x.may_overflow) if sign == "-" else x


def binary(rows: TrainingRows, sign: str, left: Result, right: Result) -> Result:
    if sign in _ARITHMETIC:
        return _arithmetic(sign, as_number(left), as_number(right))
    if sign in _ORDERINGS:
        a, b = _as_numbers(left, right)
        return Condition(_ORDERINGS[sign](a.value, b.value), joined(a.gaps, b.gaps))
    match sign:
        case "/":
            return divided(as_number(left), as_finite_number(right))
        case "^":
            return power(as_finite_number(left), as_finite_number(right))
        case "%/%":
            return _whole_division(as_finite_number(left), as_finite_number(right))[0]
        case "%%":
            return _whole_division(as_finite_number(left), as_finite_number(right))[1]
        case "==":
            return _equal(rows, left, right)
        case "!=":
            return unary("!", _equal(rows, left, right))
        case "%in%":
            return _among(rows, left, as_constants(right))
        case "&" | "&&":
            return _conjunction(as_condition(left), as_condition(right))
        case "|" | "||":  # De Morgan's law
            return unary("!", _conjunction(as_condition(unary("!", left)), as_condition(unary("!", right))))
    return _whole_range(as_whole(left), as_whole(right))


def _arithmetic(sign: str, a: Number, b: Number) -> Number:
    """Adding an ordinary constant cannot take a finite number to infinity, so it needs no check."""
    has_small_constant = any(one.is_constant and abs(one.value) < _SAFE_TO_ADD for one in (a, b))
    may_overflow = a.may_overflow or b.may_overflow or sign == "*" or not has_small_constant
    return Number(_ARITHMETIC[sign](a.value, b.value), joined(a.gaps, b.gaps), may_overflow)


def divided(a: Number, b: Number) -> Number:
    is_zero = b.value == 0.0
    gaps = joined(a.gaps, b.gaps).invalid_where(is_zero)
    return Number(a.value / choose(is_zero, 1.0, b.value), gaps, may_overflow=True)


def _whole_division(a: Number, b: Number) -> tuple[Number, Number]:
    """Return floor(a / b), and the remainder a - b floor(a / b), which has the sign of b."""
    ratio = divided(a, b).finite()
    quotient = np.floor(ratio.value)
    remainder = a.value - quotient * b.value
    # A ratio that was rounded up to a whole number leaves a remainder of the wrong sign.
    is_too_high = remainder * b.value < 0.0
    return (
        Number(choose(is_too_high, quotient - 1.0, quotient), ratio.gaps),
        Number(choose(is_too_high, remainder + b.value, remainder), ratio.gaps),
    )


def power(base: Number, exponent: Number) -> Number:
    gaps = joined(base.gaps, exponent.gaps)
    x = base.value
    k = exponent.value
    if exponent.is_constant and float(k).is_integer() and 0 < abs(k) <= _MOST_MULTIPLICATIONS:
        product = Number(math.prod([x] * (int(abs(k)) - 1), start=x), gaps, may_overflow=True)
        return product if k > 0 else divided(Number(1.0), product.finite())
    is_zero = x == 0.0
    has_no_real_value = both(x < 0.0, np.floor(k) < k)
    is_infinite = either(both(is_zero, k < 0.0), k * np.log(choose(is_zero, 1.0, abs(x))) > LARGEST_EXPONENT)
    is_invalid = either(has_no_real_value, is_infinite)
    return Number(np.float_power(choose(is_invalid, 1.0, x), k), gaps.invalid_where(is_invalid))


def _conjunction(a: Condition, b: Condition) -> Condition:
    """As in R, one side that is known to be false decides, even if the other has no value."""
    is_known_false = either(*(both(negated(side.holds), negated(side.gaps.has_no_value)) for side in (a, b)))
    gaps = joined(a.gaps, b.gaps).only_where(negated(is_known_false))
    return Condition(negated(is_known_false), gaps)


def _as_numbers(left: Result, right: Result) -> tuple[Number, Number]:
    return _number_beside(right, left), _number_beside(left, right)


def _number_beside(other: Result, operand: Result) -> Number:
    """Beside numbers or dates, text stands for the number or the date that it spells."""
    if isinstance(operand, Levels) and operand.is_constant and isinstance(other, Number):
        return Number(spelled_number(operand.levels[0], other), operand.gaps)
    if isinstance(operand, Number) and operand.is_constant:  # It may be Inf.
        if isinstance(other, Number) and other.is_date and math.isfinite(operand.value):
            raise Misuse('compares dates with a number. Put a date in quotes, as "2024-01-31"')
        return operand
    return as_finite_number(operand)


def spelled_number(value: float | str | bool, beside: Number) -> float:
    try:
        return number(value, beside.is_date)
    except ValueError:
        wanted = 'dates, such as "2024-01-31"' if beside.is_date else "numbers"
        raise Misuse(f"compares {wanted} with the text {quote(value)}") from None


def _equal(rows: TrainingRows, left: Result, right: Result) -> Condition:
    if left is NA or right is NA:
        raise Misuse("compares with NA, which is missing in every row. Use is.na()")
    for factor, other in ((left, right), (right, left)):
        is_value = isinstance(other, Number | Levels) and other.is_constant and other.gaps.has_no_value is False
        if isinstance(factor, Levels) and not factor.is_constant and is_value:
            return _among(rows, factor, as_constants(other))
    if isinstance(left, Levels) and isinstance(right, Levels):
        levels = unseen_last([*left.levels, *right.levels])
        code = left.code_among(levels)
        is_seen = code < len(levels) - 1 if UNSEEN_LEVEL in levels else True
        return Condition(both(code == right.code_among(levels), is_seen), joined(left.gaps, right.gaps))
    a, b = _as_numbers(left, right)
    return Condition(a.value == b.value, joined(a.gaps, b.gaps))


def _among(rows: TrainingRows, subject: Result, listed: Constants) -> Condition:
    """A missing value gives a missing result, unless NA is listed."""
    values = [value for value in listed.values if value is not None]
    if isinstance(subject, Number):
        x = subject.finite()
        holds = either(*(x.value == spelled_number(value, subject) for value in values))
        gaps = x.gaps
    else:
        factor = as_levels(subject)
        named = set(rows.levels_named(factor, values))
        holds = factor.looked_up([level in named for level in factor.levels]) > 0
        gaps = factor.gaps
    if None in listed.values:
        return Condition(either(holds, gaps.is_missing), Gaps(is_invalid=gaps.is_invalid))
    return Condition(holds, gaps)


def _whole_range(first: int, last: int) -> Constants:
    if abs(last - first) >= LONGEST_LIST:
        raise Misuse(f"makes over {LONGEST_LIST:,} numbers")
    step = 1 if last >= first else -1
    return Constants(tuple(map(float, range(first, last + step, step))))
