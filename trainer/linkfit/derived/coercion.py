"""How a result is taken as the type that a function or an operator needs. R's rules apply, with fewer surprises."""

from collections.abc import Callable
from typing import Any, NewType

import numpy as np

from linkfit.derived.values import FLAG_LEVELS, NA, Basis, Condition, Constants, Levels, Misuse, Number, Result
from linkfit_scorer.expressions.logic import is_constant, negated
from linkfit_scorer.model.cells import level_name
from linkfit_scorer.model.derivation import UNSEEN_LEVEL
from linkfit_scorer.names import listing, quote

Floats = NewType("Floats", tuple[float, ...])
Texts = NewType("Texts", tuple[str, ...])


def described(result: Result) -> str:
    if isinstance(result, Levels) and result.is_constant:
        return f"the text {listing(result.known)}"
    if isinstance(result, Levels):
        what = "a factor" if result.source is None else f"the categorical column {quote(result.source)}"
        return f"{what}, with {listing(result.known, 3)}"
    kinds = {Number: "numbers", Condition: "a condition", Basis: "a basis of several columns", Constants: "a list"}
    return kinds[type(result)]


def as_number(result: Result) -> Number:
    """True is 1, and false is 0."""
    if isinstance(result, Number):
        return result
    if isinstance(result, Condition) or (isinstance(result, Levels) and result.is_flag):
        condition = as_condition(result)
        return Number(condition.indicator, condition.gaps)
    raise Misuse(f"needs numbers, but got {described(result)}")


def as_finite_number(result: Result) -> Number:
    return as_number(result).finite()


def as_condition(result: Result) -> Condition:
    """Any number but 0 is true."""
    if isinstance(result, Condition):
        return result
    if isinstance(result, Number):
        number = result.finite()
        return Condition(negated(number.value == 0.0), number.gaps)
    if isinstance(result, Levels) and result.is_flag:
        return Condition(result.looked_up([level == FLAG_LEVELS[1] for level in result.levels]) > 0, result.gaps)
    raise Misuse(f"needs a condition, but got {described(result)}")


def as_levels(result: Result) -> Levels:
    """Numbers other than a constant are left to `factor`, which must learn their values."""
    if isinstance(result, Levels):
        return result
    if isinstance(result, Condition):
        return Levels(result.indicator, FLAG_LEVELS, result.gaps)
    if result is NA:
        return Levels(0.0, (UNSEEN_LEVEL,), NA.gaps)
    if isinstance(result, Number) and result.is_constant:
        return Levels(0.0, (level_name(float(result.value)),), result.gaps)
    raise Misuse(f"needs a factor or text, but got {described(result)}")


def as_constants(result: Result) -> Constants:
    if isinstance(result, Constants):
        return result
    if result is NA:
        return Constants((None,))
    if not isinstance(result, Basis) and result.gaps.has_no_value is False:
        if isinstance(result, Number) and result.is_constant:
            return Constants((float(result.value),))
        if isinstance(result, Levels) and result.is_constant:
            return Constants((result.levels[int(result.code)],))
        if isinstance(result, Condition) and is_constant(result.holds):
            return Constants((bool(result.holds),))
    raise Misuse("must be a valid constant, the same in every row")


def as_float_list(result: Result) -> Floats:
    values: Any = as_constants(result).values
    if not all(type(value) is float and not np.isnan(value) for value in values):
        raise Misuse("must be numbers")
    return Floats(values)


def as_texts(result: Result) -> Texts:
    """They are spelled as levels are, so that 6 and "6" are one."""
    texts = tuple(map(level_name, as_constants(result).values))
    if UNSEEN_LEVEL in texts:
        raise Misuse("cannot hold NA or blank text")
    return Texts(texts)


def _single(values: tuple[Any, ...]) -> Any:
    if len(values) != 1:
        raise Misuse(f"must be one value, not {len(values)}")
    return values[0]


def as_float(result: Result) -> float:
    value = _single(as_float_list(result))
    if not np.isfinite(value):
        raise Misuse("must be finite")
    return value


def as_whole(result: Result) -> int:
    value = as_float(result)
    if not value.is_integer():
        raise Misuse("must be a whole number")
    return int(value)


def as_bool(result: Result) -> bool:
    value = _single(as_constants(result).values)
    if not isinstance(value, bool):
        raise Misuse("must be TRUE or FALSE")
    return value


def as_text(result: Result) -> str:
    return _single(as_texts(result))


# How an argument is taken, by the annotation of its parameter.
BY_ANNOTATION: dict[Any, Callable[[Result], Any]] = {
    Number: as_finite_number,
    Condition: as_condition,
    Constants: as_constants,
    Floats: as_float_list,
    Texts: as_texts,
    float: as_float,
    int: as_whole,
    bool: as_bool,
    str: as_text,
}
