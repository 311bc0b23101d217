"""Finds and drops columns that earlier ones explain. Of two such columns, the later goes."""

from dataclasses import replace

import numpy as np

from linkfit.arrays import Vector
from linkfit.design.slots import Slots
from linkfit.engine.gram import Cholesky
from linkfit.engine.loss import Grade, Hessian, ShardedLoss
from linkfit.models.fitting import solver
from linkfit.models.fitting.null import Toward
from linkfit.models.fitting.problem import Problem
from linkfit.progress import warn
from linkfit_scorer.errors import DataError
from linkfit_scorer.names import listing

_WELL_CONDITIONED = 1e-6  # a cheaper Hessian that is this far from singular proves the rank


def without_collinear(problem: Problem, at: Vector) -> tuple[Problem, Hessian | None]:
    """The problem itself, with its Hessian at `at` if that came for free; or else a smaller problem."""
    params, is_single = problem.params, problem.family.predictors == 1
    if params.is_penalized and not params.remove_collinear_columns:
        return problem, None
    if not (solver.fits_gram(problem.basis) or problem.uses_gram or params.remove_collinear_columns):
        warn("There are too many coefficients to check for collinear columns. A small lambda_ makes the fit unique.")
        return problem, None
    solver.check_gram(problem.basis, "Looking for collinear columns", "Leave out remove_collinear_columns.")
    probe, loss = problem, problem.loss
    if not is_single:  # the classes share their columns, so one linear predictor tells all
        probe = replace(problem, slots=Slots.of(problem.design, 1))
        loss, at = ShardedLoss(problem.shards, probe.basis, Toward(0.0), loss.factor), np.zeros(probe.slots.size)
    hessian = loss.hessian(at, Grade.SAMPLED)
    if (
        hessian.grade < Grade.EXACT
        and Cholesky(probe.base_penalty.added_to(hessian.matrix)).weakest < _WELL_CONDITIONED
    ):
        hessian = loss.hessian(at)
    is_settled = hessian.grade < Grade.EXACT
    columns = [] if is_settled else probe.slots.columns[probe.base_penalty.added_to(hessian.matrix).collinear()]
    if not len(columns):
        return problem, hessian if is_single and problem.uses_gram else None
    names = listing(problem.design.names[column] for column in columns)
    if params.compute_p_values and not (params.remove_collinear_columns or problem.is_fold):
        raise DataError(f"Collinear with earlier columns: {names}. Leave them out, or set remove_collinear_columns.")
    warn(f"Dropped, because they are collinear with earlier columns: {names}.")
    return replace(problem, slots=problem.slots.without(np.array(columns))), None
