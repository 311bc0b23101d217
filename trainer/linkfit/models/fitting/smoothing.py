"""Chooses the smooths' `scale`, without the elastic net."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from linkfit.arrays import Array, Vector
from linkfit.engine.loss import Accuracy, Hessian, Point
from linkfit.linalg.blocks import Gram
from linkfit.models.fitting import solver
from linkfit.models.fitting.problem import Problem
from linkfit.models.fitting.shape import pearson, restricted_scaled_deviance
from linkfit.progress import report, warn
from linkfit.solvers.newton import COSTLY_HESSIAN, Newton, loosened
from linkfit.solvers.penalty import Penalty
from linkfit.solvers.quadratic import cholesky_or_admm
from linkfit.solvers.quasi_newton import Minimum, Trial, differenced_hessian
from linkfit.solvers.smooth.laplace import LaplaceCriterion
from linkfit.solvers.smooth.search import Search
from linkfit.solvers.smooth.working import SmoothnessPenalty, WorkingModel
from linkfit.solvers.stopping import TIGHT

_PROVISIONAL = 1e-3  # of the data's information, as the size of a penalty that is not yet chosen


# Lengths of a round's step, as `Stopping.tolerance` measures them.
_NEAR = 1e-2  # From here on, one round's working model is close to the next one's.
_NEGLIGIBLE = 1e-7


class _Alternation(NamedTuple):
    """When to stop alternating between the coefficients and the scales."""

    step_tolerance: float
    most_rounds: int
    scans: bool  # whether to look for a lower minimum of the criterion before stopping


_FULL = _Alternation(step_tolerance=_NEGLIGIBLE, most_rounds=60, scans=True)
_ROUGH = _Alternation(step_tolerance=_NEAR, most_rounds=3, scans=False)  # enough to start the Laplace criterion
_SEPARATED = _Alternation(step_tolerance=1e-3, most_rounds=60, scans=True)  # Some coefficients never stop moving.

_INNER_SHARE = 1e-3  # of the next round's step, as the tolerance of this round's fit
_TIGHTEST_INNER = 1e-10
_QUADRATIC_RATE = 30  # Near the end, a step of length d is followed by one of about 30 d^2.

# The gain in a criterion that is not worth another step. The Laplace criterion has the error of an inner fit.
_WORKING_TOLERANCE = 1e-9
_LAPLACE_TOLERANCE = 1e-7
_INNER_FIT_NOISE = 1e-8

# With less deviance than this in all, no row's own class can have a probability below a half.
_SEPARATED_DEVIANCE = 2 * math.log(2)


class _Data(NamedTuple):
    """The working model errs by less, the more information there is for each coefficient."""

    rows: int
    information: float  # per coefficient; for counts and events, about the number of events


_WORKING_MODEL_SUFFICES = _Data(rows=100_000, information=500)  # in place of the Laplace criterion
_WORKING_MODEL_FINDS_THE_BASIN = _Data(rows=10_000, information=50)  # of that criterion's lowest minimum
_MOST_SCANNED_COEFFICIENTS = 120  # for more, the working model finds the basin too


class Chosen(NamedTuple):
    rho: Vector
    point: Point  # the fit at rho
    rounds: int
    converged: bool


def given_scales(problem: Problem) -> list[float | None]:
    given = {spec.columns: spec.scale for spec in problem.training.specification.smooths}
    return [given[smooth.columns] for smooth, _ in problem.design.smooths()]


def with_provisional_scales(problem: Problem) -> Problem:
    """Good enough to find collinear columns, and to start from."""
    typical = _PROVISIONAL * problem.null.curvature * problem.loss.multiplier * problem.weight
    pairs = zip(given_scales(problem), problem.design.smooths(), strict=True)
    scales = [typical / (smooth.penalty.max() or 1.0) if scale is None else scale for scale, (smooth, _) in pairs]
    return replace(problem, smoothness=tuple(scales)) if scales else problem


def choose_scales(problem: Problem, point: Point, criterion: str) -> tuple[Problem, Point, int]:
    """The problem with its scales, the fit there, and the number of rounds that they took."""
    smoothing = _Smoothing(problem, criterion)
    if not smoothing.penalties:
        return problem, point, 0
    solver.check_gram(problem.coefficient_map, "Choosing the smoothness", "Give `scale`.")
    if smoothing.needs_laplace:
        chosen = _by_laplace(smoothing, _by_working_models(smoothing, point, _ROUGH))
    else:
        chosen = _by_working_models(smoothing, point, _FULL)
    if not chosen.converged:
        warn(f"The choice of smoothness by {criterion} did not converge. Give `scale`, or fewer knots.")
    return (
        replace(smoothing.at(chosen.rho), outer_converged=problem.outer_converged and chosen.converged),
        chosen.point,
        chosen.rounds,
    )


@dataclass(frozen=True, eq=False)
class _Smoothing:
    """A problem as a function of the logarithms rho of its smoothing parameters, which are 2 scale / obj_reg."""

    problem: Problem
    criterion: str

    @cached_property
    def penalties(self) -> dict[int, SmoothnessPenalty]:
        """Of the smooths whose scale is to be chosen, by their position among all smooths."""
        penalties = {}
        for k, (smooth, span) in enumerate(self.problem.design.smooths()):
            blocks = self.problem.penalty_blocks(smooth.penalty, span)
            if given_scales(self.problem)[k] is None and any(matrix.any() for _, matrix in blocks):
                positions, matrices = zip(*blocks, strict=True)
                penalties[k] = SmoothnessPenalty(np.concatenate(positions), block_diag(*matrices))
        return penalties

    @cached_property
    def other_penalties(self) -> Penalty:
        return _with_scales(self.problem, dict.fromkeys(self.penalties, 0.0)).base_penalty

    @property
    def needs_laplace(self) -> bool:
        """The approximation does not hold at a bound, and for least squares the working model is exact."""
        applies = self.criterion == "REML" and self.other_penalties.is_smooth
        return applies and not self.problem.family.is_least_squares and not self.has_enough(_WORKING_MODEL_SUFFICES)

    @property
    def has_many_coefficients(self) -> bool:
        """Scanning the Laplace criterion takes a fit for each point of each smooth's range."""
        return self.coefficient_count > _MOST_SCANNED_COEFFICIENTS

    @property
    def coefficient_count(self) -> int:
        return sum(len(penalty.positions) for penalty in self.penalties.values())

    def has_enough(self, needed: _Data) -> bool:
        problem = self.problem
        total = problem.rows if problem.family.has_dispersion else problem.null.curvature * problem.weight
        return problem.rows >= needed.rows and total >= needed.information * self.coefficient_count

    def at(self, rho: Vector) -> Problem:
        scales = np.exp(rho) * self.problem.loss.multiplier / 2
        return _with_scales(self.problem, dict(zip(self.penalties, scales, strict=True)))

    def working_search(self, point: Point, gram: Gram) -> Search:
        """Return a search over the criterion of the working model at `point`."""
        family = self.problem.family
        is_reml = self.criterion == "REML"
        uses_pearson = is_reml and family.has_dispersion and not family.is_least_squares
        working = self.working_model(point, gram, uses_pearson)
        return Search(working.reml if is_reml else working.gcv, working.rho_ranges(), _WORKING_TOLERANCE, working.noise)

    def working_model(self, point: Point, gram: Gram, uses_pearson: bool = False) -> WorkingModel:
        problem = self.problem
        others = self.other_penalties
        b = point.coefficients
        factor = problem.loss.multiplier
        half_squares = pearson(problem, b) / 2 if uses_pearson else point.value / factor
        start = Point(b, half_squares + others.value(b) / factor, (point.gradient + others.gradient(b)) / factor)
        rows = problem.rows if problem.family.has_dispersion else None
        return WorkingModel.of(others.added_to(gram) * (1 / factor), start, list(self.penalties.values()), rows)


def _by_working_models(smoothing: _Smoothing, point: Point, until: _Alternation) -> Chosen:
    """Alternates between the coefficients, and the best scales for the linear model that approximates the fit."""
    problem = smoothing.problem
    is_least_squares = problem.family.is_least_squares
    rho = None
    length = math.inf  # of the last round's step
    has_scanned = False
    for rounds in range(1, until.most_rounds + 1):
        report("Choosing the smoothness")
        b = point.coefficients
        gram = problem.loss.information(b)
        search = smoothing.working_search(point, gram)
        must_scan = length < _NEAR and not has_scanned
        found = _first_rho(search, is_least_squares) if rho is None else _next_rho(search, rho, must_scan)
        has_scanned |= must_scan
        rho = found.x
        penalty = smoothing.at(rho).base_penalty
        stop = loosened(problem.stop, _inner_tolerance(length))
        hessian = Hessian(gram, Accuracy.SINGLE, b)
        fit = Newton(cholesky_or_admm, COSTLY_HESSIAN).minimize(problem.loss, penalty, point, stop, hessian)
        step = fit.coefficients - b
        length = math.sqrt(abs(step @ (gram @ step))) / problem.stop.unit
        point = fit.point if length < _NEGLIGIBLE else problem.loss.at([fit.coefficients])[0]
        converged = length < until.step_tolerance and (has_scanned or not until.scans)
        if converged or (is_least_squares and penalty.is_smooth):
            return Chosen(rho, point, rounds, found.converged)
        if problem.stop.is_late:
            break
    assert rho is not None
    return Chosen(rho, point, rounds, False)


def _first_rho(search: Search, is_least_squares: bool) -> Minimum:
    if is_least_squares:  # The first working model is the model itself, so this round is the only one.
        return search.lowest([search.rough_start(), search.rho_ranges.mean(axis=1)])
    return search.descend(search.rough_start())


def _next_rho(search: Search, rho: Vector, must_scan: bool) -> Minimum:
    return search.lowest([rho]) if must_scan else search.descend(rho)


def _inner_tolerance(length: float) -> float:
    """A round's fit need only be accurate beside the next round's step, which shrinks faster than linearly."""
    next_length = 1.0 if math.isinf(length) else length * min(1.0, _QUADRATIC_RATE * length)
    return max(_INNER_SHARE * next_length, _TIGHTEST_INNER)


def _by_laplace(smoothing: _Smoothing, rough: Chosen) -> Chosen:
    problem = smoothing.problem
    criterion = LaplaceCriterion(
        loss=problem.loss,
        penalty_at=lambda rho: smoothing.at(rho).base_penalty,
        penalties=list(smoothing.penalties.values()),
        stop=problem.stop,
        scaled_deviance=None,
        point=rough.point,
        hessian=problem.loss.hessian(rough.point.coefficients),
    )
    if criterion.fit(rough.rho, TIGHT).diverging is not None:  # Then log det H has no finite value.
        return _by_working_models(smoothing, rough.point, _SEPARATED)

    working = smoothing.working_model(criterion.point, criterion.hessian.matrix)
    search = Search(
        criterion,
        working.rho_ranges(),
        _LAPLACE_TOLERANCE,
        noise=working.noise + _INNER_FIT_NOISE,
        hessian=partial(_working_hessian, smoothing, criterion),
        is_late=lambda: problem.stop.is_late,
        separates=lambda: _separates(problem, criterion.point),
    )
    if problem.family.has_dispersion:
        criterion.scaled_deviance = _scaled_deviance(smoothing, criterion, rough.rho, working.unpenalized)
    if smoothing.has_enough(_WORKING_MODEL_FINDS_THE_BASIN) or smoothing.has_many_coefficients:
        working_search = Search(working.reml, search.rho_ranges, _WORKING_TOLERANCE, working.noise)
        found = search.descend(working_search.lowest([rough.rho]).x)
    else:
        found = search.lowest([rough.rho, search.rho_ranges.mean(axis=1)])
    if problem.family.has_dispersion:
        criterion.scaled_deviance = _scaled_deviance(smoothing, criterion, found.x, working.unpenalized)
        found = search.descend(found.x)
    criterion.fit(found.x, TIGHT)
    converged = found.converged or _separates(problem, criterion.point)  # Separation gets a warning of its own.
    return Chosen(found.x, criterion.point, rough.rounds + found.iterations, converged)


def _working_hessian(smoothing: _Smoothing, criterion: LaplaceCriterion, trial: Trial) -> Array:
    """The working model at the criterion's last fit has nearly its Hessian by rho, and needs no pass to find it."""
    report("Choosing the smoothness")
    reml = smoothing.working_model(criterion.point, criterion.hessian.matrix).reml
    return differenced_hessian(reml, Trial(trial.x, *reml(trial.x)))


def _scaled_deviance(smoothing: _Smoothing, criterion: LaplaceCriterion, rho: Vector, unpenalized: int) -> float:
    problem = smoothing.problem
    objective = smoothing.at(rho).base_penalty.objective(criterion.fit(rho, TIGHT).point)
    return restricted_scaled_deviance(problem, 2 * objective / problem.loss.multiplier, unpenalized)


def _separates(problem: Problem, point: Point) -> bool:
    deviance = 2 * point.value / problem.loss.multiplier
    mean_weight = problem.weight / problem.rows
    return problem.family.is_classifier and deviance < _SEPARATED_DEVIANCE * mean_weight


def _with_scales(problem: Problem, scales: dict[int, float]) -> Problem:
    changed = replace(problem, smoothness=tuple(float(scales.get(k, old)) for k, old in enumerate(problem.smoothness)))
    vars(changed).update(coefficient_map=problem.coefficient_map, loss=problem.loss)
    return changed
