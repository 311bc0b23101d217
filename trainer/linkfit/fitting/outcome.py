"""Tells the user of a fit that did not converge."""

from dataclasses import replace

import numpy as np

from linkfit.families.base import ExponentialFamily
from linkfit.families.links import Logit
from linkfit.fitting.objective import Objective
from linkfit.metrics.metrics import Metrics
from linkfit.progress import warn
from linkfit.solvers.stopping import Fit, Outcome
from linkfit_scorer.names import listing

_NO_ERRORS = 1e-12  # A share of misclassified weight below this is rounding.


def warn_of_outcome(objective: Objective, fit: Fit, way_out: str | None = None) -> None:
    if fit.diverging is not None:
        way_out = way_out or _way_out_of_separation(objective)
        columns = np.unique(objective.index.columns[fit.diverging])
        culprits = columns[columns > 0] if columns.any() else columns  # The intercept is named only if it is alone.
        names = listing(objective.design.names[column] for column in culprits)
        warn(
            f"The fit did not converge: {names} separate(s) the response, so the best coefficients are infinite. "
            f"Predictions are usable, but these coefficients and their errors are not. {way_out}"
        )
    elif fit.outcome not in (Outcome.CONVERGED, Outcome.WATCHED):
        warn(f"The fit did not converge: it {fit.outcome.value} after {fit.iterations} iteration(s).")


def _way_out_of_separation(objective: Objective) -> str:
    family = objective.family
    if objective.design.smooths or not isinstance(family, ExponentialFamily):
        return "Merge levels, or set lambda_."
    if family.takes_firth:
        return "Set firth=True, merge levels, or set lambda_."
    if replace(family, link=Logit()).takes_firth:
        return 'Set firth=True with link="logit", merge levels, or set lambda_.'
    return "Merge levels, or set lambda_."


def classifies_every_row(metrics: Metrics) -> bool:
    """If so, the fit itself shows that the model can separate the classes."""
    return metrics.numbers.get("misclassification", 1.0) < _NO_ERRORS
