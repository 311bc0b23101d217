"""Fits of a model with only some of its columns. They start from the whole fit, and share their passes."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.design.coefficient_index import CoefficientIndex
from linkfit.engine.loss import Accuracy, Hessian, Loss, Point, QuadraticLoss, extrapolated
from linkfit.fitting.collinearity import without_collinear
from linkfit.fitting.fitted import Fitted
from linkfit.fitting.objective import Objective
from linkfit.fitting.optimum.multistart import best_of_starts
from linkfit.fitting.plan import Plan
from linkfit.linalg.blocks import Cholesky
from linkfit.parameters import GLMParams
from linkfit.penalties.base import Penalty
from linkfit.progress import recording_warnings, report, warn
from linkfit.solvers.inner import QuadraticModel
from linkfit.solvers.lockstep import MOST_TASKS, lockstep
from linkfit.solvers.newton import Newton
from linkfit.solvers.stopping import TIGHT, Fit, Outcome, Stopping
from linkfit_scorer.errors import UnsupportedError

# Of the distance to an optimum, relative to the root of the whole fit's deviance. A deviance's error is its square.
_TOLERANCE = 1e-6


class Submodel(NamedTuple):
    deviance: float
    penalized_deviance: float  # with the roughness of its smooths, or with Firth's penalty
    rank: int
    edf: float  # the rank, less what smoothing takes away


def fit_submodels(params: GLMParams, whole: Fitted, wanted: Sequence[Array]) -> list[Submodel]:
    """Each mask picks a submodel's columns of the design. Smoothness and the family's shape stay as they are."""
    whole.plan.cost.check_gram("Fitting submodels", "Use fewer levels or terms.")
    if whole.objective.design.replaced_columns:
        return _from_scratch(params, whole, wanted)
    return _by_fixing_others(whole, wanted)


def refit_stopping(objective: Objective, plan: Plan, at_fit: Point) -> Stopping:
    """Return the rules for a fit of which only the deviance is wanted."""
    stop = plan.stopping(objective)
    unexplained = math.sqrt(2 * abs(at_fit.value)) / stop.unit
    return replace(stop, tolerance=min(max(_TOLERANCE * unexplained, TIGHT), _TOLERANCE))


def _by_fixing_others(whole: Fitted, wanted: Sequence[Array]) -> list[Submodel]:
    """All submodels have the whole model's columns, with the absent coefficients fixed at 0."""
    record, objective, plan = whole
    lambda_ = record.actual["lambda_"]
    objective = objective if plan.is_firth or "held_columns" in record.facts else with_dropped_columns(objective)
    masks = [is_wanted[objective.index.columns] for is_wanted in wanted]
    may_be_collinear = lambda_ or objective.index.size > record.index.size
    estimable = estimable_among(objective, masks) if may_be_collinear else masks
    whole_penalty = objective.penalty(record.actual["alpha"], lambda_)
    penalties = [whole_penalty.restricted_to(mask) for mask in (masks if lambda_ else estimable)]

    refits = _Refits.of(whole, objective)
    submodels = []
    for start in range(0, len(masks), MOST_TASKS):
        report("Fitting submodels", start / len(masks))
        batch = slice(start, start + MOST_TASKS)
        for fit, penalty, mask in zip(refits.fits(penalties[batch]), penalties[batch], estimable[batch], strict=True):
            submodels.append(_submodel(objective, plan, penalty, best_of_starts(objective, plan, penalty, fit), mask))
    return submodels


def with_dropped_columns(objective: Objective) -> Objective:
    """A column that was dropped from the whole, as collinear, may count in a part."""
    if (objective.index.positions[1:].max(axis=1, initial=-1) >= 0).all():
        return objective
    family = objective.family
    return objective.with_index(CoefficientIndex.of(objective.design, family.predictors, family.has_thresholds))


def estimable_among(objective: Objective, masks: Sequence[Array]) -> list[Array]:
    """Return each mask of coefficients without those that are collinear with earlier ones in it."""
    gram = objective.base_penalty.added_to(objective.loss.hessian(objective.start.coefficients).matrix)
    estimable = [mask.copy() for mask in masks]
    for mask in estimable:
        mask[mask] = ~gram.subset(mask).collinear()
    return estimable


class _Refits(NamedTuple):
    objective: Objective
    plan: Plan
    loss: Loss
    anchor: Point  # the whole fit, or the null model if that has no finite optimum
    hessian: Hessian | None  # there, if the solver takes one
    stop: Stopping

    @staticmethod
    def of(whole: Fitted, objective: Objective) -> "_Refits":
        record, _, plan = whole
        loss = plan.loss(objective)
        if record.is_separated or not plan.method.uses_gram:
            (anchor,) = loss.at([objective.start.coefficients])
        else:
            (anchor,) = loss.at([objective.index.vector(record.beta)])
        if not plan.method.uses_gram:
            return _Refits(objective, plan, loss, anchor, None, plan.stopping(objective))
        hessian = loss.hessian(anchor.coefficients, Accuracy.SINGLE)
        if objective.family.is_least_squares:  # It is anchored at the fit, so that a small residual keeps its digits.
            loss = QuadraticLoss(anchor, hessian.matrix)
        return _Refits(objective, plan, loss, anchor, hessian, refit_stopping(objective, plan, anchor))

    def fits(self, penalties: Sequence[Penalty]) -> list[Fit]:
        solver = self.plan.solver(self.objective)
        if not (self.hessian and isinstance(solver, Newton)):
            return [solver.minimize(self.loss, penalty, self.anchor, self.stop, None) for penalty in penalties]
        guesses = [self._guess(solver, self.hessian, penalty) for penalty in penalties]
        at_null, *at_guesses = self.loss.at([self.objective.start.coefficients, *guesses])
        tasks = [
            solver.steps(
                min(at_null, guess, key=penalty.objective), self.hessian, self.loss.hessian, penalty, self.stop
            )
            for guess, penalty in zip(at_guesses, penalties, strict=True)
        ]
        fits = lockstep(tasks, lambda asked: self.loss.at(list(asked.values())))
        if isinstance(self.loss, QuadraticLoss):  # The steps' own values have gathered rounding on their way.
            return [replace(fit, point=self.loss.at([fit.coefficients])[0]) for fit in fits]
        return fits

    def _guess(self, solver: Newton, hessian: Hessian, penalty: Penalty) -> Vector:
        """Return the submodel's optimum according to the quadratic model at the anchor."""
        projected = extrapolated(self.anchor, hessian.matrix, penalty.project(self.anchor.coefficients))
        return solver.inner(QuadraticModel.at(projected, hessian.matrix, penalty))


def _from_scratch(params: GLMParams, whole: Fitted, wanted: Sequence[Array]) -> list[Submodel]:
    """The whole fit has mixed nearly collinear columns of different terms, so its columns cannot be left out."""
    _, mixed, plan = whole
    if plan.is_firth:
        raise UnsupportedError("With firth, nearly collinear columns cannot be left out. Centre them, as poly() does.")
    unmixed = with_dropped_columns(mixed.with_design(mixed.design.original_design))
    params = params.changed(remove_collinear_columns=True)
    submodels = []
    for is_wanted in wanted:
        objective = unmixed.with_index(unmixed.index.without(np.flatnonzero(~is_wanted)))
        with recording_warnings(aloud=False):
            objective, _ = without_collinear(params, objective, plan, objective.null_coefficients)
        penalty = objective.base_penalty
        fit = best_of_starts(objective, plan, penalty, plan.solve(objective, penalty, objective.start))
        fit = replace(fit, point=objective.loss.at([fit.coefficients])[0])
        submodels.append(_submodel(objective, plan, penalty, fit, np.ones(objective.index.size, bool)))
    return submodels


def _submodel(objective: Objective, plan: Plan, penalty: Penalty, fit: Fit, is_estimated: Array) -> Submodel:
    if fit.outcome not in (Outcome.CONVERGED, Outcome.DIVERGING):
        warn(f"The fit of a model without some terms did not converge: it {fit.outcome.value}.")
    point = objective.loss.at([fit.coefficients])[0] if plan.is_firth else fit.point
    penalized_deviance = objective.penalized_deviance(penalty, fit.point)
    rank = int(is_estimated.sum())
    edf = float(rank)
    if objective.smoothness:  # The edf are the trace of I - (H + S)^-1 S, and S is diagonal.
        penalized = penalty.added_to(objective.loss.information(fit.coefficients)).subset(is_estimated)
        edf -= penalty.quadratic.diagonal[is_estimated] @ Cholesky(penalized).inverse_diagonal()
    return Submodel(objective.deviance(point), penalized_deviance, rank, edf)
