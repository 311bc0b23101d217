"""Finds and drops columns that earlier ones explain. Of two such columns, the later goes.

The verdict depends on neither the columns' units nor the response. A column that is only nearly explained stays.
"""

from dataclasses import replace

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.design.coefficient_index import CoefficientIndex
from linkfit.design.design import Design
from linkfit.design.orthogonal import OrthogonalDesign
from linkfit.engine.loss import Accuracy, Hessian, ShardedLoss
from linkfit.engine.row_losses import SquaredDistance
from linkfit.engine.shard import Shard
from linkfit.fitting.objective import Objective
from linkfit.fitting.plan import Plan
from linkfit.limits import check_memory
from linkfit.linalg.blocks import BlockMatrix, Cholesky
from linkfit.parameters import GLMParams
from linkfit.progress import warn
from linkfit.solvers.residual_columns import ResidualColumns
from linkfit.terms.parametric.effects import FactorEffect, NumericEffect
from linkfit_scorer.errors import DataError
from linkfit_scorer.names import listing

# Both are shares of a column's sum of squares that the earlier columns leave over.
_WELL_CONDITIONED = 1e-6  # a Hessian of any grade that is this far from singular proves the rank
_WEAK = 1e-9  # below this, rounding in a Gram matrix would show in the standard errors

# A column this many times larger than its residual is little more than a copy of the others.
_NEAR_DUPLICATE_RATIO = 1e6
_NEAR_ZERO = 10  # standard deviations; further out, the distance from zero alone can make columns look alike


def without_collinear(
    params: GLMParams, objective: Objective, plan: Plan, at: Vector
) -> tuple[Objective, Hessian | None]:
    """Return an objective whose columns are independent. If it is the same one, its Hessian at `at` may come too."""
    if params.is_penalized and not params.remove_collinear_columns:
        return objective, None
    if not (plan.cost.fits_gram or plan.method.uses_gram or params.remove_collinear_columns):
        warn("There are too many coefficients to check for collinear columns. A small lambda_ makes the fit unique.")
        return objective, None
    plan.cost.check_gram("Looking for collinear columns", "Leave out remove_collinear_columns.")
    if objective.family.predictors > 1:
        return _independent(params, objective), None
    hessian = objective.loss.hessian(at, Accuracy.SAMPLED)
    is_clear = Cholesky(objective.base_penalty.added_to(hessian.matrix)).least_pivot > _WELL_CONDITIONED
    independent = objective if is_clear else _independent(params, objective)
    can_steer = is_clear or hessian.accuracy == Accuracy.EXACT
    return independent, hessian if independent is objective and plan.method.uses_gram and can_steer else None


def _independent(params: GLMParams, objective: Objective) -> Objective:
    """Screen the columns by their Gram matrix, and test the weak ones on the rows.

    One that has a real residual is replaced with it. One that has none is collinear, and is dropped.
    """
    single = _with_one_predictor(objective)
    squares = _mean_squares(single)
    gram = squares.information(np.zeros(single.index.size))
    if Cholesky(_with_smoothness(single, gram)).least_pivot > _WELL_CONDITIONED:
        return objective
    is_parametric = _is_parametric(single)
    is_weak = np.zeros(gram.size, bool)
    is_weak[is_parametric] = gram.subset(is_parametric).collinear(_WEAK)
    is_strong = is_parametric & ~is_weak

    columns = single.index.columns
    distances_from_zero = (objective.design.centers / objective.design.scales)[columns]
    sizes = np.sqrt(gram.diagonal() + distances_from_zero**2)
    residuals = ResidualColumns(squares, is_strong, gram.solver(is_strong), sizes).of(np.flatnonzero(is_weak))
    collinear = [int(columns[position]) for position in np.flatnonzero(is_weak) if position not in residuals]

    # A penalty or a bound is on the user's own coefficients, so these cannot then be mixed.
    bounds = single.constraints.nonsmooth.take(np.flatnonzero(is_parametric))
    has_bounds = single.column_penalties.rows is not None or not bounds.is_absent
    can_replace = bool(residuals) and not (params.is_penalized or has_bounds)
    if can_replace:
        objective = _orthogonalized(objective, columns, residuals)
    if objective.smoothness or (residuals and not can_replace):
        collinear += _lost_in_rounding(_without(objective, collinear), params.is_penalized)
    _report(params, objective, sorted(collinear))
    return _without(objective, collinear)


def _with_one_predictor(objective: Objective) -> Objective:
    """The classes share their columns, so one linear predictor shows which are collinear."""
    if objective.family.predictors == 1:
        return objective
    absent = np.flatnonzero(objective.index.positions.max(axis=1) < 0)
    return objective.with_index(CoefficientIndex.of(objective.design, 1).without(absent))


def _mean_squares(single: Objective) -> ShardedLoss:
    """Return the mean of (X b)^2 / 2, whose Hessian is X'X over the total weight."""
    data = single.data
    shards = data.shards.map(_without_offset) if data.design.roles.offset else data.shards
    return ShardedLoss(shards, single.loss.coefficient_map, SquaredDistance(0.0), 1 / data.weight)


def _without_offset(shard: Shard) -> Shard:
    return replace(shard, offset=None)


def _with_smoothness(single: Objective, gram: BlockMatrix) -> BlockMatrix:
    """Put the Gram matrix on the scale of the loss's Hessian, and add the penalty that holds smooths firm."""
    return single.base_penalty.added_to(gram * single.typical_curvature)


def _is_parametric(single: Objective) -> Array:
    """Return a mask of the coefficients that are neither a smooth's, nor fixed, nor held by a prior."""
    is_held = single.is_fixed | (single.constraints.quadratic.prior_weights > 0)
    return ~is_held & ~single.design.is_smooth[single.index.columns]


def _orthogonalized(objective: Objective, columns: Array, residuals: dict[int, Vector]) -> Objective:
    replaced = columns[list(residuals)]
    if objective.data.shards.in_memory:
        what = f"Fitting {len(replaced):,} nearly collinear columns"
        check_memory(8 * objective.data.count * len(replaced), what, "Centre the columns that are far from zero.")
    combinations = np.zeros((len(objective.design.names), len(replaced)))
    combinations[columns] = np.column_stack(list(residuals.values()))
    design = OrthogonalDesign.of(objective.design, replaced, combinations)
    _warn_of_near_duplicates(design)
    return objective.with_design(design)


def _warn_of_near_duplicates(design: OrthogonalDesign) -> None:
    """The residual of a rounded total beside its rounded parts is only that rounding, and its slope is noise."""
    ratios = dict(zip(design.replaced.tolist(), design.combinations[design.replaced].diagonal(), strict=True))
    near_duplicates = [
        design.names[span.start]
        for effect, span in zip(design.effects, design.spans, strict=True)
        if isinstance(effect, NumericEffect)
        and ratios.get(span.start, 0.0) > _NEAR_DUPLICATE_RATIO
        and abs(effect.center) < _NEAR_ZERO * effect.scale
    ]
    if near_duplicates:
        warn(
            f"Nearly collinear with earlier columns, but kept: {listing(near_duplicates)}. "
            "If only rounding sets them apart, leave them out."
        )


def _lost_in_rounding(objective: Objective, has_elastic_net: bool) -> list[int]:
    """Return the columns that the Gram matrix cannot tell from earlier ones, and that no elastic net holds firm."""
    single = _with_one_predictor(objective)
    gram = _mean_squares(single).information(np.zeros(single.index.size))
    is_lost = np.zeros(gram.size, bool)
    is_lost[~single.is_fixed] = _with_smoothness(single, gram).subset(~single.is_fixed).collinear()
    if has_elastic_net:
        is_lost &= ~_is_parametric(single)
    return single.index.columns[is_lost].tolist()


def _without(objective: Objective, columns: list[int]) -> Objective:
    return objective.with_index(objective.index.without(np.array(columns))) if columns else objective


def _report(params: GLMParams, objective: Objective, columns: list[int]) -> None:
    if not columns:
        return
    names = listing(objective.design.names[column] for column in columns)
    specification = objective.data.training.specification
    # Smooths of a common column share its straight line, which the user cannot leave out of just one.
    parametric = [column for column in columns if not objective.design.is_smooth[column]]
    are_cells = _cells_of_interactions(objective.design).issuperset(parametric)
    is_expected = specification.is_fold or not parametric or (are_cells and specification.coding.drops_aliased_cells)
    may_drop = params.remove_collinear_columns or is_expected
    if params.compute_p_values and not may_drop:
        raise DataError(f"Collinear with earlier columns: {names}. Leave them out, or set remove_collinear_columns.")
    warn(f"Dropped, because they are collinear with earlier columns: {names}.")


def _cells_of_interactions(design: Design) -> set[int]:
    return {
        column
        for effect, span in zip(design.effects, design.spans, strict=True)
        if isinstance(effect, FactorEffect) and len(effect.columns) > 1
        for column in range(span.start, span.stop)
    }
