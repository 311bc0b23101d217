"""Functions that list constants, such as breaks and levels."""

import math

from linkfit.derived.operators import LONGEST_LIST
from linkfit.derived.values import (
    Constants,
    Misuse,
)

_RELIABLE_DIGITS = 15  # of a double
_STEP_ROUNDING = 1e-10  # R's allowance for the last step of a sequence


def listed(*values: Constants) -> Constants:
    return Constants(tuple(value for some in values for value in some.values))


def seq(from_: float, to: float, by: float = 1.0) -> Constants:
    steps = (to - from_) / by if by else -1.0
    if not 0 <= steps < LONGEST_LIST:
        raise Misuse(f"must reach its end in at most {LONGEST_LIST:,} steps")
    # Rounding makes the third step of 0.1 the 0.3 that the user means, and that the data holds.
    values = (from_ + k * by for k in range(int(steps + _STEP_ROUNDING) + 1))
    decimals = _RELIABLE_DIGITS - 1 - math.floor(math.log10(max(abs(from_), abs(to), abs(by))))
    return Constants(tuple(round(value, decimals) for value in values))
