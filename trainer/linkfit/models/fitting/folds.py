"""Fits for the folds of a cross-validation. Each imputes, scales and finds levels and knots from its own rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import groupby
from operator import add

import numpy as np

from linkfit.arrays import Vector
from linkfit.columns.summaries import Summaries
from linkfit.data.chunk import Chunk
from linkfit.engine.executors.base import Shards
from linkfit.engine.folds import FoldLosses
from linkfit.engine.loss import Loss
from linkfit.fitting.validation import assignment
from linkfit.models.fitting import search
from linkfit.models.fitting.multistart import best_of_starts
from linkfit.models.fitting.problem import Problem
from linkfit.models.fitting.settle import settle
from linkfit.models.fitting.training import Training
from linkfit.models.fitting.warm import warm_start
from linkfit.progress import listening, recorded_warnings, recording_warnings, relaying, report, warn
from linkfit.solvers.newton import Newton
from linkfit.solvers.path import path
from linkfit.solvers.penalty import Penalty
from linkfit.solvers.refit import refit_folds
from linkfit.solvers.stopping import Fit, Outcome, Stopping
from linkfit.terms.effects import FactorEffect, NumericEffect
from linkfit_scorer.errors import DataError, ParameterError
from linkfit_scorer.names import quote

_MOST_FOLDS = 1000
_MOST_SHARED = 50  # folds; sharing passes takes a Hessian and a pass for each


def with_folds(training: Training) -> tuple[Training, int]:
    params, chunks, roles, count = training.params, training.chunks, training.roles, training.params.nfolds
    if roles.fold is not None:
        column = training.categorical(roles.fold)
        chunks, count = assignment.by_column(chunks, column), len(column.levels)
        if not 2 <= count <= _MOST_FOLDS:
            raise DataError(
                f"fold_column {quote(roles.fold)} has {count:,} value(s), but needs from 2 to {_MOST_FOLDS:,}."
            )
    elif not count:
        return training, 0
    elif count > min(training.summaries.rows, _MOST_FOLDS):
        raise ParameterError(
            f"nfolds is {count:,}, but can be at most {min(training.summaries.rows, _MOST_FOLDS):,} here."
        )
    elif params.fold_assignment == "Modulo":
        chunks = assignment.by_modulo(chunks, count)
    elif params.fold_assignment == "Stratified" and not training.classes:
        raise ParameterError('fold_assignment="Stratified" needs a response with classes.')
    else:
        strata = training.classes if params.fold_assignment == "Stratified" else ()
        chunks = assignment.at_random(chunks, count, training.seed, roles.y, strata)
    return training.same_rows(chunks=chunks), count


@dataclass(frozen=True, eq=False)
class Fold:
    problem: Problem  # whose coefficients `fits` holds
    fits: list[Fit]  # one per step of the search
    deviances: Vector  # on the held-out rows, per unit of weight
    weight: float  # of the held-out rows
    loss: Loss
    penalty: Callable[[search.Step], Penalty]

    def solved(self, steps: list[search.Step], best: int) -> Fit:
        """In full, since a path's points are solved only far enough to compare them."""
        fit, problem = self.fits[best], self.problem
        if len(steps) == 1:
            return fit
        return problem.solver.minimize(
            self.loss, self.penalty(steps[best]), self.loss.at([fit.coefficients])[0], _for_folds(problem.stop)
        )


def _for_folds(stop: Stopping) -> Stopping:
    """A fold can be separated where the whole is not, so the test on all the rows must not overrule its solver."""
    return replace(stop, is_separating=_always) if stop.is_separating else stop


def _always(coefficients: Vector, step: Vector) -> bool:
    return True


def cross_validate(problem: Problem, steps: list[search.Step], count: int) -> list[Fold]:
    training = problem.training
    parts = [training.chunks.sum(partial(_profile_of, training.summarizer, fold)) for fold in range(count)]
    if empty := [fold for fold, part in enumerate(parts) if not part.rows]:
        raise DataError(f"Fold {empty[0] + 1} has no usable rows. Use fewer folds, or another fold_assignment.")
    profiles = [reduce(add, parts[:fold] + parts[fold + 1 :]) for fold in range(count)] if count <= _MOST_SHARED else []
    folds = (
        _shared(problem, steps, parts, profiles)
        if _can_share(problem, profiles)
        else list(_apart(problem, steps, parts))
    )
    if any(fit.outcome not in (Outcome.CONVERGED, Outcome.DIVERGING) for fold in folds for fit in fold.fits):
        warn("The fits of some cross-validation folds did not converge.")
    return folds


def _profile_of(summarizer: Callable[[Chunk], Summaries], fold: int, chunk: Chunk) -> Summaries:
    return summarizer(assignment.held_out(chunk, fold))


def _can_share(problem: Problem, profiles: list[Summaries]) -> bool:
    """Whether every fold would encode the rows as the whole fit does, up to centring and scaling."""
    params, known, design = problem.params, problem.training.summaries, problem.design
    if params.estimate_theta or not params.fix_tweedie_variance_power or params.prior or params.beta_constraints:
        return False
    is_plain = all(
        isinstance(effect, NumericEffect | FactorEffect) and len(effect.columns) == 1 for effect in design.effects
    )

    def is_alike(fold: Summaries, name: str) -> bool:
        if name in known.numeric:
            return fold.numeric[name].sd > 0
        return len(fold.categorical[name].by_level()) == len(known.categorical[name].by_level())

    names = [*design.inputs, *([design.roles.y] if design.roles.y in known.categorical else [])]
    is_worth_it = bool(profiles) and problem.uses_gram and not problem.is_small
    return (
        is_worth_it
        and is_plain
        and all(not known.missing(name) and is_alike(fold, name) for fold in profiles for name in names)
    )


def _shared(
    problem: Problem, steps: list[search.Step], parts: list[Summaries], profiles: list[Summaries]
) -> list[Fold]:
    """Every fold starts from the fit to all rows, and each pass serves them all."""
    params, design, (weights, scales) = problem.params, problem.design, problem.net
    losses = FoldLosses.split(problem.loss, [params.obj_reg or 1 / one.weight for one in profiles])
    rescaled = np.ones((len(profiles), len(design.names)))
    for effect, span in zip(design.effects, design.spans, strict=True):
        if isinstance(effect, NumericEffect) and params.standardize:
            rescaled[:, span.start] = [one.numeric[effect.columns[0]].sd / effect.scale for one in profiles]

    def penalty(fold: int, step: search.Step) -> Penalty:
        return problem.base_penalty.with_net(
            weights, scales * rescaled[fold, problem.index.columns], step.alpha, step.strength
        )

    assert isinstance(problem.solver, Newton)
    fits: list[list[Fit]] = [[] for _ in parts]
    stop = _for_folds(search.path_stopping(problem) if len(steps) > 1 else problem.stop)
    for _, group in groupby(steps, lambda step: (step.alpha, step.run)):
        report("Cross-validating", len(fits[0]) / len(steps))
        run = list(group)
        for own, more in zip(
            fits,
            refit_folds(
                problem.solver,
                losses,
                [step.fit for step in run],
                [[penalty(fold, step) for step in run] for fold in range(len(parts))],
                stop,
            ),
            strict=True,
        ):
            own += [replace(fit, hessian=None) for fit in more]
    return [
        Fold(
            problem,
            own,
            2 * held.values([fit.coefficients for fit in own]) / part.weight,
            part.weight,
            losses.holding_out(k),
            partial(penalty, k),
        )
        for k, (own, held, part) in enumerate(zip(fits, losses.parts, parts, strict=True))
    ]


def _apart(whole: Problem, steps: list[search.Step], parts: list[Summaries]) -> Iterator[Fold]:
    training = whole.training
    for fold, part in enumerate(parts):
        listener = relaying(f"Cross-validating fold {fold + 1} of {len(parts)}", fold / len(parts))
        chunks = training.chunks.map(partial(assignment.held_in, fold=fold))
        with listening(listener), recording_warnings(aloud=False) as fit_warnings:
            problem, start, *_ = settle(
                Problem.of(
                    replace(
                        training,
                        chunks=chunks,
                        validation=None,
                        specification=replace(training.specification, is_lenient=True),
                    ),
                    is_fold=True,
                )
            )
            fits: list[Fit] = []
            for alpha, group in groupby(steps, lambda step: step.alpha):
                penalties = [problem.penalty(alpha, step.strength) for step in group]
                if len(steps) == 1:
                    first = problem.solve(penalties[0], start or warm_start(problem, penalties[0]))
                    fits = [best_of_starts(problem, penalties[0], first)]
                else:
                    runs = path(
                        problem.solver, problem.summed_loss, penalties, problem.start, search.path_stopping(problem)
                    )
                    fits += [replace(fit, hessian=None) for run in runs for fit in run]
        for doubt in fit_warnings:
            if doubt not in recorded_warnings():
                warn(f"In cross-validation fold {fold + 1}: {doubt}")
        held = search.validation_loss(problem, held_out_chunks(training, fold))
        assert held is not None
        yield Fold(
            problem,
            fits,
            held.values([fit.coefficients for fit in fits]),
            part.weight,
            problem.objective_loss,
            partial(_penalty_at, problem),
        )


def _penalty_at(problem: Problem, step: search.Step) -> Penalty:
    return problem.penalty(step.alpha, step.strength)


def held_out_chunks(training: Training, fold: int) -> Shards[Chunk]:
    return training.chunks.map(partial(assignment.held_out, fold=fold))
