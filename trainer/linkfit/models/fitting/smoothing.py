"""Chooses the smooths' `scale`, and reports how much each smooth has been used."""

import math
from dataclasses import replace

import numpy as np
from scipy import special
from scipy.linalg import block_diag

from linkfit.arrays import Array, Vector
from linkfit.engine.gram import Cholesky, Gram
from linkfit.engine.loss import Grade, Hessian, Point
from linkfit.models.fitting import solver
from linkfit.models.fitting.problem import Problem
from linkfit.models.fitting.shape import pearson
from linkfit.models.record import Table
from linkfit.progress import report, warn
from linkfit.solvers.newton import Newton, loosened
from linkfit.solvers.quadratic import cholesky_or_admm
from linkfit.solvers.smoothness import Wiggle, WorkingModel

_MOST_ROUNDS = 60
_SETTLED = 1e-7  # the length of a round's step, as `Stopping.tolerance` measures it
_PROVISIONAL = 1e-3


def given_scales(problem: Problem) -> list[float | None]:
    given = {spec.columns: spec.scale for spec in problem.training.recipe.smooths}
    return [given[smooth.columns] for smooth, _ in problem.design.smooths()]


def with_provisional_scales(problem: Problem) -> Problem:
    """Good enough to find collinear columns, and to start from."""
    typical = _PROVISIONAL * problem.null.curvature * problem.loss.factor * problem.weight
    pairs = zip(given_scales(problem), problem.design.smooths(), strict=True)
    scales = [typical / (smooth.penalty.max() or 1.0) if scale is None else scale for scale, (smooth, _) in pairs]
    return replace(problem, smoothness=tuple(scales)) if scales else problem


def choose_scales(problem: Problem, point: Point, criterion: str) -> tuple[Problem, Point, int]:
    """Alternates between the coefficients and the scales, without the elastic net. Also gives the rounds taken."""
    smooths, loss, family = list(problem.design.smooths()), problem.loss, problem.family
    blocks = {
        k: problem.penalty_blocks(smooths[k][0].penalty, smooths[k][1])
        for k, scale in enumerate(given_scales(problem))
        if scale is None
    }
    wiggles = {
        k: Wiggle(np.concatenate([at for at, _ in own]), block_diag(*(s for _, s in own)))
        for k, own in blocks.items()
        if any(s.any() for _, s in own)
    }
    if not wiggles:
        return problem, point, 0
    solver.check_gram(problem.basis, "Choosing the smoothness", "Give `scale`.")
    newton, factor, rho = Newton(cholesky_or_admm, 0.3), loss.factor, None
    fixed = _with_scales(problem, dict.fromkeys(wiggles, 0.0)).base_penalty
    tolerance = 1e-3
    for rounds in range(1, _MOST_ROUNDS + 1):
        report("Choosing the smoothness")
        b = point.coefficients
        gram = loss.information(b)
        uses_pearson = family.has_dispersion and criterion == "REML" and not family.is_least_squares
        residual = (pearson(problem, b) if uses_pearson else 2 * point.value / factor) + 2 * fixed.value(b) / factor
        gradient, matrix = (point.gradient + fixed.gradient(b)) / factor, fixed.added_to(gram) * (1 / factor)
        working = WorkingModel.of(
            matrix, gradient, b, residual, list(wiggles.values()), problem.rows, family.has_dispersion
        )
        rho = working.choose(criterion, rho)
        chosen = _with_scales(problem, dict(zip(wiggles, np.exp(rho) * factor / 2, strict=True)))
        fit = newton.minimize(
            loss, chosen.base_penalty, point, loosened(problem.stop, tolerance), Hessian(gram, Grade.SINGLE, b)
        )
        step = fit.coefficients - b
        length = math.sqrt(abs(step @ (gram @ step))) / problem.stop.unit
        point, tolerance = fit.point, max(1e-3 * length * min(1.0, 30 * length), 1e-10)
        point = point if length < _SETTLED else loss.at([point.coefficients])[0]
        if length < _SETTLED or (family.is_least_squares and chosen.base_penalty.is_smooth):
            return chosen, point, rounds
        if problem.stop.is_late:
            break
    warn(f"The choice of smoothness by {criterion} did not converge. Give `scale`, or fewer knots.")
    return chosen, point, rounds


def _with_scales(problem: Problem, scales: dict[int, float]) -> Problem:
    changed = replace(problem, smoothness=tuple(float(scales.get(k, old)) for k, old in enumerate(problem.smoothness)))
    vars(changed).update(basis=problem.basis, loss=problem.loss)
    return changed


def influence(information: Gram, penalized: Gram, free: Array, own: Array) -> Array:
    """The block at `own` of F = (H + S)^-1 H over the free coefficients. Its trace is the smooth's edf."""
    picks = np.zeros((information.size, len(own)))
    picks[own, np.arange(len(own))] = 1.0
    solved = np.zeros(picks.shape)
    solved[free] = Cholesky(penalized.subset(free)).solve((information @ picks)[free])
    return solved[own]


def smooth_table(problem: Problem, information: Gram, penalized: Gram, free: Array) -> tuple[Table, list[Array]]:
    """Each smooth's degrees of freedom, and its coefficients' positions."""
    smooths = list(problem.design.smooths())
    positions = [np.concatenate([np.zeros(0, np.intp), *problem.slots.groups(span)]) for _, span in smooths]
    blocks = [influence(information, penalized, free, own) for own in positions]
    table = {
        "smooth": [smooth.name for smooth, _ in smooths],
        "knots": [len(smooth.knots) for smooth, _ in smooths],
        "scale": list(problem.smoothness),
        "edf": [float(block.trace()) for block in blocks],
        "reference_df": [float(2 * block.trace() - (block * block.T).sum()) for block in blocks],
    }
    return table, positions


def smooth_tests(
    table: Table, positions: list[Array], theta: Vector, information: Gram, covariance: Array, df: float | None
) -> Table:
    """Wald tests that a smooth is zero, on as many leading directions as it has degrees of freedom (Wood, 2013)."""
    statistics, p_values = [], []
    for own, reference_df in zip(positions, table["reference_df"], strict=True):
        sizes, directions = np.linalg.eigh(information.subset(np.isin(np.arange(information.size), own)).dense())
        root = directions * np.sqrt(np.maximum(sizes, 0.0))
        variances, axes = np.linalg.eigh(root.T @ covariance[np.ix_(own, own)] @ root)
        rank = max(1, min(len(own), math.ceil(reference_df - 0.05)))
        statistic = float(((theta[own] @ root @ axes)[-rank:] ** 2 / np.maximum(variances[-rank:], 1e-300)).sum())
        statistics.append(statistic)
        p_values.append(
            float(special.chdtrc(rank, statistic) if df is None else special.fdtrc(rank, df, statistic / rank))
        )
    return table | {"chi_square": statistics, "p_value": p_values}
