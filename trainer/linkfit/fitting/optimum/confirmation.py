"""Checks a solver's claim to have converged, where its own test can be deceived."""

from dataclasses import replace

from linkfit.fitting.objective import Objective
from linkfit.fitting.plan import Plan
from linkfit.fitting.separation import VAST
from linkfit.linalg.blocks import Cholesky
from linkfit.linalg.dense import COLLINEAR
from linkfit.penalties.base import Penalty
from linkfit.solvers.inner import cholesky_or_admm
from linkfit.solvers.lbfgs import LBFGS
from linkfit.solvers.newton import CHEAP_HESSIAN, Newton, loosened
from linkfit.solvers.preconditioner import BlockSource
from linkfit.solvers.stopping import Fit, Outcome, Stopping
from linkfit.solvers.working_sets.screening import MOST_SOLVED_DIRECTLY

_MOVED = 1e-5  # of a standardized coefficient


def confirmed(objective: Objective, plan: Plan, penalty: Penalty, fit: Fit) -> Fit:
    stop = plan.stopping(objective)
    if not (fit.converged and stop.is_scale_free) or stop.has_epsilons or not plan.cost.fits_gram:
        return fit
    has_unpenalized_slopes = (penalty.is_unpenalized & (objective.index.columns > 0)).any()
    if not fit.hessian and has_unpenalized_slopes and not _is_surely_finite(objective, plan, penalty, fit):
        fit = _by_newton(objective, penalty, fit, stop)
    if fit.converged and _is_lost_in_rounding(objective, penalty, fit):
        return replace(fit, outcome=Outcome.STALLED)
    return fit


def _is_surely_finite(objective: Objective, plan: Plan, penalty: Penalty, fit: Fit) -> bool:
    """Where Hessians are dear, a step from a fresh preconditioner shows the same at less cost."""
    if plan.uses_working_sets(objective):  # They look for themselves, unless too many columns are unpenalized.
        is_hessian_dear = plan.cost.is_wide or plan.steps_before_newton is not None
        has_one_predictor = objective.family.predictors == 1
        return is_hessian_dear and has_one_predictor and int(penalty.is_unpenalized.sum()) <= MOST_SOLVED_DIRECTLY
    solver = plan.solver(objective)
    if not (plan.steps_before_newton and isinstance(solver, LBFGS) and isinstance(solver.source, BlockSource)):
        return False
    return abs(fit.coefficients).max() < VAST and solver.largest_fresh_step(penalty, fit.point) < _MOVED


def _by_newton(objective: Objective, penalty: Penalty, fit: Fit, stop: Stopping) -> Fit:
    """A first-order solver's gradient also vanishes on the way to infinity, and hardly feels a level of few rows.

    Newton's method can tell. Its fit replaces the solver's only if it goes somewhere else.
    """
    solver = Newton(cholesky_or_admm, CHEAP_HESSIAN)
    newton = solver.minimize(objective.loss, penalty, fit.point, loosened(stop, stop.tolerance))
    has_moved = abs(newton.coefficients - fit.coefficients).max() > _MOVED
    return replace(newton, iterations=fit.iterations + newton.iterations) if has_moved or not newton.converged else fit


def _is_lost_in_rounding(objective: Objective, penalty: Penalty, fit: Fit) -> bool:
    """Whether some rows weigh so little that the Hessian is singular. Then a short step shows no optimum."""
    has_elastic_net = penalty is not objective.base_penalty
    if has_elastic_net or objective.smoothness or not penalty.is_quadratic:
        return False
    if abs(fit.coefficients).max(initial=0.0) < VAST:
        return False
    return Cholesky(penalty.added_to(objective.loss.information(fit.coefficients))).least_pivot < COLLINEAR
