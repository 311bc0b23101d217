"""Profile likelihood limits: where the deviance, with the other coefficients refitted, has risen by a chi-square."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg

from linkfit.arrays import Array, Vector
from linkfit.engine.loss import Hessian, QuadraticLoss
from linkfit.fitting.mixed.refits import MixedRefits
from linkfit.fitting.submodels import refit_stopping
from linkfit.postestimation.restored import Restored, restored
from linkfit.progress import report, warn
from linkfit.results import tables
from linkfit.results.record import Record, Table
from linkfit.results.sources import OpenRows
from linkfit.solvers.lockstep import MOST_TASKS, lockstep
from linkfit.solvers.newton import Newton
from linkfit.solvers.profile import distance_to_limit, holding
from linkfit.solvers.stopping import Fit, Outcome
from linkfit_scorer.errors import DataError, UnsupportedError
from linkfit_scorer.names import listing

# Under separation a standard error is vast, and a limit may not exist. These are in units of the linear predictor.
_FIRST_STEP = 2.0
_FARTHEST = 100.0


class _Side(NamedTuple):
    """One of a coefficient's two limits. The combination of the solver's vector rises towards it."""

    number: int
    combination: Vector


class _Profiler(Protocol):
    best: Vector

    def variance(self, combination: Vector) -> float: ...

    def rises(self, asked: Sequence[tuple[_Side, float]]) -> list[float]:
        """Return the rise of the scaled deviance at each of these distances from the best fit."""


def profile_limits(record: Record, rows: OpenRows, level: float, wanted: Array) -> Table:
    """`wanted` picks rows of the table of coefficients."""
    question = 'confint(method="profile")'
    if record.has_robust_errors:
        raise UnsupportedError(f'{question} trusts the variance that robust errors doubt. Use method="wald".')
    whole = restored(record, rows, question)
    if not record.facts["dispersion"] > 0:
        raise DataError(f"{question} needs a dispersion, but the fit leaves no residual to estimate it from.")
    profiler: _Profiler = _MixedProfiler(whole) if record.random else _FixedProfiler(whole)
    critical_value = float(tables.critical_values(math.inf, level))
    estimated = np.flatnonzero(tables.is_estimated(record)[wanted])
    # A fixed slope of a centred column is a part of the intercept too.
    held_beta = whole.objective.held_beta
    of_fixed = np.zeros(record.beta.shape) if held_beta is None else record.design.original(held_beta)
    of_fixed = tables.flat(record, of_fixed).T.ravel()
    limits = np.full((len(wanted), 2), np.nan)
    for start in range(0, len(estimated), MOST_TASKS // 2):
        report("Profiling", start / len(estimated))
        batch = estimated[start : start + MOST_TASKS // 2]
        combinations = tables.as_combinations(record, wanted[batch])
        signed = [sign * combination for combination in combinations for sign in (-1, 1)]
        distances = _distances(record, profiler, list(map(_Side, range(len(signed)), signed)), critical_value)
        centers = combinations @ profiler.best + of_fixed[wanted[batch]]
        limits[batch] = centers[:, None] + np.reshape(distances, (-1, 2)) * [-1, 1]

    if failed := [wanted[row] for row in estimated if np.isnan(limits[row]).any()]:
        names = listing(np.array(tables.coefficient_labels(record))[failed])
        warn(f"A profile limit of {names} is left empty, since its fits fail or reach the edge of the family's range.")
    return {"lower": limits[:, 0], "upper": limits[:, 1]}


def _distances(record: Record, profiler: _Profiler, sides: list[_Side], critical_value: float) -> list[float]:
    searches = []
    for side in sides:
        first = critical_value * math.sqrt(profiler.variance(side.combination))
        farthest = math.inf
        if record.is_separated:
            unit = float(np.linalg.norm(side.combination))
            size = abs(float(side.combination @ profiler.best))
            first = min(first, _FIRST_STEP * unit + size / 4)
            farthest = _FARTHEST * unit + 2 * size
        searches.append(distance_to_limit(first, critical_value, farthest))

    def rises(asked: Mapping[int, float]) -> list[float]:
        return profiler.rises([(sides[task], distance) for task, distance in asked.items()])

    return lockstep(searches, rises)


class _Reached(NamedTuple):
    side: _Side
    coefficients: Vector
    hessian: Hessian


class _FixedProfiler:
    """All the fits of a round share their passes. Each starts from the last on its side."""

    def __init__(self, whole: Restored) -> None:
        self.whole = whole
        self._reached: dict[int, _Reached] = {}
        objective = self.whole.objective
        self.best = self.whole.at_fit.coefficients
        self._loss = self.whole.plan.loss(objective)
        self._penalty = objective.base_penalty
        self._hessian = self._loss.hessian(self.best)
        if objective.family.is_least_squares:
            self._loss = QuadraticLoss(self.whole.at_fit, self._hessian.matrix)
        self._inverse_times = self._penalty.added_to(self._hessian.matrix).solver()
        self._least_deviance = self.whole.penalized_deviance()
        self._dispersion = self.whole.record.facts["dispersion"]

    def variance(self, combination: Vector) -> float:
        to_likelihood = self._dispersion * self.whole.objective.loss.multiplier
        return float(to_likelihood * combination @ self._inverse_times(combination))

    @np.errstate(all="ignore")  # Under separation, a trial far out can overflow, and then counts as failed.
    def rises(self, asked: Sequence[tuple[_Side, float]]) -> list[float]:
        objective = self.whole.objective
        solver = self.whole.plan.solver(objective)
        assert isinstance(solver, Newton)
        stop = refit_stopping(objective, self.whole.plan, self.whole.at_fit)
        sides = [side for side, _ in asked]
        starts = self._loss.at([self._start(side, distance) for side, distance in asked])
        tasks = {
            side.number: replace(solver, inner=holding(side.combination)).steps(
                start, self._last(side).hessian, self._loss.hessian, self._penalty, stop
            )
            for side, start in zip(sides, starts, strict=True)
            if math.isfinite(start.value)
        }
        solved = lockstep(list(tasks.values()), lambda vectors: self._loss.at(list(vectors.values())))
        fits = dict(zip(tasks, solved, strict=True))
        return [self._rise(side, fits.get(side.number)) for side in sides]

    def _rise(self, side: _Side, fit: Fit | None) -> float:
        if fit is None or fit.hessian is None or fit.outcome not in (Outcome.CONVERGED, Outcome.DIVERGING):
            return math.nan
        self._reached[side.number] = _Reached(side, fit.coefficients, fit.hessian)
        deviance = self.whole.objective.penalized_deviance(self._penalty, fit.point)
        return float((deviance - self._least_deviance) / self._dispersion)

    def _last(self, side: _Side) -> _Reached:
        reached = self._reached.get(side.number)
        return reached if reached and reached.side is side else _Reached(side, self.best, self._hessian)

    def _start(self, side: _Side, distance: float) -> Vector:
        """The other coefficients follow along their regression on this one."""
        _, coefficients, hessian = self._last(side)
        direction = self._penalty.added_to(hessian.matrix).solver()(side.combination)
        remaining = distance - side.combination @ (coefficients - self.best)
        return coefficients + direction * remaining / (side.combination @ direction)


class _MixedProfiler:
    """As in lme4, the likelihood is the full one even if the fit was by REML, and the variances are refitted too."""

    def __init__(self, whole: Restored) -> None:
        self._covariance = tables.covariance(whole.record)
        self._refits = MixedRefits(whole.mixed_problem, whole.random_covariance, are_near=True)
        self._least_deviance, self.best = self._refits.within(np.eye(whole.record.index.size))

    def variance(self, combination: Vector) -> float:
        return float(combination @ self._covariance @ combination)

    def rises(self, asked: Sequence[tuple[_Side, float]]) -> list[float]:
        return [self._rise(side.combination, distance) for side, distance in asked]

    def _rise(self, combination: Vector, distance: float) -> float:
        through = self.best + combination * distance / (combination @ combination)
        rise = self._refits.within(linalg.null_space(combination[None]), through).deviance - self._least_deviance
        return rise if math.isfinite(rise) else math.nan
