"""Values as R would write them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from linkfit_scorer.names import quote

_SECONDS_A_DAY = 86_400


def in_r(value: Any) -> str:
    if isinstance(value, str):
        return quote(value)
    if isinstance(value, Iterable):
        return f"c({', '.join(map(in_r, value))})"
    return shortest(value)


def shortest(number: float) -> str:
    """Return the shortest text that reads back as the number, as R would spell it."""
    return repr(float(number) + 0.0).removesuffix(".0").replace("inf", "Inf")


def as_dates(days: ArrayLike) -> list[str]:
    """Return days since 1970 as text, with a time of day only where there is one."""
    seconds = np.round(np.multiply(days, _SECONDS_A_DAY))
    return np.datetime_as_string(seconds.astype("datetime64[s]"), unit="auto").tolist()
