"""How much each smooth has been used, and whether it is needed.

H is the information of the data, S the penalty and P = (H + S)^-1, all for a dispersion of 1. The matrix F = P H maps
the unpenalized coefficients to the penalized ones.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.inference.chi_square_sums import upper_tail
from linkfit.linalg.blocks import BlockMatrix, Cholesky
from linkfit.linalg.dense import matrix_root, unit_vectors
from linkfit.linalg.inverse import BlockInverse
from linkfit_scorer.expressions.guards import TINY

_MOST_EXACT = 300  # coefficients of a random effect; with more, two moments give its null distribution closely
_ROUNDING = 1e-14  # of a variance, beside the largest


class DegreesOfFreedom(NamedTuple):
    effective: float  # tr F
    reference: float  # tr(2 F - F F), which allows for the bias that smoothing brings


class Test(NamedTuple):
    """Under the null hypothesis, the statistic is a weighted sum of chi-square variables."""

    statistics: tuple[float, ...]  # Where several are equally good, their p-values are averaged.
    weights: Vector
    dfs: Vector

    def p_value(self, residual_df: float | None) -> float:
        return float(np.mean([upper_tail(one, self.weights, self.dfs, residual_df) for one in self.statistics]))


@dataclass(frozen=True, eq=False)
class Information:
    of_data: BlockMatrix  # H
    penalized: BlockMatrix  # H + S

    def subset(self, keep: Array) -> "Information":
        return Information(self.of_data.subset(keep), self.penalized.subset(keep))

    @cached_property
    def cholesky(self) -> Cholesky:
        return Cholesky(self.penalized)

    @cached_property
    def inverse(self) -> BlockInverse:
        return self.cholesky.inverse_in_blocks()

    def inverse_columns(self, positions: Array) -> Array:
        return self.cholesky.solve(unit_vectors(self.penalized.size, positions))

    def degrees_of_freedom(self, positions: Array) -> DegreesOfFreedom:
        columns = self.cholesky.solve(self.of_data @ unit_vectors(self.of_data.size, positions))  # of F
        rows = self.of_data @ self.inverse_columns(positions)  # of F, transposed
        effective = float(columns[positions].trace())
        return DegreesOfFreedom(effective, 2 * effective - float((rows * columns).sum()))

    def random_degrees_of_freedom(self, positions: Array, penalty: Vector) -> DegreesOfFreedom:
        """The same from F = I - P S, for coefficients that are too many to write out. `penalty` is S's diagonal."""
        its_penalty = _only(penalty, positions)
        effective = len(positions) - its_penalty @ self.inverse.diagonal
        shrunk_twice = self.inverse.traces_of_pairs(np.array([its_penalty, penalty]))[0, 1]
        return DegreesOfFreedom(float(effective), float(len(positions) - shrunk_twice))


def wald_test(b: Vector, covariance: Array, information: Array, reference_df: float) -> Test:
    """Test a smooth on as many leading directions as it has degrees of freedom (Wood, 2013, Biometrika 100, 221).

    If those are k + nu, directions k and k + 1 are mixed so that the statistic has a chi-square's mean and variance.
    """
    # The root turns coefficients into the curve's weighted values, whose covariance decides the directions.
    root = matrix_root(information)
    variances, directions = np.linalg.eigh(root.T @ covariance @ root)
    is_estimated = variances > _ROUNDING * variances[-1]
    z = ((b @ root @ directions)[is_estimated] / np.sqrt(variances[is_estimated]))[::-1]
    whole, nu = divmod(min(max(reference_df, 1.0), len(z)), 1)
    k = int(whole)
    if not nu:
        return Test((float(z[:k] @ z[:k]),), np.ones(1), np.array([k]))
    covariance_of_last = math.sqrt(nu * (1 - nu) / 2)
    squares = float(z[:k] @ z[:k] + nu * z[k] ** 2)
    product = 2 * covariance_of_last * abs(z[k - 1] * z[k])  # A direction's sign is arbitrary, so both are used.
    last_weights = np.linalg.eigvalsh([[1, covariance_of_last], [covariance_of_last, nu]])
    return Test((squares + product, squares - product), np.append(1.0, last_weights), np.array([k - 1, 1, 1]))


def variance_test(information: Information, beta: Vector, positions: Array, penalty: Vector, dispersion: float) -> Test:
    """Test a term that is penalized throughout, such as a random effect (Wood, 2013, Biometrika 100, 1005).

    The statistic is b' V^-1 b, for the term's Bayesian covariance V. With the other terms' penalties taken as their
    priors, its weights are the eigenvalues of the term's block of F.
    """
    is_other = np.ones(len(beta), bool)
    is_other[positions] = False
    # V^-1 is the Schur complement of the other coefficients in H + S.
    products = information.penalized @ _only(beta, positions)
    explained_by_others = products[is_other] @ information.penalized.solver(is_other)(products[is_other])
    statistic = float(beta[positions] @ products[positions] - explained_by_others) / dispersion

    roots = np.sqrt(penalty[positions])
    if len(positions) <= _MOST_EXACT:
        shrinkage = roots[:, None] * information.inverse_columns(positions)[positions] * roots
        weights = np.maximum(1 - np.linalg.eigvalsh(shrinkage), 0.0)
        return Test((statistic,), weights, np.ones(len(weights)))
    # By Satterthwaite's approximation, one scaled chi-square has the mean and the variance of the sum.
    diagonal = np.maximum(1 - roots**2 * information.inverse.diagonal[positions], TINY)  # of F
    total = diagonal.sum()
    squares = diagonal @ diagonal + information.inverse.off_diagonal_squares(_only(penalty, positions)) + TINY
    return Test((statistic,), np.array([squares / total]), np.array([total**2 / squares]))


def _only(values: Vector, positions: Array) -> Vector:
    kept = np.zeros(len(values))
    kept[positions] = values[positions]
    return kept
