"""The third of a fit's three values: how the objective is minimized. `choose_plan` alone decides, from its cost."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from linkfit.engine.loss import Hessian, Loss, Point, QuadraticLoss
from linkfit.engine.sample import Sample
from linkfit.families.classes import OrdinalHinge
from linkfit.fitting.cost import Cost
from linkfit.fitting.data import Data
from linkfit.fitting.methods import Method, MethodChoice, gains_from_pivots, has_dense_column, suits_working_sets
from linkfit.fitting.objective import Objective
from linkfit.fitting.preconditioning import preconditioner_source, typical_curvatures
from linkfit.fitting.separation import VAST, crosses_pole, is_separating
from linkfit.fitting.training import Training
from linkfit.parameters import GLMParams
from linkfit.penalties.base import Penalty
from linkfit.solvers.firth import FirthLoss
from linkfit.solvers.gradient_descent import GradientDescent
from linkfit.solvers.inner import cholesky_or_admm, coordinate_descent, pivoting
from linkfit.solvers.lbfgs import LBFGS
from linkfit.solvers.newton import CHEAP_HESSIAN, COSTLY_HESSIAN, Newton
from linkfit.solvers.path import Solver, path
from linkfit.solvers.stopping import TIGHT, Fit, Outcome, Stopping
from linkfit.solvers.working_sets.screening import Screening

_SINGLE_WIDTH = 24  # dense columns from which float32 makes a Gram pass faster
_MOST_PRECONDITIONED = 600  # dense columns, whose Gram matrix L-BFGS keeps for each class
_COLUMNS_PER_PASS = 25  # A Gram matrix of the dense columns costs another pass for each so many of them.

# On large data the points of a path are solved to here, far inside their sampling error. The chosen one is then
# solved in full.
_PATH_TOLERANCE = 1e-4
_MOST_SOLVED_TIGHTLY = 5000  # coefficients

_PASSES_OF_A_COSTLY_HESSIAN = 2  # From here, an old Hessian is kept for longer.
_FIRTH_RATIO = 0.9  # as `Newton.accepted_ratio`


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
    uses_row_space: bool = False  # as the preconditioner of L-BFGS
    steps_before_newton: int | None = None  # AUTO's other solvers give way to it once they have cost as much.

    def solve(
        self, objective: Objective, penalty: Penalty, start: Point, hessian: Hessian | None = None, **stopping: Any
    ) -> Fit:
        """`stopping` overrules fields of the stopping rules."""
        stop = self.stopping(objective)
        stop = replace(stop, **stopping) if stopping else stop
        loss = self.loss(objective)
        if self.steps_before_newton and not stop.max_iterations:
            return self._solve_or_hand_over(objective, penalty, start, stop)
        if not self.is_firth:
            return self.solver(objective).minimize(loss, penalty, start, stop, hessian)
        # The points that come in and go out are of the deviance alone.
        fit = self.solver(objective).minimize(loss, penalty, loss.at([start.coefficients])[0], stop)
        return replace(fit, point=objective.loss.at([fit.coefficients])[0])

    def _solve_or_hand_over(self, objective: Objective, penalty: Penalty, start: Point, stop: Stopping) -> Fit:
        """The estimate of cost knows the data's shape, but not how strongly its columns are correlated."""
        limited = replace(stop, max_iterations=self.steps_before_newton)
        first = self.solver(objective).minimize(self.loss(objective), penalty, start, limited)
        if first.outcome not in (Outcome.ITERATIONS, Outcome.STALLED):
            return first
        # Far out on a way to infinity, rounding hides what Newton's steps would have shown.
        has_run_off = (abs(first.coefficients) * penalty.is_unpenalized).max() > VAST
        fit = _successor(penalty).minimize(objective.loss, penalty, start if has_run_off else first.point, stop)
        return replace(fit, iterations=first.iterations + fit.iterations)

    def path(self, objective: Objective, penalties: Sequence[Penalty], start: Point) -> Iterator[list[Fit]]:
        """Yield runs of fits, in order. The caller may stop after any run."""
        stop = self.path_stopping(objective)
        done = 0
        steps = 0
        for fits in path(self.solver(objective), self.path_loss(objective), penalties, start, stop):
            yield fits
            done += len(fits)
            steps += sum(fit.iterations for fit in fits)
            if self.steps_before_newton and steps > self.steps_before_newton and done < len(penalties):
                yield from path(_successor(penalties[done]), objective.loss, penalties[done:], fits[-1].point, stop)
                return

    def solver(self, objective: Objective) -> Solver:
        if self.method is Method.L_BFGS and self.uses_row_space:
            from linkfit.solvers.row_space import RowSpaceSource  # It loads Numba.

            return LBFGS(RowSpaceSource(objective.loss), is_whole_hessian=True)
        if self.method is Method.L_BFGS:
            width = self.cost.dense_width
            has_dense_block = width <= min(_MOST_PRECONDITIONED, self.cost.rows)
            steps_per_refresh = 1 + has_dense_block * width // _COLUMNS_PER_PASS
            return LBFGS(preconditioner_source(objective, has_dense_block), steps_per_refresh)
        if self.method.is_gradient_descent:
            return GradientDescent(typical_curvatures(objective).curvatures)
        if self.uses_working_sets(objective):
            return _working_sets(objective)
        inner = cholesky_or_admm if self.method is Method.IRLSM else coordinate_descent
        if self.method is Method.IRLSM and gains_from_pivots(objective):
            inner = pivoting
        if self.is_firth:  # A fresh Hessian would lose what the steps have shown of the penalty's curvature.
            return Newton(inner, accepted_ratio=_FIRTH_RATIO)
        is_hessian_cheap = self.cost.is_small and self.cost.hessian_in_passes < _PASSES_OF_A_COSTLY_HESSIAN
        accepted_ratio = CHEAP_HESSIAN if is_hessian_cheap else COSTLY_HESSIAN
        return Newton(inner, accepted_ratio, objective.family.is_least_squares)

    def loss(self, objective: Objective) -> Loss:
        """Return the loss with the kind of Hessian that the solver takes."""
        if self.method is Method.NAIVE_DESCENT and not self.uses_working_sets(objective):
            from linkfit.solvers.root_hessian import RootLoss  # It loads SciPy's sparse matrices.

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

    def uses_working_sets(self, objective: Objective) -> bool:
        return self.method is Method.NAIVE_DESCENT and suits_working_sets(objective) and not self.is_firth


def _successor(penalty: Penalty) -> Newton:
    return Newton(cholesky_or_admm if penalty.is_quadratic else coordinate_descent, COSTLY_HESSIAN)


def _working_sets(objective: Objective) -> Solver:
    from linkfit.solvers.working_sets.solver import WorkingSets  # It loads Numba.

    screening = Screening(has_dense_column(objective), typical_curvatures(objective).curvatures)
    return WorkingSets(objective.loss, screening, intercepts=objective.index.positions[0])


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
    storages = [effect.storage for effect in objective.design.effects]
    cost = Cost.of(objective.loss, objective.data.count, storages.count("factor"), "sparse" in storages)
    choice = MethodChoice(params, objective, cost)
    method = choice.checked()
    if method.uses_gram:
        is_cheap_to_solve = cost.is_small or objective.family.is_least_squares
    else:  # Each further digit costs these solvers as much as the first.
        is_cheap_to_solve = cost.is_small and cost.coefficients <= _MOST_SOLVED_TIGHTLY
    gains_from_sample = not is_cheap_to_solve and (method.uses_gram or method is Method.L_BFGS)
    could_use_newton = params.solver == "AUTO" and cost.fits_gram and not (method.uses_gram or cost.is_wide)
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
        sample_stride=cost.sample_stride if gains_from_sample else None,
        allows_single=not cost.has_levels and cost.dense_width >= _SINGLE_WIDTH,
        path_tolerance=TIGHT if is_cheap_to_solve else _PATH_TOLERANCE,
        shares_folds=method.uses_gram and not cost.is_small and not params.firth,
        limits=limits,
        is_firth=params.firth,
        uses_row_space=choice.suits_row_space,
        steps_before_newton=math.ceil(choice.passes(Method.IRLSM)) if could_use_newton else None,
    )
