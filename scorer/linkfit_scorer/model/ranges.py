"""The range that a family's mean must lie in, and the predictions that leave it."""

import json
import math
from typing import NamedTuple

from linkfit_scorer.model.columns import Array
from linkfit_scorer.model.responses import Binary, Regression, Response


class MeanRange(NamedTuple):
    lowest: float = -math.inf
    highest: float = math.inf


_NOT_NEGATIVE = MeanRange(0.0)
_SHARES = MeanRange(0.0, 1.0)
# The families of release 0.1.0, whose files state the range only through their record of training.
_RELEASED_FAMILIES = {
    "poisson": _NOT_NEGATIVE,
    "negativebinomial": _NOT_NEGATIVE,
    "gamma": _NOT_NEGATIVE,
    "tweedie": _NOT_NEGATIVE,
    "quasibinomial": _SHARES,
    "fractionalbinomial": _SHARES,
}


def eta_range(response: Response, means: MeanRange) -> tuple[float, float] | None:
    """The lowest and highest eta that give a mean within the range, or None if every eta does."""
    if not isinstance(response, Regression | Binary):
        return None
    lowest, highest = _SHARES if isinstance(response, Binary) else means
    match response.link.name:
        case "identity" if math.isfinite(lowest) or math.isfinite(highest):
            return lowest, highest
        case "log" if 0 < highest < math.inf:
            return -math.inf, math.log(highest)
        case "inverse" if lowest >= 0 and highest > 0:
            return max(1 / highest, math.ulp(0.0)), math.inf  # 0 itself is the pole
        case "power":  # eta = mean^power has no solution below 0, whatever the family
            return (0.0 if response.link.power > 0 else math.ulp(0.0)), math.inf
    return None


def outside(eta: Array, ends: tuple[float, float]) -> Array:
    """Which rows leave the range. A missing prediction does not."""
    lowest, highest = ends
    return (eta < lowest) | (eta > highest)


def recorded_range(response: Response, training_json: str) -> MeanRange:
    """The range of a file that does not state it. Without a usable record, every mean is allowed."""
    if not isinstance(response, Regression) or response.link.name not in ("identity", "inverse", "log"):
        return MeanRange()
    try:
        actual = json.loads(training_json)["actual"]["$dict"]
        is_gaussian = actual["family"] == "tweedie" and actual["tweedie_variance_power"] == 0
        return MeanRange() if is_gaussian else _RELEASED_FAMILIES[actual["family"]]
    except (ValueError, KeyError, TypeError, RecursionError):
        return MeanRange()
