"""Checks a solver's claim to have converged, where its own test can be deceived."""

from dataclasses import replace

from linkfit.linalg.blocks import COLLINEAR, Cholesky
from linkfit.models.fitting import solver
from linkfit.models.fitting.problem import Problem
from linkfit.solvers.newton import CHEAP_HESSIAN, Newton, loosened
from linkfit.solvers.penalty import Penalty
from linkfit.solvers.quadratic import cholesky_or_admm
from linkfit.solvers.stopping import Fit, Outcome

_MOVED = 1e-5  # of a standardized coefficient
_VAST = 20.0  # a coefficient on the log scale that puts some rows' weights nine digits from the others'


def confirmed(problem: Problem, penalty: Penalty, fit: Fit) -> Fit:
    stop = problem.stop
    if not (fit.converged and stop.is_scale_free) or stop.has_epsilons or not solver.fits_gram(problem.coefficient_map):
        return fit
    is_unpenalized = (penalty.l1 + penalty.diagonal == 0) & (problem.index.columns > 0)
    if not fit.hessian and is_unpenalized.any():
        fit = _by_newton(problem, penalty, fit)
    if fit.converged and _is_lost_in_rounding(problem, penalty, fit):
        return replace(fit, outcome=Outcome.STALLED)
    return fit


def _by_newton(problem: Problem, penalty: Penalty, fit: Fit) -> Fit:
    """A first-order solver's gradient also vanishes on the way to infinity, and hardly feels a level of few rows.

    Newton's method can tell. Its fit replaces the solver's only if it goes somewhere else.
    """
    stop = loosened(problem.stop, problem.stop.tolerance)
    newton = Newton(cholesky_or_admm, CHEAP_HESSIAN).minimize(problem.loss, penalty, fit.point, stop)
    has_moved = abs(newton.coefficients - fit.coefficients).max() > _MOVED
    return replace(newton, iterations=fit.iterations + newton.iterations) if has_moved or not newton.converged else fit


def _is_lost_in_rounding(problem: Problem, penalty: Penalty, fit: Fit) -> bool:
    """Whether some rows weigh so little that the Hessian is singular. Then a short step shows no optimum."""
    is_unpenalized = not problem.params.is_penalized and not problem.smoothness and penalty.is_smooth
    if not is_unpenalized or abs(fit.coefficients).max(initial=0.0) < _VAST:
        return False
    return Cholesky(penalty.added_to(problem.loss.information(fit.coefficients))).weakest < COLLINEAR
