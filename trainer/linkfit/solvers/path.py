"""Fits for a falling sequence of penalties.

Newton's method solves a run of neighbouring penalties at once. They share one Hessian, and each pass over the
rows gives all their gradients as a matrix product. The strong rule (Tibshirani et al., 2012) leaves columns out
of those passes, and the optimality conditions are then checked on all of them.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.folds import FoldLosses
from linkfit.engine.loss import Grade, Hessian, Loss, Point, along
from linkfit.lockstep import lockstep
from linkfit.solvers.first_order import LBFGS, GradientDescent
from linkfit.solvers.newton import Newton, Refresh, objective, slope
from linkfit.solvers.penalty import Penalty
from linkfit.solvers.quadratic import Quadratic
from linkfit.solvers.stopping import Fit, Stopping

Solver = Newton | LBFGS | GradientDescent

_RADIUS = 0.12  # of a run, in the Hessian's norm and relative to the spread of the response
_LONGEST_RUN = 24
_SCREENED_SHARE = 0.6  # with more columns than this, leaving out the rest saves less than checking them costs


def path(solver: Solver, loss: Loss, penalties: Sequence[Penalty], start: Point, stop: Stopping) -> Iterator[list[Fit]]:
    """Runs of fits, in order. The caller may stop after any run."""
    done, hessian = 0, None
    while done < len(penalties):
        if isinstance(solver, Newton):
            hessian = hessian or loss.hessian(start.coefficients, Grade.SAMPLED)
            fits, hessian = _run(solver, loss, penalties[done : done + _LONGEST_RUN], start, hessian, stop)
        else:
            fits = [solver.minimize(loss, penalties[done], start, stop)]
        yield fits
        done, start = done + len(fits), fits[-1].point


def _run(
    solver: Newton, loss: Loss, penalties: Sequence[Penalty], anchor: Point, hessian: Hessian, stop: Stopping
) -> tuple[list[Fit], Hessian]:
    guesses = _predictions(solver, penalties, anchor, hessian, stop)
    penalties = penalties[: len(guesses)]
    wanted = _strong_set([anchor, *guesses], penalties)
    points = loss.at([guess.coefficients for guess in guesses], wanted)
    # A prediction may leave the family's range, or be worse than none.
    points = [
        min(point, anchor, key=lambda one: objective(one, penalty))
        for point, penalty in zip(points, penalties, strict=True)
    ]
    middle = points[len(points) // 2].coefficients
    hessian = loss.hessian(middle, Grade.SAMPLED)
    refresh = _shared(loss.hessian, stop)
    tasks = [
        solver.steps(point, hessian, refresh, penalty.within(wanted), stop)
        for point, penalty in zip(points, penalties, strict=True)
    ]
    fits = lockstep(tasks, lambda asked: loss.at(list(asked.values()), wanted))
    if wanted is not None:
        checked = loss.at([fit.coefficients for fit in fits])
        for k, (point, penalty) in enumerate(zip(checked, penalties, strict=True)):
            is_violated = slope(point, penalty)[~wanted].any()
            fits[k] = (
                solver.minimize(loss, penalty, point, stop, hessian) if is_violated else replace(fits[k], point=point)
            )
    return fits, hessian


def _predictions(
    solver: Newton, penalties: Sequence[Penalty], anchor: Point, hessian: Hessian, stop: Stopping
) -> list[Point]:
    """The optima of the quadratic model at the anchor, for as long as they stay near it."""
    guesses: list[Point] = []
    for penalty in penalties:
        last = guesses[-1] if guesses else anchor
        guess = along(last, hessian.matrix, solver.inner(Quadratic.at(last, hessian.matrix, penalty)))
        squared_distance = (guess.coefficients - anchor.coefficients) @ (guess.gradient - anchor.gradient)
        if guesses and squared_distance > (_RADIUS * stop.unit) ** 2:
            break
        guesses.append(guess)
    return guesses


def _strong_set(guesses: list[Point], penalties: Sequence[Penalty]) -> Array | None:
    """The coefficients whose predicted gradient comes within one step of the path of their L1 threshold."""
    last, l1 = guesses[-1], penalties[-1].l1
    margin = np.maximum(penalties[-2].l1 - l1, 0.1 * l1) if len(penalties) > 1 else 0.2 * l1
    wanted = abs(last.gradient + penalties[-1].gradient(last.coefficients)) >= l1 - margin
    wanted |= np.any([guess.coefficients for guess in guesses], axis=0)
    return wanted if wanted.mean() < _SCREENED_SHARE else None


def _shared(compute: Refresh, stop: Stopping) -> Refresh:
    """Gives neighbours that ask in the same round the same new Hessian."""
    latest: list[Hessian] = []
    served: list[Vector] = []

    def refresh(at: Vector, grade: Grade) -> Hessian:
        if (
            latest
            and latest[0].grade >= grade
            and len(served) < _LONGEST_RUN // 2
            and not any(at is one for one in served)
        ):
            gap = at - latest[0].at
            if gap @ (latest[0].matrix @ gap) < (_RADIUS / 8 * stop.unit) ** 2 and stop.tolerance > 1e-7:
                served.append(at)
                return latest[0]._replace(grade=min(latest[0].grade, Grade.SINGLE))
        latest[:], served[:] = [compute(at, grade)], [at]
        return latest[0]

    return refresh


def refit_folds(
    solver: Newton, folds: FoldLosses, guide: Sequence[Fit], penalty_of: Callable[[int, int], Penalty], stop: Stopping
) -> list[list[Fit]]:
    """For each fold, a fit near each of the `guide` fits to all rows. All of them share each pass."""
    count = len(folds.parts)
    hessians = folds.hessians(guide[len(guide) // 2].coefficients, Grade.SINGLE)
    refreshes = [_shared(folds.holding_out(fold).hessian, stop) for fold in range(count)]
    problems = [(fold, k) for fold in range(count) for k in range(len(guide))]
    starts = folds.at([(fold, guide[k].coefficients) for fold, k in problems])
    tasks = [
        solver.steps(start, hessians[fold], refreshes[fold], penalty_of(fold, k), stop)
        for start, (fold, k) in zip(starts, problems, strict=True)
    ]
    fits = lockstep(tasks, lambda asked: folds.at([(problems[task][0], b) for task, b in asked.items()]))
    return [fits[fold * len(guide) : (fold + 1) * len(guide)] for fold in range(count)]
