"""The operations that a graph may hold. Each gives one value per row."""

from collections.abc import Callable
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

Value = Any  # an array or a number, or a symbol that stands for one while a formula is recorded


class Kind(Enum):
    """What a node holds in each row."""

    NUMBER = "number"
    CODE = "code"  # a position that counts from 0: of a level, an interval or a cell of a table
    CONDITION = "condition"


class Signature(NamedTuple):
    operands: tuple[Kind, ...] | None  # None if their number is not fixed
    result: Kind


_LEAF = Signature((), Kind.NUMBER)
_FUNCTION = Signature((Kind.NUMBER,), Kind.NUMBER)
_ARITHMETIC = Signature((Kind.NUMBER, Kind.NUMBER), Kind.NUMBER)
_COMPARISON = Signature((Kind.NUMBER, Kind.NUMBER), Kind.CONDITION)
_LOGIC = Signature((Kind.CONDITION, Kind.CONDITION), Kind.CONDITION)


class Operation(Enum):
    """Each has the name by which files store it, a signature, and the NumPy function that it records, if any."""

    INPUT = "input", _LEAF
    CONSTANT = "constant", _LEAF

    ADD = "add", _ARITHMETIC, np.add
    SUBTRACT = "subtract", _ARITHMETIC, np.subtract
    MULTIPLY = "multiply", _ARITHMETIC, np.multiply
    DIVIDE = "divide", _ARITHMETIC, np.divide
    MINIMUM = "minimum", _ARITHMETIC, np.minimum
    MAXIMUM = "maximum", _ARITHMETIC, np.maximum
    POWER = "power", _ARITHMETIC, np.float_power
    NEGATIVE = "negative", _FUNCTION, np.negative
    ABS = "abs", _FUNCTION, np.absolute
    SQRT = "sqrt", _FUNCTION, np.sqrt
    EXP = "exp", _FUNCTION, np.exp
    EXPM1 = "expm1", _FUNCTION, np.expm1
    LOG = "log", _FUNCTION, np.log
    LOG1P = "log1p", _FUNCTION, np.log1p
    FLOOR = "floor", _FUNCTION, np.floor
    SIN = "sin", _FUNCTION, np.sin
    COS = "cos", _FUNCTION, np.cos

    LESS = "less", _COMPARISON, np.less
    LESS_EQUAL = "less_equal", _COMPARISON, np.less_equal
    EQUAL = "equal", _COMPARISON, np.equal
    AND = "and", _LOGIC, np.bitwise_and
    OR = "or", _LOGIC, np.bitwise_or
    NOT = "not", Signature((Kind.CONDITION,), Kind.CONDITION), np.invert
    WHERE = "where", Signature((Kind.CONDITION, Kind.NUMBER, Kind.NUMBER), Kind.NUMBER), np.where
    INDICATOR = "indicator", Signature((Kind.CONDITION,), Kind.NUMBER)  # 1 where the condition holds, and else 0

    # The functions of the same names in tables.py define these.
    CELL = "cell", Signature(None, Kind.CODE)
    INTERVAL = "interval", Signature((Kind.NUMBER,), Kind.CODE)
    LOOK_UP = "look_up", Signature((Kind.CODE,), Kind.NUMBER)

    # The functions of the same names in guards.py define these.
    SAFE_EXPONENT = "safe_exponent", _FUNCTION
    CAPPED_EXPONENT = "capped_exponent", _FUNCTION
    ABOVE_ZERO = "above_zero", _FUNCTION
    AWAY_FROM_ZERO = "away_from_zero", _FUNCTION

    def __init__(self, stored_name: str, signature: Signature, function: Callable[..., Value] | None = None) -> None:
        self.stored_name = stored_name
        self.signature = signature
        self.function = function

    def __str__(self) -> str:
        return self.stored_name
