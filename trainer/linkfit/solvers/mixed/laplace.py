"""A generalized mixed model, by maximizing Laplace's approximation or its refinement by quadrature."""

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.linalg.blocks import BlockMatrix, Cholesky
from linkfit.linalg.dense import definite_part_inverse, matrix_root
from linkfit.solvers.mixed.coordinates import Likelihood, root_by_term
from linkfit.solvers.mixed.laplace_likelihood import LaplaceLikelihood
from linkfit.solvers.mixed.mode_slopes import are_worth_keeping, mode_slopes
from linkfit.solvers.mixed.modes import Modes
from linkfit.solvers.mixed.moments import moment_variances
from linkfit.solvers.mixed.result import MixedFit
from linkfit.solvers.mixed.rows import MixedRows
from linkfit.solvers.mixed.search import MOST_DIFFERENCED, SUFFICIENT, TIGHT, Limits, Optimum, Search
from linkfit.solvers.mixed.singularity import singular_terms
from linkfit.solvers.mixed.sums import OfFixed
from linkfit.solvers.quasi_newton import Trial, differenced_hessian
from linkfit_scorer.errors import DataError

# With more rows or more levels than these, the likelihood is close to quadratic and one start is enough.
_THOROUGH_ROWS = 20_000
_THOROUGH_LEVELS = 100
_LARGEST_START = 1.5  # of a standard deviation; moments overstate a large one under a link such as the logarithm
_LEAST_INFORMATION_KEPT = 1e-3  # of that with T known; less is the error of the differences


def laplace(likelihood: LaplaceLikelihood, fixed: Vector, covariance: Array | None, limits: Limits) -> MixedFit:
    """Maximize the likelihood, from these fixed effects and perhaps this T."""
    unit = likelihood.eta_unit
    rows = likelihood.rows
    search = search_of(likelihood, rows, limits)
    start = _rough_root(likelihood) if covariance is None else root_by_term(covariance, likelihood.terms) / unit
    found = search.maximize(np.append(fixed / unit, likelihood.parameter.start), start)

    family, dispersion, _ = likelihood.distribution(found.parameters)
    modes = likelihood.modes_at_optimum(found.parameters, found.root)
    if modes is None or not np.isfinite(found.value):
        raise DataError(
            "The groups' effects cannot be found from any start. Check the response and the offset for outliers, "
            f"or use {family.safe_link}."
        )
    root = found.root * unit
    conditional_covariances = modes.factor.selected_inverse().sandwiched(root.T).level_blocks()
    return MixedFit(
        fixed=modes.position.fixed,
        fixed_covariance=_fixed_covariance(likelihood, found) * unit**2,
        covariance=dispersion * root @ root.T,
        dispersion=dispersion / rows.loss.multiplier,
        effects=modes.position.effects,
        effect_covariances=[dispersion * blocks for blocks in conditional_covariances],
        deviance=2 * found.value,
        iterations=found.iterations,
        converged=found.converged,
        singular_terms=singular_terms(likelihood, found.root),
        shape_values=family.shape_values,
        mode_slopes=_mode_slopes(rows, modes) if are_worth_keeping(rows.pattern, len(fixed)) else None,
    )


def _mode_slopes(rows: MixedRows, modes: Modes) -> Array:
    (of_fixed,) = rows.sums(modes.position, [OfFixed()])
    return mode_slopes(rows.pattern, modes.root, modes.factor, of_fixed.zwx)


def search_of(likelihood: Likelihood, rows: MixedRows, limits: Limits) -> Search:
    is_small = rows.loss.shards.sum(len) <= _THOROUGH_ROWS
    is_thorough = is_small and max(shape.levels for shape in rows.pattern.shapes) <= _THOROUGH_LEVELS
    return Search(likelihood, limits, is_thorough, TIGHT if is_small else SUFFICIENT)


def _rough_root(likelihood: LaplaceLikelihood) -> Array:
    sums = likelihood.at_start.of_effects
    deviations = np.sqrt(moment_variances(sums.scores, sums.zwz)) / likelihood.eta_unit
    return np.diag(np.minimum(deviations, _LARGEST_START))


def _fixed_covariance(likelihood: LaplaceLikelihood, found: Optimum) -> Array:
    """Return the fixed effects' block of the inverse Hessian by all parameters, as glmer and glmmTMB do.

    If there are many, or if that Hessian is not of a maximum, T and the family's parameter are taken as known.
    """
    if found.final_hessian is None:
        return _inverse(likelihood.fixed_information(found.parameters, found.root))
    point, hessian = found.final_hessian
    count = len(likelihood.start)
    given_the_rest = _inverse(hessian[:count, :count])
    if count > MOST_DIFFERENCED or not np.isfinite(hessian).all():
        return given_the_rest

    # The search's block of the fixed effects leaves out the curvature of log det M, so that block is differenced here.
    # In units of the standard errors its entries keep their digits, however unlike those are.
    units = matrix_root(given_the_rest)

    def criterion(shift: Vector) -> tuple[float, Vector]:
        value, gradient = found.coordinates.criterion(point.x + np.pad(units @ shift, (0, len(point.x) - count)))
        return value, gradient[:count] @ units

    of_fixed = differenced_hessian(criterion, Trial(np.zeros(count), point.value, point.gradient[:count] @ units))
    cross = units.T @ hessian[:count, count:]
    information = of_fixed - cross @ definite_part_inverse(hessian[count:, count:]) @ cross.T
    if np.linalg.eigvalsh(information)[0] < _LEAST_INFORMATION_KEPT:
        return given_the_rest
    return units @ np.linalg.solve(information, units.T)


def _inverse(information: Array) -> Array:
    return Cholesky(BlockMatrix.of(information)).inverse()
