"""Logic on conditions. One that is the same in every row is a plain boolean, and costs no operation."""

import numpy as np

from linkfit_scorer.expressions.operations import Value


def is_constant(condition: Value) -> bool:
    return isinstance(condition, bool | np.bool_)


def choose(condition: Value, chosen: Value, otherwise: Value) -> Value:
    if is_constant(condition):
        return chosen if condition else otherwise
    return np.where(condition, chosen, otherwise)


def negated(condition: Value) -> Value:
    return not condition if is_constant(condition) else ~condition


def either(*conditions: Value) -> Value:
    """Whether any of them holds."""
    result: Value = False
    for condition in conditions:
        if is_constant(condition):
            if condition:
                return True
        elif condition is not result:
            result = condition if result is False else result | condition
    return result


def both(*conditions: Value) -> Value:
    """Whether all of them hold."""
    result: Value = True
    for condition in conditions:
        if is_constant(condition):
            if not condition:
                return False
        elif condition is not result:
            result = condition if result is True else result & condition
    return result
