"""Standard errors: from the expected information, or as sandwiches that hold when the variance is misspecified."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.design.coefficient_index import CoefficientIndex
from linkfit.design.design import Design
from linkfit.engine import passes
from linkfit.engine.loss import ShardedLoss
from linkfit.limits import check_memory
from linkfit.linalg.blocks import BlockMatrix, Cholesky

MOST_STORED = 1500  # coefficients whose whole covariance matrix goes into the model file
_BYTES_PER_VALUE = 8 * 6  # A sandwich holds about six such matrices at once.


@dataclass(frozen=True, eq=False)
class Inference:
    std_errors: Array  # (columns, predictors), on the user's scale; NaN where nothing was estimated
    degrees_of_freedom: float | None  # of t statistics; None for z
    covariance: Array | None  # of the solver's vector
    inflation: Vector | None = None  # the variance inflation factor of each column
    coefficient_df: Vector | None = None  # each column's own degrees of freedom, in place of those above
    fixed_covariance: Array | None = None  # that of a GAM's other coefficients, if its random effects are too many
    covariance_errors: Array | None = None  # as `solvers/mixed/satterthwaite.py` defines them


def model_based(
    information: BlockMatrix, dispersion: float, design: Design, index: CoefficientIndex, df: float | None
) -> Inference:
    """The covariance is dispersion * information^-1. Its diagonal is found even where the whole would be too large."""
    cholesky = Cholesky(information)
    variances = _original_variances(cholesky.inverse_diagonal(), cholesky.solve, design, index)
    intercepts = _intercepts(design, index)
    intercept_variances = (intercepts * cholesky.solve(intercepts)).sum(axis=0)
    covariance = dispersion * cholesky.inverse() if index.size <= MOST_STORED else None
    errors = _errors(dispersion * variances, dispersion * intercept_variances, design, index)
    return Inference(errors, df, covariance, _inflation(information, variances, design, index))


def from_covariance(
    covariance: Array, design: Design, index: CoefficientIndex, df: float | None, inflation: Vector | None = None
) -> Inference:
    variances = _original_variances(covariance.diagonal(), covariance.__matmul__, design, index)
    intercepts = _intercepts(design, index)
    errors = _errors(variances, (intercepts * (covariance @ intercepts)).sum(axis=0), design, index)
    return Inference(errors, df, covariance if index.size <= MOST_STORED else None, inflation)


def sandwich(
    loss: ShardedLoss, beta: Vector, information: BlockMatrix, rows: int, clusters: int, is_hc1: bool
) -> Array:
    """Return I^-1 (the sum over clusters of s s') I^-1, where s is a cluster's score and I the information.

    With no clusters, each row is its own. The small-sample corrections are those of R's sandwich package.
    """
    coefficient_map = loss.coefficient_map
    raw = loss.raw(beta)
    values = max(coefficient_map.size**2, clusters * raw.size)
    check_memory(_BYTES_PER_VALUE * values, "Robust standard errors", "Use fewer levels or clusters.")
    residual_df = max(rows - coefficient_map.size, 1)
    if clusters:
        raw_scores = loss.shards.sum(partial(passes.grouped_scores, loss=loss.row_loss, raw=raw, groups=clusters))
        scores = coefficient_map.gradient(raw_scores)
        meat = scores.T @ scores * clusters / (clusters - 1) * ((rows - 1) / residual_df if is_hc1 else 1.0)
    else:
        sums = loss.shards.sum(partial(passes.score_products, loss=loss.row_loss, raw=raw))
        products = coefficient_map.gram(sums, np.arange(coefficient_map.layout.width)).dense()
        meat = products * (rows / residual_df if is_hc1 else 1.0)
    bread = Cholesky(information).inverse()
    return bread @ meat @ bread


def _original_variances(
    variances: Vector, covariance_times: Callable[[Array], Array], design: Design, index: CoefficientIndex
) -> Array:
    """Return those of the user's standardized coefficients, as (columns, predictors) with NaN for the absent."""
    table = index.table(variances, np.nan)

    def covariances_with(positions: Array, columns: Array) -> Array:
        unit_vectors = (np.arange(index.size)[:, None] == positions[columns]).astype(float)
        return covariance_times(unit_vectors)[positions]

    for k, positions in enumerate(index.positions.T):
        if positions.max() >= 0:  # A multinomial's first class has no coefficients.
            table[:, k] = design.original_variances(table[:, k], partial(covariances_with, positions))
    return table


def _intercepts(design: Design, index: CoefficientIndex) -> Array:
    """Return each linear predictor's intercept on the user's scale, as a combination of the solver's vector."""
    combinations = np.zeros((index.size + 1, index.positions.shape[1]))
    for k, positions in enumerate(index.positions.T):
        combinations[positions, k] = design.intercept_weights
    return combinations[:-1]


def _errors(variances: Array, intercept_variances: Vector, design: Design, index: CoefficientIndex) -> Array:
    errors = np.sqrt(np.maximum(variances, 0.0)) / design.scales[:, None]
    errors[0] = np.where(index.positions[0] >= 0, np.sqrt(np.maximum(intercept_variances, 0.0)), np.nan)
    return errors


def _inflation(information: BlockMatrix, variances: Array, design: Design, index: CoefficientIndex) -> Vector | None:
    """1 / (1 - R^2) of each column on the others, with the fit's working weights."""
    if index.positions.shape[1] > 1 or not design.has_intercept:
        return None
    with_intercept = information @ np.eye(1, index.size)[0]
    total = with_intercept[0]
    centred_squares = information.diagonal() - with_intercept**2 / total
    for column, mixture in design.replaced_columns.items():
        combination = index.vector(mixture[:, None])
        squares = combination @ (information @ combination)
        centred_squares[index.positions[column, 0]] = squares - (with_intercept @ combination) ** 2 / total
    factors = variances[:, 0] * index.table(centred_squares, np.nan)[:, 0]
    factors[0] = np.nan
    return factors
