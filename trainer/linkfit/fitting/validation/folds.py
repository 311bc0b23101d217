"""Fits for the folds of a cross-validation. Each imputes, scales and finds levels and knots from its own rows."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import groupby

from linkfit.columns.summaries import Summaries
from linkfit.data.chunk import Chunk
from linkfit.fitting.deriving import relearned
from linkfit.fitting.objective import Objective
from linkfit.fitting.optimum.multistart import best_of_starts
from linkfit.fitting.optimum.warm_start import warm_start
from linkfit.fitting.path.follow import held_out_deviance
from linkfit.fitting.path.points import PathPoint
from linkfit.fitting.prefit import Prefit, prefit
from linkfit.fitting.training import Training
from linkfit.fitting.validation import assignment
from linkfit.fitting.validation.fold import Fold, held_out_rows
from linkfit.fitting.validation.shared import can_share_passes, folds_sharing_passes, held_in_rows, is_encoded_alike
from linkfit.parameters import GLMParams
from linkfit.penalties.base import Penalty
from linkfit.penalties.sequence import PenaltySequence
from linkfit.progress import listening, recorded_warnings, recording_warnings, relaying, warn
from linkfit.solvers.stopping import BareFit, Fit, Outcome
from linkfit_scorer.errors import DataError

_MOST_SHARED = 50  # folds; sharing passes takes a Hessian and a pass for each


def cross_validate(params: GLMParams, whole: Prefit, points: list[PathPoint], count: int) -> list[Fold]:
    """Fit each fold at every point of the path that was fitted to all rows."""
    training = whole.objective.data.training
    rows = training.rows
    held_out = [rows.chunks.sum(partial(_summarize_held_out, rows.summarize, fold)) for fold in range(count)]
    if empty := [fold for fold, summaries in enumerate(held_out) if not summaries.rows]:
        raise DataError(f"Fold {empty[0] + 1} has no usable rows. Use fewer folds, or another fold_assignment.")
    may_share = count <= _MOST_SHARED and can_share_passes(params, whole)
    held_in = held_in_rows(whole.objective, held_out) if may_share else []
    if held_in and all(is_encoded_alike(whole.objective, fold) for fold in held_in):
        folds = folds_sharing_passes(params, whole, points, held_in, held_out)
    else:
        folds = list(_folds_apart(params, training, points, held_out))
    if any(fit.outcome not in (Outcome.CONVERGED, Outcome.DIVERGING) for fold in folds for fit in fold.fits):
        warn("The fits of some cross-validation folds did not converge.")
    return folds


def _summarize_held_out(summarize: Callable[[Chunk], Summaries], fold: int, chunk: Chunk) -> Summaries:
    return summarize(assignment.held_out(chunk, fold))


def _folds_apart(
    params: GLMParams, training: Training, points: list[PathPoint], held_out: list[Summaries]
) -> Iterator[Fold]:
    for number, summaries in enumerate(held_out):
        listener = relaying(f"Cross-validating fold {number + 1} of {len(held_out)}", number / len(held_out))
        with listening(listener), recording_warnings(aloud=False) as messages:
            ready = prefit(params, _held_in(training, number))
            fits = _fit_each_point(ready, points)
        for message in messages:
            if message not in recorded_warnings():
                warn(f"In cross-validation fold {number + 1}: {message}")
        objective = ready.objective
        deviance = held_out_deviance(objective, held_out_rows(training, number, objective))
        yield Fold(
            objective=objective,
            plan=ready.plan,
            loss=ready.plan.loss(objective),
            penalty_at=partial(_penalty_at, objective),
            fits=fits,
            held_out_deviances=deviance.values([fit.coefficients for fit in fits]),
            held_out_weight=summaries.weight,
        )


def _held_in(training: Training, fold: int) -> Training:
    of_fold = relearned(training, training.rows.chunks.map(partial(assignment.held_in, fold=fold)))
    return replace(of_fold, specification=replace(of_fold.specification, is_fold=True), validation=None)


def _fit_each_point(ready: Prefit, points: list[PathPoint]) -> list[Fit] | list[BareFit]:
    objective = ready.objective
    plan = ready.plan
    if len(points) == 1:
        penalty = _penalty_at(objective, points[0])
        start = ready.start or warm_start(objective, plan, penalty)[0]
        return [best_of_starts(objective, plan, penalty, plan.solve(objective, penalty, start))]
    fits = []
    for alpha, of_one_alpha in groupby(points, lambda point: point.alpha):
        penalties = PenaltySequence(partial(objective.penalty, alpha), [point.lambda_ for point in of_one_alpha])
        for run in plan.path(objective, penalties, objective.start):
            fits += [fit.bare() for fit in run]
    return fits


def _penalty_at(objective: Objective, point: PathPoint) -> Penalty:
    return objective.penalty(point.alpha, point.lambda_)
