"""Values as R would write them."""

from collections.abc import Iterable
from typing import Any

from linkfit_scorer.names import quote


def in_r(value: Any) -> str:
    if isinstance(value, str):
        return quote(value)
    if isinstance(value, Iterable):
        return f"c({', '.join(map(in_r, value))})"
    return shortest(value)


def shortest(number: float) -> str:
    """Return the shortest text that reads back as the number, as R would spell it."""
    return repr(float(number) + 0.0).removesuffix(".0").replace("inf", "Inf")
