"""The range that a family's mean must lie in, and the predictions that leave it."""

import math
from typing import NamedTuple

from linkfit_scorer.model.columns import Array
from linkfit_scorer.model.inverse_links import EVERY_ETA, EtaRange
from linkfit_scorer.model.responses import Binary, Regression, Response


class MeanRange(NamedTuple):
    lowest: float = -math.inf
    highest: float = math.inf


SHARES = MeanRange(0.0, 1.0)


def eta_range(response: Response, means: MeanRange) -> EtaRange | None:
    """Return the lowest and highest eta that give a mean within the range, or None if every eta does."""
    if not isinstance(response, Regression | Binary):
        return None
    ends = response.link.inverse.eta_range(*(SHARES if isinstance(response, Binary) else means))
    return None if ends == EVERY_ETA else ends


def outside(eta: Array, ends: EtaRange) -> Array:
    """Return which rows leave the range. A missing prediction does not."""
    lowest, highest = ends
    return (eta < lowest) | (eta > highest)
