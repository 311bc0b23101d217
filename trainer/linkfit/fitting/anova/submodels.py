"""Fits of a model with only some of its terms."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array
from linkfit.design.coefficient_index import CoefficientIndex
from linkfit.design.design import Design
from linkfit.engine.loss import QuadraticLoss, extrapolated
from linkfit.fitting.collinearity import without_collinear
from linkfit.fitting.fitted import Fitted
from linkfit.fitting.optimum.multistart import best_of_starts
from linkfit.fitting.plan import set_up
from linkfit.parameters import GLMParams
from linkfit.progress import recording_warnings, warn
from linkfit.solvers.stopping import Fit, Outcome

Effects = frozenset[int]  # positions among the design's effects


class Submodel(NamedTuple):
    deviance: float
    rank: int


def submodel_fitter(params: GLMParams, whole: Fitted) -> Callable[[Effects], Submodel]:
    if whole.objective.design.replaced_columns:
        return cache(_from_scratch(params, whole))
    return cache(_by_fixing_others(whole))


def _by_fixing_others(whole: Fitted) -> Callable[[Effects], Submodel]:
    """All submodels share the whole model's columns and first Hessian, with the absent coefficients fixed at 0."""
    record, objective, plan = whole
    design = objective.design
    if objective.index.size < len(design.names):  # A column that was dropped from the whole may count in a part.
        objective = objective.with_index(CoefficientIndex.of(design, 1))
    plan.cost.check_gram("The analysis of deviance", "Use fewer levels or terms.")
    lambda_ = record.actual["lambda_"]
    whole_penalty = objective.penalty(record.actual["alpha"], lambda_)
    start = objective.start
    hessian = objective.loss.hessian(start.coefficients)
    loss = plan.loss(objective)
    if objective.family.is_least_squares and plan.method.uses_gram:
        # It is anchored at the fit, so that a small residual keeps its digits.
        (at_fit,) = objective.loss.at([objective.index.vector(record.beta)])
        loss = QuadraticLoss(at_fit, hessian.matrix)
        start = extrapolated(at_fit, hessian.matrix, start.coefficients)
    solver = plan.solver(objective)
    stop = plan.stopping(objective)

    def fit_with(effects: Effects) -> Submodel:
        is_wanted = _columns_of(design, effects)
        is_estimable = is_wanted.copy()
        is_estimable[is_wanted] = ~hessian.matrix.subset(is_wanted).collinear()
        penalty = whole_penalty.restricted_to(is_wanted if lambda_ else is_estimable)
        fit = solver.minimize(loss, penalty, start, stop, hessian if plan.method.uses_gram else None)
        fit = best_of_starts(objective, plan, penalty, fit)
        _warn_if_unfinished(fit)
        point = loss.at([fit.coefficients])[0] if isinstance(loss, QuadraticLoss) else fit.point
        return Submodel(objective.deviance(point), int(is_estimable.sum()))

    return fit_with


def _from_scratch(params: GLMParams, whole: Fitted) -> Callable[[Effects], Submodel]:
    """The whole fit has mixed nearly collinear columns of different terms, so its columns cannot be left out."""
    unmixed, plan = set_up(params, whole.objective.data.training)

    def fit_with(effects: Effects) -> Submodel:
        absent = np.flatnonzero(~_columns_of(unmixed.design, effects))
        objective = unmixed.with_index(unmixed.index.without(absent))
        with recording_warnings(aloud=False):
            objective, _ = without_collinear(params, objective, plan, objective.null_coefficients)
        penalty = objective.base_penalty
        fit = best_of_starts(objective, plan, penalty, plan.solve(objective, penalty, objective.start))
        _warn_if_unfinished(fit)
        (value,) = objective.loss.values([fit.coefficients])
        return Submodel(2 * value / objective.loss.multiplier, objective.index.size)

    return fit_with


def _columns_of(design: Design, effects: Effects) -> Array:
    """Return a mask of the intercept and of these effects' columns."""
    is_wanted = np.arange(len(design.names)) == 0
    for k in effects:
        is_wanted[design.spans[k]] = True
    return is_wanted


def _warn_if_unfinished(fit: Fit) -> None:
    if fit.outcome not in (Outcome.CONVERGED, Outcome.DIVERGING):
        warn(f"The fit of a model without some terms did not converge: it {fit.outcome.value}.")
