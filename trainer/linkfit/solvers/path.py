"""Fits for a falling sequence of penalties.

Newton's method solves a run of neighbouring penalties at once. They share one Hessian, and each pass over the
rows gives all their gradients as a matrix product. A few, the marks, are solved first, and the others start from
the curve through those. The strong rule (Tibshirani et al., 2012) leaves columns out of the passes, and the optimality
conditions are then checked on all of them.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.loss import Accuracy, Hessian, Loss, Point, along
from linkfit.lockstep import lockstep
from linkfit.solvers.first_order import LBFGS, GradientDescent
from linkfit.solvers.newton import Newton, Refresh, norm
from linkfit.solvers.penalty import Penalty
from linkfit.solvers.quadratic import Quadratic
from linkfit.solvers.stopping import Fit, Stopping

Solver = Newton | LBFGS | GradientDescent

_RADIUS = 0.2  # of a run, in the Hessian's norm and relative to the spread of the response
_LONGEST_RUN = 37
_MARK_EVERY = 6
_NEAREST = 4  # marks that an interpolation goes through, which makes it cubic
_SCREENED_SHARE = 0.6  # with more columns than this, leaving out the rest saves less than checking them costs


def path(solver: Solver, loss: Loss, penalties: Sequence[Penalty], start: Point, stop: Stopping) -> Iterator[list[Fit]]:
    """Runs of fits, in order. The caller may stop after any run."""
    done, hessian = 0, None
    while done < len(penalties):
        if isinstance(solver, Newton):
            hessian = hessian or loss.hessian(start.coefficients, Accuracy.SAMPLED)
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
    screened, marks = [penalty.within(wanted) for penalty in penalties], marks_of(len(guesses))
    exact = _safe(loss.at([guesses[k].coefficients for k in marks], wanted), [penalties[k] for k in marks], anchor)
    hessian, refresh = (
        loss.hessian(exact[len(exact) // 2].coefficients, Accuracy.SAMPLED),
        shared_refresh(loss.hessian, stop),
    )

    def solve(starts: dict[int, tuple[Point, float]]) -> dict[int, Fit]:
        tasks = [solver.steps(point, hessian, refresh, screened[k], stop, last) for k, (point, last) in starts.items()]
        return dict(zip(starts, lockstep(tasks, lambda asked: loss.at(list(asked.values()), wanted)), strict=True))

    solved = solve({k: (point, math.inf) for k, point in zip(marks, exact, strict=True)})
    if others := [k for k in range(len(guesses)) if k not in solved]:
        between = _between(marks, [solved[k].point for k in marks], others)
        steps = [
            solver.inner(Quadratic.at(one, hessian.matrix, screened[k])) for k, one in zip(others, between, strict=True)
        ]
        lengths = [
            norm(b - one.coefficients, hessian.matrix) / stop.unit for b, one in zip(steps, between, strict=True)
        ]
        points = _safe(loss.at(steps, wanted), [penalties[k] for k in others], anchor)
        solved |= solve(dict(zip(others, zip(points, lengths, strict=True), strict=True)))
    fits = [solved[k] for k in range(len(guesses))]
    if wanted is not None:
        checked = loss.at([fit.coefficients for fit in fits])
        for k, (point, penalty) in enumerate(zip(checked, penalties, strict=True)):
            is_violated = penalty.slope(point)[~wanted].any()
            fits[k] = (
                solver.minimize(loss, penalty, point, stop, hessian) if is_violated else replace(fits[k], point=point)
            )
    return fits, hessian


def marks_of(count: int) -> list[int]:
    """The fits of a run from which the rest can be interpolated."""
    return sorted({0, *range(count - 1, 0, -_MARK_EVERY)})


def _between(marks: list[int], points: list[Point], others: list[int]) -> list[Point]:
    """Coefficients and gradients alike, from the polynomial through the nearest marks. The values are not known."""
    coefficients, _, gradients = map(np.array, zip(*points, strict=True))
    weights = np.zeros((len(others), len(marks)))
    for row, k in zip(weights, others, strict=True):
        near = sorted(range(len(marks)), key=lambda m: abs(marks[m] - k))[:_NEAREST]
        row[near] = [math.prod((k - marks[j]) / (marks[m] - marks[j]) for j in near if j != m) for m in near]
    return [
        Point(b, math.nan, gradient) for b, gradient in zip(weights @ coefficients, weights @ gradients, strict=True)
    ]


def _safe(points: list[Point], penalties: Sequence[Penalty], anchor: Point) -> list[Point]:
    """A prediction may leave the family's range, or be worse than none."""
    return [min(point, anchor, key=penalty.objective) for point, penalty in zip(points, penalties, strict=True)]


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


def shared_refresh(compute: Refresh, stop: Stopping) -> Refresh:
    """Gives neighbours that ask in the same round the same new Hessian."""
    latest: list[Hessian] = []
    served: list[Vector] = []

    def refresh(at: Vector, grade: Accuracy) -> Hessian:
        if (
            latest
            and latest[0].grade >= grade
            and len(served) < _LONGEST_RUN // 2
            and not any(at is one for one in served)
        ):
            gap = at - latest[0].at
            if gap @ (latest[0].matrix @ gap) < (_RADIUS / 8 * stop.unit) ** 2 and stop.tolerance > 1e-7:
                served.append(at)
                return latest[0]._replace(grade=min(latest[0].grade, Accuracy.SINGLE))
        latest[:], served[:] = [compute(at, grade)], [at]
        return latest[0]

    return refresh
