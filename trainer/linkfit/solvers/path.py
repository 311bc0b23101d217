"""Fits for a falling sequence of penalties.

Newton's method solves a run of neighbouring penalties at once. They share one Hessian, and each pass over the rows
gives all their gradients as a matrix product. A few pilot fits are solved first, and the others start from the curve
through those. The strong rule (Tibshirani et al., 2012) leaves columns out of the passes, and the optimality
conditions are then checked on all of them.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.loss import Accuracy, Hessian, Loss, Point, extrapolated
from linkfit.penalties.base import Penalty
from linkfit.solvers.inner import QuadraticModel
from linkfit.solvers.lockstep import lockstep
from linkfit.solvers.newton import Newton, Refresh, norm
from linkfit.solvers.stopping import Fit, Stopping


class PathSolver(Protocol):
    """One that has its own way along a path."""

    def minimize(
        self, loss: Loss, penalty: Penalty, start: Point, stop: Stopping, hessian: Hessian | None = None
    ) -> Fit: ...

    def path(self, loss: Loss, penalties: Sequence[Penalty], start: Point, stop: Stopping) -> Iterator[list[Fit]]: ...


Solver = Newton | PathSolver

# Distances in the Hessian's norm, relative to the spread of the response.
_RUN_RADIUS = 0.2
_SHARING_RADIUS = _RUN_RADIUS / 8  # within which fits take the same new Hessian
_LOOSE = 1e-7  # A fit to a tighter tolerance needs a Hessian of its own.

_PILOT_EVERY = 6
_LONGEST_RUN = 6 * _PILOT_EVERY + 1
_NEAREST_PILOTS = 4  # that an interpolation goes through, which makes it cubic
_SCREENED_SHARE = 0.6  # With more columns than this, leaving out the rest saves less than checking them costs.
_LEAST_MARGIN = 0.1  # of the strong rule, as a share of the L1 threshold


def path(solver: Solver, loss: Loss, penalties: Sequence[Penalty], start: Point, stop: Stopping) -> Iterator[list[Fit]]:
    """Yield runs of fits, in order. The caller may stop after any run."""
    if not isinstance(solver, Newton):
        yield from solver.path(loss, penalties, start, stop)
        return
    done = 0
    hessian = loss.hessian(start.coefficients, Accuracy.SAMPLED)
    while done < len(penalties):
        fits, hessian = _Run(solver, loss, start, stop).solve(penalties[done : done + _LONGEST_RUN], hessian)
        yield fits
        done += len(fits)
        start = fits[-1].point


def pilots_among(count: int) -> list[int]:
    """Return the fits of a run from which the rest can be interpolated."""
    return sorted({0, *range(count - 1, 0, -_PILOT_EVERY)})


class _Start(NamedTuple):
    point: Point
    last_length: float = math.inf  # of the Newton step that led there


@dataclass(frozen=True, eq=False)
class _Run:
    solver: Newton
    loss: Loss
    anchor: Point  # the last fit before the run
    stop: Stopping

    def solve(self, penalties: Sequence[Penalty], hessian: Hessian) -> tuple[list[Fit], Hessian]:
        """Return the fits for as many of the penalties as lie near the anchor, and the Hessian that they shared."""
        predictions = self._predictions(penalties, hessian)
        penalties = penalties[: len(predictions)]
        wanted = _strong_set([self.anchor, *predictions], penalties)
        screened = [penalty.restricted_to(wanted) for penalty in penalties]

        pilots = pilots_among(len(penalties))
        points = self._evaluated({k: predictions[k].coefficients for k in pilots}, penalties, wanted)
        middle = points[pilots[len(pilots) // 2]]
        hessian = self.loss.hessian(middle.coefficients, Accuracy.SAMPLED)
        refresh = SharedRefresh(self.loss.hessian, self.stop)

        def solve_together(starts: dict[int, _Start]) -> dict[int, Fit]:
            tasks = [
                self.solver.steps(start.point, hessian, refresh, screened[k], self.stop, start.last_length)
                for k, start in starts.items()
            ]
            solved = lockstep(tasks, lambda asked: self.loss.at(list(asked.values()), wanted))
            return dict(zip(starts, solved, strict=True))

        fits = solve_together({k: _Start(point) for k, point in points.items()})
        if others := [k for k in range(len(penalties)) if k not in fits]:
            guesses = _interpolated({k: fits[k].point for k in pilots}, others)
            stepped = {k: self.solver.inner(QuadraticModel.at(guesses[k], hessian.matrix, screened[k])) for k in others}
            lengths = {k: norm(stepped[k] - guesses[k].coefficients, hessian.matrix) / self.stop.unit for k in others}
            points = self._evaluated(stepped, penalties, wanted)
            fits |= solve_together({k: _Start(points[k], lengths[k]) for k in others})
        in_order = [fits[k] for k in range(len(penalties))]
        return in_order if wanted is None else self._checked(in_order, penalties, wanted, hessian), hessian

    def _predictions(self, penalties: Sequence[Penalty], hessian: Hessian) -> list[Point]:
        """Return the optima of the quadratic model at the anchor, for as long as they stay near it."""
        anchor = self.anchor
        predictions: list[Point] = []
        for penalty in penalties:
            last = predictions[-1] if predictions else anchor
            optimum = self.solver.inner(QuadraticModel.at(last, hessian.matrix, penalty))
            predicted = extrapolated(last, hessian.matrix, optimum)
            squared_distance = (predicted.coefficients - anchor.coefficients) @ (predicted.gradient - anchor.gradient)
            if predictions and squared_distance > (_RUN_RADIUS * self.stop.unit) ** 2:
                break
            predictions.append(predicted)
        return predictions

    def _evaluated(
        self, guesses: dict[int, Vector], penalties: Sequence[Penalty], wanted: Array | None
    ) -> dict[int, Point]:
        """A guess may leave the family's range, or be worse than the anchor, which then takes its place."""
        points = self.loss.at(list(guesses.values()), wanted)
        return {
            k: min(point, self.anchor, key=penalties[k].objective) for k, point in zip(guesses, points, strict=True)
        }

    def _checked(self, fits: list[Fit], penalties: Sequence[Penalty], wanted: Array, hessian: Hessian) -> list[Fit]:
        """Solve again, with all columns, wherever the strong rule was wrong."""
        checked = []
        points = self.loss.at([fit.coefficients for fit in fits])
        for fit, point, penalty in zip(fits, points, penalties, strict=True):
            if penalty.violation(point)[~wanted].any():
                checked.append(self.solver.minimize(self.loss, penalty, point, self.stop, hessian))
            else:
                checked.append(replace(fit, point=point))
        return checked


def _interpolated(pilots: dict[int, Point], others: list[int]) -> dict[int, Point]:
    """Take coefficients and gradients from Lagrange's polynomial through the nearest pilots. The values are unknown."""
    places = list(pilots)
    weights = np.zeros((len(others), len(places)))
    for row, k in zip(weights, others, strict=True):
        nearest = sorted(places, key=lambda place: abs(place - k))[:_NEAREST_PILOTS]
        for place in nearest:
            row[places.index(place)] = math.prod((k - other) / (place - other) for other in nearest if other != place)
    coefficients = weights @ np.array([point.coefficients for point in pilots.values()])
    gradients = weights @ np.array([point.gradient for point in pilots.values()])
    return {k: Point(b, math.nan, gradient) for k, b, gradient in zip(others, coefficients, gradients, strict=True)}


def _strong_set(predictions: list[Point], penalties: Sequence[Penalty]) -> Array | None:
    """Return a mask of the coefficients whose predicted gradient comes within a step of the path of their threshold."""
    if not penalties[-1].is_coordinatewise:
        return None
    threshold = penalties[-1].coordinatewise.l1
    if len(penalties) > 1:
        margin = np.maximum(penalties[-2].coordinatewise.l1 - threshold, _LEAST_MARGIN * threshold)
    else:
        margin = 2 * _LEAST_MARGIN * threshold
    wanted = abs(penalties[-1].smooth_gradient(predictions[-1])) >= threshold - margin
    wanted |= np.any([predicted.coefficients for predicted in predictions], axis=0)
    return wanted if wanted.mean() < _SCREENED_SHARE else None


class SharedRefresh:
    """Gives neighbouring fits that ask in the same round the same new Hessian."""

    def __init__(self, compute: Refresh, stop: Stopping) -> None:
        self._compute = compute
        self._stop = stop
        self._latest: Hessian | None = None
        self._served: list[Vector] = []  # where the latest was asked for

    def __call__(self, at: Vector, accuracy: Accuracy) -> Hessian:
        if self._latest and self._can_serve(self._latest, at, accuracy):
            self._served.append(at)
            return self._latest._replace(accuracy=min(self._latest.accuracy, Accuracy.SINGLE))
        self._latest = self._compute(at, accuracy)
        self._served = [at]
        return self._latest

    def _can_serve(self, latest: Hessian, at: Vector, accuracy: Accuracy) -> bool:
        is_asking_again = any(at is served for served in self._served)
        is_used_up = len(self._served) >= _LONGEST_RUN // 2
        if latest.accuracy < accuracy or is_asking_again or is_used_up or self._stop.tolerance <= _LOOSE:
            return False
        return norm(at - latest.at, latest.matrix) < _SHARING_RADIUS * self._stop.unit
