"""Finds and drops columns that earlier ones explain. Of two such columns, the later goes.

The verdict depends on neither the columns' units nor the response. A column that is only nearly explained stays.
"""

from dataclasses import replace

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.design.coefficient_index import CoefficientIndex
from linkfit.design.orthogonal import OrthogonalDesign
from linkfit.engine.loss import Accuracy, Hessian, ShardedLoss
from linkfit.engine.shard import Shard
from linkfit.limits import check_memory
from linkfit.linalg.blocks import Cholesky, Gram
from linkfit.models.fitting import solver
from linkfit.models.fitting.null import SquaredDistance
from linkfit.models.fitting.problem import Problem
from linkfit.progress import warn
from linkfit.solvers.residual_columns import ResidualColumns
from linkfit.terms.effects import NumericEffect
from linkfit_scorer.errors import DataError
from linkfit_scorer.names import listing

# Both are shares of a column's sum of squares that the earlier columns leave over.
_WELL_CONDITIONED = 1e-6  # a Hessian of any grade that is this far from singular proves the rank
_WEAK = 1e-9  # below this, rounding in a Gram matrix would show in the standard errors

_NEAR_DUPLICATE_RATIO = (
    1e6  # a column this many times larger than its residual is little more than a copy of the others
)
_NEAR_ZERO = 10  # standard deviations; further out, the distance from zero alone can make columns look alike


def without_collinear(problem: Problem, at: Vector) -> tuple[Problem, Hessian | None]:
    """The problem itself, with its Hessian at `at` if that came for free; or else one whose columns are independent."""
    params = problem.params
    if params.is_penalized and not params.remove_collinear_columns:
        return problem, None
    if not (solver.fits_gram(problem.coefficient_map) or problem.uses_gram or params.remove_collinear_columns):
        warn("There are too many coefficients to check for collinear columns. A small lambda_ makes the fit unique.")
        return problem, None
    solver.check_gram(problem.coefficient_map, "Looking for collinear columns", "Leave out remove_collinear_columns.")
    if problem.family.predictors > 1:
        return _independent(problem), None
    hessian = problem.loss.hessian(at, Accuracy.SAMPLED)
    is_clear = Cholesky(problem.base_penalty.added_to(hessian.matrix)).weakest > _WELL_CONDITIONED
    independent = problem if is_clear else _independent(problem)
    is_useful = independent is problem and problem.uses_gram and (is_clear or hessian.grade == Accuracy.EXACT)
    return independent, hessian if is_useful else None


def _independent(problem: Problem) -> Problem:
    """Screen the columns by their Gram matrix, and test the weak ones on the rows.

    One that has a real residual is replaced with it. One that has none is collinear, and is dropped.
    """
    probe, squares = _squares(problem)
    gram = squares.information(np.zeros(probe.index.size))
    if Cholesky(_with_smoothness(probe, gram)).weakest > _WELL_CONDITIONED:
        return problem
    is_parametric = _is_parametric(probe)
    is_weak = np.zeros(gram.size, bool)
    is_weak[is_parametric] = gram.subset(is_parametric).collinear(_WEAK)
    is_strong = is_parametric & ~is_weak

    columns = probe.index.columns
    distances_from_zero = (problem.design.centers / problem.design.scales)[columns]
    sizes = np.sqrt(gram.diagonal() + distances_from_zero**2)
    residuals = ResidualColumns(squares, is_strong, gram.solver(is_strong), sizes).of(np.flatnonzero(is_weak))
    collinear = [int(columns[position]) for position in np.flatnonzero(is_weak) if position not in residuals]

    can_replace = bool(residuals) and _is_unconstrained(probe, is_parametric)
    if can_replace:
        problem = _orthogonalized(problem, columns, residuals)
    if problem.smoothness or (residuals and not can_replace):
        collinear += _beyond_rounding(_without(problem, collinear))
    _report(problem, sorted(collinear))
    return _without(problem, collinear)


def _squares(problem: Problem) -> tuple[Problem, ShardedLoss]:
    """The problem with one linear predictor, since the classes share their columns; and the mean of (X b)^2 / 2."""
    probe = problem
    if problem.family.predictors > 1:
        absent = np.flatnonzero(problem.index.positions.max(axis=1) < 0)
        probe = replace(problem, index=CoefficientIndex.of(problem.design, 1).without(absent))
    shards = problem.shards.map(_without_offset) if problem.design.roles.offset else problem.shards
    return probe, ShardedLoss(shards, probe.coefficient_map, SquaredDistance(0.0), 1 / problem.weight)


def _without_offset(shard: Shard) -> Shard:
    return replace(shard, offset=None)


def _with_smoothness(probe: Problem, gram: Gram) -> Gram:
    """A Gram matrix of mean squares on the scale of the loss's Hessian, plus the penalty that holds smooths firm."""
    return probe.base_penalty.added_to(gram * (probe.null.curvature * probe.loss.multiplier * probe.weight))


def _is_parametric(probe: Problem) -> Array:
    """The coefficients that are neither a smooth's nor held by a prior."""
    is_parametric = probe.bounds.rho == 0
    for _, span in probe.design.smooths():
        is_parametric &= (probe.index.columns < span.start) | (probe.index.columns >= span.stop)
    return is_parametric


def _is_unconstrained(probe: Problem, is_parametric: Array) -> bool:
    """A penalty or a bound is on the user's own coefficients, so these cannot then be mixed."""
    return not probe.params.is_penalized and probe.bounds.take(np.flatnonzero(is_parametric)).is_smooth


def _orthogonalized(problem: Problem, columns: Array, residuals: dict[int, Vector]) -> Problem:
    replaced = columns[list(residuals)]
    if problem.shards.in_memory:
        what = f"Fitting {len(replaced):,} nearly collinear columns"
        check_memory(8 * problem.rows * len(replaced), what, "Centre the columns that are far from zero.")
    combinations = np.zeros((len(problem.design.names), len(replaced)))
    combinations[columns] = np.column_stack(list(residuals.values()))
    design = OrthogonalDesign.of(problem.design, replaced, combinations)
    _warn_of_near_duplicates(design)
    return problem.with_design(design)


def _warn_of_near_duplicates(design: OrthogonalDesign) -> None:
    """Such as a total beside its parts, all of them rounded. Its residual is the rounding, and its slope is noise."""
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


def _beyond_rounding(problem: Problem) -> list[int]:
    """The columns that the Gram matrix cannot tell from earlier ones, and that no elastic net holds firm."""
    probe, squares = _squares(problem)
    is_lost = _with_smoothness(probe, squares.information(np.zeros(probe.index.size))).collinear()
    if problem.params.is_penalized:
        is_lost &= ~_is_parametric(probe)
    return probe.index.columns[is_lost].tolist()


def _without(problem: Problem, columns: list[int]) -> Problem:
    return replace(problem, index=problem.index.without(np.array(columns))) if columns else problem


def _report(problem: Problem, columns: list[int]) -> None:
    if not columns:
        return
    params = problem.params
    names = listing(problem.design.names[column] for column in columns)
    if params.compute_p_values and not (params.remove_collinear_columns or problem.is_fold):
        raise DataError(f"Collinear with earlier columns: {names}. Leave them out, or set remove_collinear_columns.")
    warn(f"Dropped, because they are collinear with earlier columns: {names}.")
