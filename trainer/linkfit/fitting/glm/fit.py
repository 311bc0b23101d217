"""The order of the steps that fit a model without random effects."""

from dataclasses import replace

import numpy as np

from linkfit.fitting.fitted import Fitted
from linkfit.fitting.glm.record import full_record, without_fixed
from linkfit.fitting.optimum.confirmation import confirmed
from linkfit.fitting.optimum.multistart import best_of_starts
from linkfit.fitting.optimum.warm_start import warm_start
from linkfit.fitting.path.follow import PathFollower, held_out_deviance
from linkfit.fitting.path.history import History
from linkfit.fitting.path.lambdas import NullGradient, lambda_max, lambdas_for, null_gradient
from linkfit.fitting.path.points import PathPoint, best_point, recorded_path
from linkfit.fitting.prefit import Prefit, prefit
from linkfit.fitting.structure.stepping import by_level
from linkfit.fitting.training import Training
from linkfit.fitting.validation.assignment import with_folds
from linkfit.fitting.validation.folds import cross_validate
from linkfit.fitting.validation.held_out import pooled_deviances, with_cross_validation
from linkfit.parameters import GLMParams
from linkfit.progress import warn
from linkfit.results.record import Record
from linkfit.solvers.stopping import BareFit, Fit, Outcome


def fit_glm(params: GLMParams, training: Training) -> Fitted:
    training, fold_count = with_folds(params, training)
    ready = prefit(params, training)
    history = History(params, ready.objective)
    at_null = null_gradient(ready.objective, ready.plan)
    points = _fit_each_lambda(params, ready, at_null, history)

    folds = cross_validate(params, ready, points, fold_count) if fold_count else []
    cross_validated = pooled_deviances(folds) if folds else {}
    best = best_point(points, cross_validated.get("xval"))
    if isinstance(points[best].fit, BareFit):  # It is a point of a path.
        points[best] = _solved_in_full(ready, points, best)
    chosen = points[best]

    assert isinstance(chosen.fit, Fit)
    finished, fit = without_fixed(params, ready, chosen.fit)
    record = full_record(params, finished, fit, finished.objective.penalty(chosen.alpha, chosen.lambda_))
    _warn_of_active_predictors(params, record)
    if params.monotone and record.falls_with_eta:
        warn("monotone holds the linear predictor, and this model's response falls as that rises. So up means down.")
    path = recorded_path(points, best, cross_validated, _mean_null_deviances(record))
    if finished is not ready:
        record = record.adding(facts={"held_columns": ready.objective.fixed_columns.tolist()})
        path = path.converted(ready.objective.index.size, lambda b: record.index.vector(ready.objective.index.table(b)))
    record = replace(record, path=path)
    record = record.adding(
        actual={"alpha": chosen.alpha, "lambda_": chosen.lambda_, "seed": training.seed, "nfolds": fold_count},
        facts={"lambda_max": lambda_max(at_null.largest, chosen.alpha)},
        tables={"history": history.table()},
    )
    if folds:
        record = with_cross_validation(params, record, training, [(fold, fold.solved(points, best)) for fold in folds])
    return Fitted(by_level(record, params), ready.objective, ready.plan)


def _fit_each_lambda(params: GLMParams, ready: Prefit, at_null: NullGradient, history: History) -> list[PathPoint]:
    objective = ready.objective
    alphas = params.alphas if params.is_penalized else params.alphas[:1]
    lambdas = {alpha: lambdas_for(params, objective, alpha, at_null.largest) for alpha in alphas}
    if sum(map(len, lambdas.values())) == 1:
        return [_single_fit(ready, alphas[0], lambdas[alphas[0]][0], history)]
    validation_rows = objective.data.training.validation
    validation = held_out_deviance(objective, validation_rows) if validation_rows else None
    follower = PathFollower(params, objective, ready.plan, history, validation)
    return [point for alpha in lambdas for point in follower.follow(alpha, lambdas[alpha], at_null.point)]


def _single_fit(ready: Prefit, alpha: float, lambda_: float, history: History) -> PathPoint:
    objective = ready.objective
    plan = ready.plan
    penalty = objective.penalty(alpha, lambda_)
    start = ready.start
    if start is None:
        start, _ = warm_start(replace(objective, known_start=objective.start), plan, penalty)
    first = plan.solve(objective, penalty, start, ready.hessian, watch=history.watch)
    fit = best_of_starts(objective, plan, penalty, confirmed(objective, plan, penalty, first))
    if fit is not first or not history.rows:  # The history must end at the answer.
        history.watch(fit.point, penalty.objective(fit.point))
    fit = replace(fit, iterations=fit.iterations + ready.iterations)
    return PathPoint(alpha, lambda_, fit, run=0, training_deviance=objective.mean_deviance(fit.point))


def _solved_in_full(ready: Prefit, points: list[PathPoint], best: int) -> PathPoint:
    """The points of a path are solved only far enough to compare them."""
    objective = ready.objective
    plan = ready.plan
    if unfinished := sum(point.fit.outcome is not Outcome.CONVERGED for point in points):
        warn(f"The fits at {unfinished} of the {len(points)} lambdas did not converge.")
    chosen = points[best]
    penalty = objective.penalty(chosen.alpha, chosen.lambda_)
    fit = plan.solve(objective, penalty, objective.loss.at([chosen.fit.coefficients])[0])
    fit = best_of_starts(objective, plan, penalty, confirmed(objective, plan, penalty, fit))
    iterations = fit.iterations + sum(point.fit.iterations for point in points)
    return replace(chosen, fit=replace(fit, iterations=iterations))


def _warn_of_active_predictors(params: GLMParams, record: Record) -> None:
    active = int(np.count_nonzero(record.beta[1:]))
    if active > (params.max_active_predictors or active):
        warn(
            f"{active:,} coefficients are not zero, over max_active_predictors. Raise lambda_ or alpha, "
            "or set lambda_search."
        )


def _mean_null_deviances(record: Record) -> dict[str, float]:
    """Return them per unit of weight. The weight is the residual deviance over its mean."""
    return {
        name: metrics["null_deviance"] * metrics["mean_residual_deviance"] / (metrics["residual_deviance"] or np.inf)
        for name, metrics in record.metrics.items()
    }
