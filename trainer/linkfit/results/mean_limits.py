"""Confidence limits of a mean, from those of its linear predictor."""

import numpy as np

from linkfit.arrays import Array
from linkfit_scorer.model.model import Model
from linkfit_scorer.model.responses import Binary, Regression


@np.errstate(all="ignore")
def mean_limits(model: Model, eta: Array, margins: Array) -> dict[str, Array]:
    """Take eta - margin and eta + margin through the inverse link."""
    assert isinstance(model.response, Regression | Binary)
    link = model.response.link
    eta_lower = eta - margins
    eta_upper = eta + margins
    at_eta_lower = link.inverse.mean(eta_lower)
    at_eta_upper = link.inverse.mean(eta_upper)
    lower: Array = np.minimum(at_eta_lower, at_eta_upper)
    upper: Array = np.maximum(at_eta_lower, at_eta_upper)
    if link.traits.has_pole:
        # The mean is unbounded near eta = 0. Only a family without negative means rules the far side out.
        spans_pole = (eta_lower <= 0) & (eta_upper >= 0)
        stays_positive = link.traits.needs_positive_eta | ((eta > 0) & (model.mean_range.lowest >= 0))
        lower = np.where(spans_pole, np.where(stays_positive, at_eta_upper, -np.inf), lower)
        upper = np.where(spans_pole, np.inf, upper)
    # The limits of a possible mean stay possible. Those of an impossible one stay around it.
    mean = link.inverse.mean(eta)
    lowest, highest = model.mean_range
    is_possible = (mean >= lowest) & (mean <= highest)
    return {
        "lower": np.where(is_possible, np.maximum(lower, lowest), lower),
        "upper": np.where(is_possible, np.minimum(upper, highest), upper),
    }
