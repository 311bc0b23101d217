"""How much each smooth has been used, and whether it is needed. `positions` lists each smooth's coefficients."""

import math

import numpy as np
from scipy import special

from linkfit.arrays import Array, Vector
from linkfit.inference.standard_errors import Inference
from linkfit.linalg.blocks import BlockMatrix, Cholesky
from linkfit.linalg.dense import matrix_root, unit_vectors
from linkfit_scorer.expressions.guards import TINY

_ROUNDED_DOWN = 0.05  # Degrees of freedom this little above a whole number count as that number.


def degrees_of_freedom(
    information: BlockMatrix, penalized: BlockMatrix, is_free: Array, positions: list[Array]
) -> dict[str, list[float]]:
    """With F a smooth's block of (X'WX + S)^-1 X'WX, its edf is tr F, and its test has tr(2 F - F F)."""
    cholesky = Cholesky(penalized.subset(is_free))
    blocks = []
    for smooth in positions:
        influence = np.zeros((information.size, len(smooth)))
        influence[is_free] = cholesky.solve((information @ unit_vectors(information.size, smooth))[is_free])
        blocks.append(influence[smooth])
    return {
        "edf": [float(block.trace()) for block in blocks],
        "reference_df": [float(2 * block.trace() - (block * block.T).sum()) for block in blocks],
    }


def smooth_tests(
    positions: list[Array], reference_dfs: list[float], beta: Vector, information: BlockMatrix, inference: Inference
) -> dict[str, list[float]]:
    """Test that each smooth is zero, on as many leading directions as it has degrees of freedom (Wood, 2013)."""
    assert inference.covariance is not None
    residual_df = inference.degrees_of_freedom
    statistics = []
    p_values = []
    for smooth, reference_df in zip(positions, reference_dfs, strict=True):
        # The root turns coefficients into the curve's weighted values, whose covariance decides the directions.
        root = matrix_root(information.subset(np.isin(np.arange(information.size), smooth)).dense())
        variances, directions = np.linalg.eigh(root.T @ inference.covariance[np.ix_(smooth, smooth)] @ root)
        rank = max(1, min(len(smooth), math.ceil(reference_df - _ROUNDED_DOWN)))
        components = (beta[smooth] @ root @ directions)[-rank:]
        statistic = float((components**2 / np.maximum(variances[-rank:], TINY)).sum())
        statistics.append(statistic)
        if residual_df is None:
            p_values.append(float(special.chdtrc(rank, statistic)))
        else:
            p_values.append(float(special.fdtrc(rank, residual_df, statistic / rank)))
    return {"chi_square": statistics, "p_value": p_values}
