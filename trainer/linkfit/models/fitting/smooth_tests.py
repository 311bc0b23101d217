"""How much each smooth has been used, and whether it is needed."""

import math

import numpy as np
from scipy import special

from linkfit.arrays import Array, Vector
from linkfit.linalg.blocks import Cholesky, Gram, matrix_root
from linkfit.models.fitting.problem import Problem
from linkfit.results.record import Table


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
    positions = [np.concatenate([np.zeros(0, np.intp), *problem.index.groups(span)]) for _, span in smooths]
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
    table: Table, positions: list[Array], beta: Vector, information: Gram, covariance: Array, df: float | None
) -> Table:
    """Wald tests that a smooth is zero, on as many leading directions as it has degrees of freedom (Wood, 2013)."""
    statistics, p_values = [], []
    for own, reference_df in zip(positions, table["reference_df"], strict=True):
        root = matrix_root(information.subset(np.isin(np.arange(information.size), own)).dense())
        variances, axes = np.linalg.eigh(root.T @ covariance[np.ix_(own, own)] @ root)
        rank = max(1, min(len(own), math.ceil(reference_df - 0.05)))
        statistic = float(((beta[own] @ root @ axes)[-rank:] ** 2 / np.maximum(variances[-rank:], 1e-300)).sum())
        statistics.append(statistic)
        p_values.append(
            float(special.chdtrc(rank, statistic) if df is None else special.fdtrc(rank, df, statistic / rank))
        )
    return table | {"chi_square": statistics, "p_value": p_values}
