"""An estimate of what a fit costs, in values that are read or held.

The constants come from timing the passes. They need only tell a gain of several times from a loss of several times.
"""

import math
from dataclasses import dataclass

from linkfit.engine.loss import ShardedLoss
from linkfit.engine.shard import LOCAL_SPLINES, Shard
from linkfit.limits import check_memory

_ROW_OVERHEAD = 10  # A row's factors and its loss cost about as much as this many dense columns.
_SMALL = 2e6  # values for which a pass costs no more than the code around it
_MOST_GRAM_VALUES = 3e7  # Beyond this, Gram matrices take too much memory.
_MOST_GATHERED = 1e8  # values of the model matrix that one process may hold
_NARROW = 500  # coefficients whose Gram matrix is cheap, however few the rows are

_BYTES_PER_GRAM_VALUE = 8 * 12  # Threads, sums and factorizations hold about twelve copies.
_BYTES_PER_GATHERED_VALUE = 48

# What each of these costs, in values that a pass reads.
_PER_MULTIPLICATION = 1 / 20  # in BLAS
_PER_SCATTERED_SUM = 2.0
_PER_SUM_OF_A_SHARD = 8.0  # which is cleared, filled and added to the others'
_PER_MATRIX_VALUE = 40.0  # of the Hessian, which is copied and scaled several times
_ROWS_PER_COEFFICIENT = 40  # A sample with fewer gives a Hessian that steers badly.

# A sample must keep this many rows, in all and for each dense column. It pays only if it is much smaller.
_FEWEST_SAMPLED = 10_000
_SAMPLED_PER_COLUMN = 150
_SHORTEST_STRIDE = 3
_LONGEST_STRIDE = 16


@dataclass(frozen=True)
class Cost:
    rows: int
    shards: int
    predictors: int  # linear ones
    coefficients: int
    dense_coefficients: int  # those outside the Hessian's leading block
    dense_width: int  # the raw columns that every row has a value in
    has_levels: bool  # or other sparse columns
    lookups: float  # the sparse columns that a row has a value in, apart from those of a matrix
    matrix_entries: float  # the values that a row has in a matrix
    gram_values: float  # in the sums of a Gram pass, or in the matrix that is made from them

    @staticmethod
    def of(loss: ShardedLoss, rows: int, factors: int, has_matrix: bool) -> "Cost":
        coefficient_map = loss.coefficient_map
        layout = coefficient_map.layout
        predictors = coefficient_map.predictors
        dense_coefficients = coefficient_map.size - len(coefficient_map.leading_positions)
        pairs = predictors * (predictors + 1) / 2
        in_sums = pairs * layout.width * (layout.width - layout.leading_width)
        return Cost(
            rows=rows,
            shards=len(loss.shards),
            predictors=predictors,
            coefficients=coefficient_map.size,
            dense_coefficients=dense_coefficients,
            dense_width=layout.dense_width,
            has_levels=layout.sparse_width > 0,
            lookups=factors + int(layout.bands[:, 1].sum()) + LOCAL_SPLINES * len(layout.runs),
            matrix_entries=loss.shards.sum(_matrix_entries) / rows if has_matrix else 0.0,
            gram_values=max(in_sums, coefficient_map.size * dense_coefficients),
        )

    @property
    def pass_values(self) -> float:
        return self.rows * (self.dense_width + self.matrix_entries + _ROW_OVERHEAD) * self.predictors

    @property
    def is_small(self) -> bool:
        return self.pass_values < _SMALL

    @property
    def is_wide(self) -> bool:
        return self.dense_coefficients > max(self.rows, _NARROW)

    @property
    def fits_gram(self) -> bool:
        return self.gram_values <= _MOST_GRAM_VALUES

    @property
    def can_gather_rows(self) -> bool:
        return self.pass_values * self.predictors <= _MOST_GATHERED

    @property
    def sample_stride(self) -> int | None:
        """One row in so many is enough for a start and for early Hessians, if that saves much."""
        stride = self.rows // max(_FEWEST_SAMPLED, _SAMPLED_PER_COLUMN * self.dense_width)
        return min(stride, _LONGEST_STRIDE) if stride >= _SHORTEST_STRIDE and not self.is_small else None

    @property
    def hessian_in_passes(self) -> float:
        """What a Hessian and its factorization cost, in passes for a gradient."""
        pairs = self.predictors * (self.predictors + 1) / 2
        entries = self.lookups + self.matrix_entries
        of_dense = self.dense_width * (2 + self.dense_width * _PER_MULTIPLICATION)
        of_sparse = entries * (entries + self.dense_width) * _PER_SCATTERED_SUM / 2
        stride = 1 if self.has_levels else min(self.sample_stride or 1, self._stride_for_all_coefficients)
        of_rows = self.rows / stride * pairs * (of_dense + of_sparse + _ROW_OVERHEAD)
        of_sums = self.gram_values * (self.shards * _PER_SUM_OF_A_SHARD + _PER_MATRIX_VALUE)
        return (of_rows + of_sums) / self.least_pass_values + self.factorization_in_passes

    @property
    def factorization_in_passes(self) -> float:
        products = self.dense_coefficients**2 * (self.coefficients - 2 / 3 * self.dense_coefficients)
        copies = self.coefficients * self.dense_coefficients * _PER_SUM_OF_A_SHARD
        return (products * _PER_MULTIPLICATION + copies) / self.least_pass_values

    @property
    def least_pass_values(self) -> float:
        """What a pass costs with the code around it."""
        return max(self.pass_values, _SMALL / 4)

    @property
    def _stride_for_all_coefficients(self) -> int:
        return max(1, math.floor(self.rows / (_ROWS_PER_COEFFICIENT * self.coefficients)))

    def check_gram(self, what: str, way_out: str) -> None:
        check_memory(
            _BYTES_PER_GRAM_VALUE * self.gram_values, f"{what} for {self.coefficients:,} coefficients", way_out
        )

    def check_gathered_rows(self, what: str, way_out: str) -> None:
        check_memory(_BYTES_PER_GATHERED_VALUE * self.pass_values * self.predictors, what, way_out)


def _matrix_entries(shard: Shard) -> int:
    return int(shard.sparse.values.size)
