"""A cheap stand-in for X'WX, in which columns outside a dense block count as uncorrelated once they are centred.

With m the weighted means of those columns, its quadratic form in b = (b_dense, b_other) is

    a' A a  +  sum over the factors of b_f' (D_f - W m_f m_f') b_f  +  sum of d b^2 over the remaining columns

where a is b_dense with m' b_other added to the intercept, D_f holds the weight of each level, and W is all the weight.
For one factor beside the intercept that is exact. It takes one number for each level, however many factors there are.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.linalg.dense import DenseCholesky, reciprocals
from linkfit.linalg.symmetric import Solve

NO_FACTOR = -1
_LEAST_LEFT_OVER = 1e-9  # of the weight, once a factor's levels have explained the intercept


@dataclass(frozen=True, eq=False)
class CentredBlocks:
    """The first column is the intercept, and belongs to the dense block."""

    dense_columns: Array
    dense_block: Array  # A
    diagonal: Vector  # of each column outside the dense block, and 0 within it
    means: Vector  # likewise
    factors: Array  # the number of each column's factor, or NO_FACTOR
    weight: float  # W

    def plus(self, diagonal: Vector) -> "CentredBlocks":
        outside = diagonal.copy()
        outside[self.dense_columns] = 0.0
        dense_block = self.dense_block + np.diag(diagonal[self.dense_columns])
        return replace(self, dense_block=dense_block, diagonal=self.diagonal + outside)

    def within(self, keep: Array) -> "CentredBlocks":
        """Return the matrix with zeros in the rows and columns where the mask is not set."""
        keep_dense = keep[self.dense_columns]
        dense_block = self.dense_block * np.outer(keep_dense, keep_dense)
        return replace(self, dense_block=dense_block, diagonal=self.diagonal * keep, means=self.means * keep)

    def whole_diagonal(self) -> Vector:
        diagonal = self.diagonal.copy()
        diagonal[self.dense_columns] = self.dense_block.diagonal()
        return diagonal

    def solver(self, keep: Array) -> Solve:
        """Solve for the columns in the mask. The others get 0."""
        keep_dense = keep[self.dense_columns] & (self.dense_block.diagonal() > 0)
        dense_columns = self.dense_columns[keep_dense]
        dense_block = self.dense_block.compress(keep_dense, 0).compress(keep_dense, 1)
        cholesky = DenseCholesky(dense_block, dense_block.diagonal())
        inverse_diagonal = reciprocals(self.diagonal * keep)
        means = self.means * keep if keep[0] else np.zeros(len(keep))  # Only a free intercept can centre the others.

        # By Sherman and Morrison, the inverse of D - W m m' is D^-1 + u u' / (1 / W - m'u), with u = D^-1 m.
        spans = self._factor_spans() if keep[0] and self.weight > 0 else []
        u = inverse_diagonal * means
        left_over = [max(1 - self.weight * means[span] @ u[span], _LEAST_LEFT_OVER) / self.weight for span in spans]

        def solve(right: Vector) -> Vector:
            centred = right - means * right[0]
            solution = inverse_diagonal * centred
            for span, denominator in zip(spans, left_over, strict=True):
                solution[span] += u[span] * (u[span] @ centred[span] / denominator)
            shift = means @ solution
            solution[dense_columns] = cholesky.solve(right[dense_columns])
            solution[0] -= shift
            return solution

        return solve

    def _factor_spans(self) -> list[slice]:
        edges = [0, *(np.flatnonzero(np.diff(self.factors)) + 1), len(self.factors)]
        return [slice(a, b) for a, b in pairwise(edges) if self.factors[a] != NO_FACTOR]
