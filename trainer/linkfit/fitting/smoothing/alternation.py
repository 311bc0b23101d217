"""Chooses the smoothness on successive working models, which Gu (1992) calls performance iteration."""

import math
from typing import NamedTuple

from linkfit.arrays import Vector
from linkfit.engine.loss import Accuracy, Hessian, Point
from linkfit.fitting.smoothing.smoothing import Smoothing, SmoothingOptimum
from linkfit.linalg.blocks import BlockMatrix
from linkfit.progress import report
from linkfit.solvers.inner import cholesky_or_admm
from linkfit.solvers.newton import COSTLY_HESSIAN, Newton, loosened
from linkfit.solvers.quasi_newton import Minimum
from linkfit.solvers.smooth.search import Search

# Lengths of a round's step, as `Stopping.tolerance` measures them.
_NEAR = 1e-2  # From here on, one round's working model is close to the next one's.
_NEGLIGIBLE = 1e-7


class Alternation(NamedTuple):
    """When to stop alternating between the coefficients and the scales."""

    step_tolerance: float
    most_rounds: int
    scans: bool  # whether to look for a lower minimum of the criterion before stopping
    edf_limit: float = math.inf  # A fit with more is left unfinished, for the Laplace criterion.


FULL = Alternation(step_tolerance=_NEGLIGIBLE, most_rounds=60, scans=True)
ROUGH = Alternation(step_tolerance=_NEAR, most_rounds=3, scans=False)  # enough to start the Laplace criterion
SEPARATED = Alternation(step_tolerance=1e-3, most_rounds=60, scans=True)  # Some coefficients never stop moving.

_INNER_SHARE = 1e-3  # of the next round's step, as the tolerance of this round's fit
_TIGHTEST_INNER = 1e-10
_QUADRATIC_RATE = 30  # Near the end, a step of length d is followed by one of about 30 d^2.


def by_working_models(smoothing: Smoothing, point: Point, gram: BlockMatrix, until: Alternation) -> SmoothingOptimum:
    """Alternate between the coefficients, and the best scales for the linear model that approximates the fit.

    `gram` is the Hessian of the loss at the first point.
    """
    objective = smoothing.objective
    family = objective.family
    uses_pearson = smoothing.is_reml and family.has_dispersion and not family.is_least_squares
    rho = None
    length = math.inf  # of the last round's step
    has_scanned = False
    for rounds in range(1, until.most_rounds + 1):
        report("Choosing the smoothness")
        b = point.coefficients
        gram = gram if rho is None else objective.loss.information(b)
        working = smoothing.working_model(point, gram, uses_pearson)
        search = smoothing.search(working)
        must_scan = length < _NEAR and not has_scanned
        found = _first_rho(search, family.is_least_squares) if rho is None else _next_rho(search, rho, must_scan)
        has_scanned |= must_scan
        rho = found.x
        penalty = smoothing.at(rho).base_penalty
        stop = loosened(smoothing.stop, _inner_tolerance(length))
        hessian = Hessian(gram, Accuracy.SINGLE, b)
        fit = Newton(cholesky_or_admm, COSTLY_HESSIAN).minimize(objective.loss, penalty, point, stop, hessian)
        step = fit.coefficients - b
        length = math.sqrt(abs(step @ (gram @ step))) / smoothing.stop.unit
        point = fit.point if length < _NEGLIGIBLE else objective.loss.at([fit.coefficients])[0]
        converged = length < until.step_tolerance and (has_scanned or not until.scans)
        if math.isfinite(until.edf_limit) and working.edf(rho) > until.edf_limit:
            return SmoothingOptimum(rho, point, hessian, rounds, converged=False, has_too_many_edf=True)
        if converged or (family.is_least_squares and penalty.is_quadratic):
            return SmoothingOptimum(rho, point, hessian, rounds, found.converged)
        if smoothing.stop.is_late:
            break
    assert rho is not None
    return SmoothingOptimum(rho, point, hessian, rounds, False)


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
