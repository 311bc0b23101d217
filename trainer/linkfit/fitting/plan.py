"""The third of a fit's three values: how the objective is minimized. `choose_plan` alone decides, from its cost."""

import math
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import partial
from typing import Any

from linkfit.engine.loss import Hessian, Loss, Point, QuadraticLoss
from linkfit.engine.sample import Sample
from linkfit.families.binomial import Binomial
from linkfit.families.classes import Ordinal, OrdinalHinge
from linkfit.families.counts import Poisson
from linkfit.fitting.cost import Cost
from linkfit.fitting.data import Data
from linkfit.fitting.objective import Objective
from linkfit.fitting.separation import crosses_pole, is_separating
from linkfit.fitting.training import Training
from linkfit.limits import check_memory
from linkfit.parameters import GLMParams
from linkfit.penalties.base import Penalty
from linkfit.solvers.first_order import LBFGS, GradientDescent
from linkfit.solvers.firth import FirthLoss
from linkfit.solvers.inner import cholesky_or_admm, coordinate_descent, pivoting
from linkfit.solvers.newton import CHEAP_HESSIAN, COSTLY_HESSIAN, Newton
from linkfit.solvers.path import Solver
from linkfit.solvers.stopping import TIGHT, Fit, Stopping
from linkfit.terms.parametric.steps import SteppedFactor
from linkfit_scorer.errors import ParameterError, UnsupportedError
from linkfit_scorer.names import quote

_FEW_COEFFICIENTS = 100  # for which ADMM ends before coordinate descent has loaded its compiled loops
_MOST_PIVOTED = 3000  # coefficients, whose Hessian is written out and inverted
_SINGLE_WIDTH = 24  # dense columns from which float32 makes a Gram pass faster

# A sample must keep this many rows, in all and for each dense column. It pays only if it is much smaller.
_FEWEST_SAMPLED = 10_000
_SAMPLED_PER_COLUMN = 150
_SHORTEST_STRIDE = 3
_LONGEST_STRIDE = 16

# On large data the points of a path are solved to here, far inside their sampling error. The chosen one is then
# solved in full.
_PATH_TOLERANCE = 1e-4

_BYTES_PER_DENSE_VALUE = 8 * 10  # Such a fit writes its Hessian out, and holds about ten copies.
_FIRTH_RATIO = 0.9  # as `Newton.accepted_ratio`


class Method(StrEnum):
    """The values are those of the parameter `solver`."""

    IRLSM = "IRLSM"
    COORDINATE_DESCENT = "COORDINATE_DESCENT"
    NAIVE_DESCENT = "COORDINATE_DESCENT_NAIVE"  # on the model matrix itself, and not on a Gram matrix
    L_BFGS = "L_BFGS"
    GRADIENT_DESCENT = "GRADIENT_DESCENT_LH"
    HINGE_DESCENT = "GRADIENT_DESCENT_SQERR"  # on a squared hinge loss, in place of the likelihood

    @property
    def uses_gram(self) -> bool:
        return self in (Method.IRLSM, Method.COORDINATE_DESCENT)

    @property
    def is_gradient_descent(self) -> bool:
        return self in (Method.GRADIENT_DESCENT, Method.HINGE_DESCENT)


@dataclass(frozen=True)
class Plan:
    cost: Cost
    method: Method
    sample_stride: int | None  # Starts and early Hessians come from one row in so many.
    allows_single: bool  # precision, for Hessians that only steer
    path_tolerance: float
    shares_folds: bool  # whether the folds of a cross-validation gain from sharing their passes
    limits: Stopping  # the user's
    is_firth: bool = False

    def solve(
        self, objective: Objective, penalty: Penalty, start: Point, hessian: Hessian | None = None, **stopping: Any
    ) -> Fit:
        """`stopping` overrules fields of the stopping rules."""
        stop = self.stopping(objective)
        stop = replace(stop, **stopping) if stopping else stop
        loss = self.loss(objective)
        if not self.is_firth:
            return self.solver(objective).minimize(loss, penalty, start, stop, hessian)
        # The points that come in and go out are of the deviance alone.
        fit = self.solver(objective).minimize(loss, penalty, loss.at([start.coefficients])[0], stop)
        return replace(fit, point=objective.loss.at([fit.coefficients])[0])

    def solver(self, objective: Objective) -> Solver:
        if self.method is Method.L_BFGS or self.method.is_gradient_descent:
            curvatures = objective.typical_curvature * objective.design.mean_squares[objective.index.columns]
            return LBFGS(curvatures) if self.method is Method.L_BFGS else GradientDescent(curvatures)
        inner = cholesky_or_admm if self.method is Method.IRLSM else coordinate_descent
        if self.method is Method.IRLSM and _gains_from_pivots(objective):
            inner = pivoting
        if self.is_firth:  # A fresh Hessian would lose what the steps have shown of the penalty's curvature.
            return Newton(inner, accepted_ratio=_FIRTH_RATIO)
        accepted_ratio = CHEAP_HESSIAN if self.cost.is_small else COSTLY_HESSIAN
        return Newton(inner, accepted_ratio, objective.family.is_least_squares)

    def loss(self, objective: Objective) -> Loss:
        """Return the loss with the kind of Hessian that the solver takes."""
        if self.method is Method.NAIVE_DESCENT:
            from linkfit.solvers.root_hessian import RootLoss  # It loads Numba.

            return RootLoss(objective.loss)
        return FirthLoss(objective.loss) if self.is_firth else objective.loss

    def path_loss(self, objective: Objective) -> Loss:
        """Return the loss for many fits. Least squares needs no more passes once it has a Gram matrix."""
        if objective.family.is_least_squares and self.method.uses_gram:
            return QuadraticLoss(objective.start, objective.loss.hessian(objective.start.coefficients).matrix)
        return self.loss(objective)

    def stopping(self, objective: Objective) -> Stopping:
        family = objective.family
        loss = objective.loss
        has_likelihood = self.method is not Method.HINGE_DESCENT
        can_diverge = family.can_separate and has_likelihood and not self.is_firth
        return replace(
            self.limits,
            unit=math.sqrt(objective.null.spread * loss.multiplier * objective.data.weight),
            is_scale_free=family.is_scale_free and has_likelihood,
            is_separating=partial(is_separating, loss, family) if can_diverge else None,
            crosses_pole=partial(crosses_pole, loss) if family.can_cross_pole else None,
        )

    def path_stopping(self, objective: Objective) -> Stopping:
        return replace(self.stopping(objective), tolerance=self.path_tolerance)


def set_up(params: GLMParams, training: Training) -> tuple[Objective, Plan]:
    """Encode the rows, state the objective over them, and plan its fit."""
    device = "cpu" if params.solver == Method.NAIVE_DESCENT.value else params.device
    return planned(params, Objective.of(params, Data.of(training, device)))


def planned(params: GLMParams, objective: Objective) -> tuple[Objective, Plan]:
    """Plan the fit, and give the objective's loss the shortcuts that the plan allows."""
    plan = choose_plan(params, objective)
    loss = replace(
        objective.loss,
        row_loss=OrdinalHinge(objective.family.predictors) if plan.method is Method.HINGE_DESCENT else objective.family,
        sample=Sample(objective.data.shards, plan.sample_stride) if plan.sample_stride else None,
        allows_single=plan.allows_single,
    )
    return replace(objective, loss=loss), plan


def choose_plan(params: GLMParams, objective: Objective) -> Plan:
    cost = Cost.of(objective.loss.coefficient_map, objective.data.count)
    method = _best_method(params, objective, cost) if params.solver == "AUTO" else Method(params.solver)
    if _ties_coefficients(params, objective):
        _check_ties(method, objective)
    if params.firth:
        _check_firth(objective, cost)
    if params.solver != "AUTO":
        _check_method(method, objective, cost)
    is_cheap_to_solve = cost.is_small or objective.family.is_least_squares
    stride = cost.rows // max(_FEWEST_SAMPLED, _SAMPLED_PER_COLUMN * cost.dense_width)
    is_worth_sampling = stride >= _SHORTEST_STRIDE and method.uses_gram and not is_cheap_to_solve
    limits = Stopping(
        max_iterations=params.max_iterations,
        deadline=objective.data.training.started + (params.max_runtime_secs or math.inf),
        objective_epsilon=params.objective_epsilon or 0.0,
        beta_epsilon=params.beta_epsilon or 0.0,
        gradient_epsilon=params.gradient_epsilon or 0.0,
    )
    return Plan(
        cost=cost,
        method=method,
        sample_stride=min(stride, _LONGEST_STRIDE) if is_worth_sampling else None,
        allows_single=not cost.has_levels and cost.dense_width >= _SINGLE_WIDTH,
        path_tolerance=TIGHT if is_cheap_to_solve else _PATH_TOLERANCE,
        shares_folds=method.uses_gram and not cost.is_small and not params.firth,
        limits=limits,
        is_firth=params.firth,
    )


def _best_method(params: GLMParams, objective: Objective, cost: Cost) -> Method:
    has_lasso = params.is_penalized and any(params.alphas)
    if _ties_coefficients(params, objective) or _gains_from_pivots(objective):
        return Method.IRLSM
    is_quadratic = objective.constraints.is_quadratic and not has_lasso
    is_local = objective.data.shards.in_memory and objective.data.device == "cpu"
    if not is_quadratic and is_local and cost.can_gather_rows and (cost.is_wide or not cost.fits_gram):
        return Method.NAIVE_DESCENT
    if not cost.fits_gram:
        return Method.L_BFGS
    is_tiny = cost.coefficients <= _FEW_COEFFICIENTS and cost.is_small and not params.lambda_search
    return Method.IRLSM if is_quadratic or is_tiny else Method.COORDINATE_DESCENT


def _ties_coefficients(params: GLMParams, objective: Objective) -> bool:
    """Whether the penalty is more than a sum over single coefficients."""
    has_groups = params.is_penalized and any(params.alphas) and objective.elastic_net.has_groups
    return has_groups or objective.constraints.linear is not None


def _gains_from_pivots(objective: Objective) -> bool:
    has_steps = any(isinstance(effect, SteppedFactor) for effect in objective.design.effects)
    return has_steps and objective.index.size <= _MOST_PIVOTED


def _check_ties(method: Method, objective: Objective) -> None:
    what = "A fit with groups, or with constraints on several coefficients,"
    if method is not Method.IRLSM:
        raise ParameterError(f'{what} needs solver "AUTO" or "{Method.IRLSM}".')
    size = objective.index.size + len(objective.constraints.linear or ())
    check_memory(_BYTES_PER_DENSE_VALUE * size**2, what, "Use fewer levels.")


def _check_firth(objective: Objective, cost: Cost) -> None:
    if not objective.family.takes_firth:
        raise UnsupportedError(
            f"firth is only for family {quote(Binomial.name)} with the logit link, and {quote(Poisson.name)} with the "
            "log link."
        )
    cost.check_gram("firth", "Use fewer levels, or a small lambda_ instead.")


def _check_method(method: Method, objective: Objective, cost: Cost) -> None:
    if method.is_gradient_descent and not objective.family.has_thresholds:
        raise ParameterError(f"Solver {quote(method.value)} is only for family {quote(Ordinal.name)}.")
    if method.uses_gram:
        cost.check_gram(f"Solver {method}", f'Use solver="{Method.L_BFGS}" or "{Method.NAIVE_DESCENT}".')
    if method is Method.NAIVE_DESCENT:
        cost.check_gathered_rows(f"Solver {method}", f'Use solver="{Method.L_BFGS}".')
