"""The generalized linear model: which terms it has, and the order of the steps that fit it."""

from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np

from linkfit.algorithms.request import Request, base_specification
from linkfit.algorithms.unused_parameters import warn_of_unused_parameters
from linkfit.columns.roles import with_groups
from linkfit.design.specification import Specification
from linkfit.models.fitting import folds as validation
from linkfit.models.fitting import search
from linkfit.models.fitting.confirm import confirmed
from linkfit.models.fitting.held_out import pooled, with_cross_validation
from linkfit.models.fitting.history import History
from linkfit.models.fitting.multistart import best_of_starts
from linkfit.models.fitting.prepare import prepare
from linkfit.models.fitting.problem import Problem
from linkfit.models.fitting.results import full_record
from linkfit.models.fitting.settle import Settled, settle
from linkfit.models.fitting.training import Training
from linkfit.models.fitting.warm import warm_start
from linkfit.parameters import GLMParams
from linkfit.progress import warn
from linkfit.results.record import Record
from linkfit.solvers.stopping import Outcome
from linkfit_scorer.errors import ParameterError
from linkfit_scorer.names import listing


def train(params: GLMParams, request: Request) -> Record:
    training = prepare(params, request, specification(params, request))
    warn_of_unused_parameters(params, training)
    return fit(training)[0]


def specification(params: GLMParams, request: Request) -> Specification:
    """As R's a*b, an interaction brings its main effects with it."""
    find, roles = request.source.find, request.roles(params, params.cluster_column)
    pairs = [tuple(map(find, pair)) for pair in [*combinations(params.interactions, 2), *params.interaction_pairs]]
    if barred := [name for pair in pairs for name in pair if name in (roles.y, roles.fold)]:
        raise ParameterError(f"{listing(barred)} cannot be in an interaction, since it is not a predictor.")
    terms = [*request.predictors(params, roles), *((name,) for pair in pairs for name in pair), *pairs]
    distinct: dict[tuple[str, ...], tuple[str, ...]] = {}
    for term in terms:
        distinct.setdefault(tuple(sorted(term)), term)
    return base_specification(params, request, roles, list(distinct.values()))


def fit(training: Training) -> tuple[Record, Problem]:
    training, fold_count = validation.with_folds(training)
    group = training.roles.group
    settled = settle(Problem.of(training, extend=partial(with_groups, training.categorical(group)) if group else None))
    problem, params = settled.problem, training.params
    history = History(problem)
    gradient, steps = _search(settled, history)
    folds = validation.cross_validate(problem, steps, fold_count) if fold_count else []
    held_out = pooled(folds) if folds else {}
    best = search.best_step(steps, held_out.get("xval"))
    step, solved = steps[best], steps[best].fit
    penalty = problem.penalty(step.alpha, step.strength)
    if len(steps) > 1:
        if unfinished := sum(step.fit.outcome is not Outcome.CONVERGED for step in steps):
            warn(f"The fits at {unfinished} of the {len(steps)} lambdas did not converge.")
        polished = problem.solve(penalty, problem.loss.at([solved.coefficients])[0])
        polished = best_of_starts(problem, penalty, confirmed(problem, penalty, polished))
        solved = replace(polished, iterations=polished.iterations + sum(step.fit.iterations for step in steps))
        steps[best] = replace(step, fit=solved)
    record = full_record(problem, solved, penalty)
    active = int(np.count_nonzero(record.beta[1:]))
    if active > (params.max_active_predictors or active):
        warn(
            f"{active:,} coefficients are not zero, over max_active_predictors. Raise lambda_ or alpha, "
            "or set lambda_search."
        )
    null_deviances = {
        name: metrics["null_deviance"] * metrics["mean_residual_deviance"] / (metrics["residual_deviance"] or np.inf)
        for name, metrics in record.metrics.items()
    }
    record = replace(record, path=search.path_of(steps, best, held_out, null_deviances)).adding(
        actual={"alpha": step.alpha, "lambda_": step.strength, "seed": training.seed, "nfolds": fold_count},
        facts={"lambda_max": search.lambda_max(gradient, step.alpha), "rows_given": training.source_rows},
        tables={"history": history.table(), "data": training.summary()},
    )
    return with_cross_validation(record, problem, folds, steps, best) if folds else record, problem


def _search(settled: Settled, history: History) -> tuple[float, list[search.Step]]:
    """The gradient that gives lambda_max, and a fit for each alpha and lambda."""
    problem, start, hessian, earlier = settled
    gradient, origin = search.steepest(problem)
    plans = {
        alpha: search.lambdas(problem, alpha, gradient)
        for alpha in problem.alphas[: None if problem.params.is_penalized else 1]
    }
    if sum(map(len, plans.values())) > 1:
        held = search.validation_loss(problem)
        return gradient, [
            step for alpha, own in plans.items() for step in search.follow(problem, alpha, own, origin, history, held)
        ]
    ((alpha, (strength,)),) = plans.items()
    penalty = problem.penalty(alpha, strength)
    first = problem.solve(penalty, start or warm_start(problem, penalty), hessian, watch=history.watch)
    fit = best_of_starts(problem, penalty, confirmed(problem, penalty, first))
    if fit is not first or not history.rows:
        history.watch(fit.point, penalty.objective(fit.point))
    fit = replace(fit, iterations=fit.iterations + earlier)
    return gradient, [
        search.Step(alpha, strength, fit, 0, 2 * fit.point.value / (problem.loss.multiplier * problem.weight), None)
    ]
