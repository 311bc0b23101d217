"""What a file of release 0.1.0 leaves unsaid. This is part of reading format 1, so its names never change or grow."""

import json

from linkfit_scorer.model.ranges import SHARES, MeanRange
from linkfit_scorer.model.responses import Regression, Response

_NOT_NEGATIVE = MeanRange(0.0)
_RANGES_BY_FAMILY = {
    "poisson": _NOT_NEGATIVE,
    "negativebinomial": _NOT_NEGATIVE,
    "gamma": _NOT_NEGATIVE,
    "tweedie": _NOT_NEGATIVE,
    "quasibinomial": SHARES,
    "fractionalbinomial": SHARES,
}
_LINKS_THAT_NEED_THE_RANGE = ("identity", "inverse", "log")


def implied_mean_range(response: Response, training_json: str) -> MeanRange:
    """Return the range of the family that the record of training names. Without one, every mean is allowed."""
    if not isinstance(response, Regression) or response.link.name not in _LINKS_THAT_NEED_THE_RANGE:
        return MeanRange()
    try:
        actual = json.loads(training_json)["actual"]["$dict"]
        is_gaussian = actual["family"] == "tweedie" and actual["tweedie_variance_power"] == 0
        return MeanRange() if is_gaussian else _RANGES_BY_FAMILY[actual["family"]]
    except (ValueError, KeyError, TypeError, RecursionError):
        return MeanRange()
