"""An estimate of what a fit costs, in values that are read or held."""

from dataclasses import dataclass

from linkfit.engine.coefficient_map import CoefficientMap
from linkfit.limits import check_memory

_ROW_OVERHEAD = 10  # A row's factors and its loss cost about as much as this many dense columns.
_SMALL = 2e6  # values for which a pass costs no more than the code around it
_MOST_GRAM_VALUES = 3e7  # Beyond this, forming and factoring Gram matrices loses to many cheap passes.
_MOST_GATHERED = 1e8  # values of the model matrix that one process may hold
_NARROW = 500  # coefficients whose Gram matrix is cheap, however few the rows are

_BYTES_PER_GRAM_VALUE = 8 * 12  # Threads, sums and factorizations hold about twelve copies.
_BYTES_PER_GATHERED_VALUE = 48


@dataclass(frozen=True)
class Cost:
    rows: int
    predictors: int  # linear ones
    coefficients: int
    dense_coefficients: int  # those outside the Hessian's leading block
    dense_width: int  # the raw columns that every row has a value in
    has_levels: bool  # or other sparse columns
    gram_values: float  # in the sums of a Gram pass, or in the matrix that is made from them

    @staticmethod
    def of(coefficient_map: CoefficientMap, rows: int) -> "Cost":
        layout = coefficient_map.layout
        predictors = coefficient_map.predictors
        dense_coefficients = coefficient_map.size - len(coefficient_map.leading_positions)
        pairs = predictors * (predictors + 1) / 2
        in_sums = pairs * layout.width * (layout.width - layout.leading_width)
        return Cost(
            rows=rows,
            predictors=predictors,
            coefficients=coefficient_map.size,
            dense_coefficients=dense_coefficients,
            dense_width=layout.dense_width,
            has_levels=layout.sparse_width > 0,
            gram_values=max(in_sums, coefficient_map.size * dense_coefficients),
        )

    @property
    def pass_values(self) -> int:
        return self.rows * (self.dense_width + _ROW_OVERHEAD) * self.predictors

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

    def check_gram(self, what: str, way_out: str) -> None:
        check_memory(
            _BYTES_PER_GRAM_VALUE * self.gram_values, f"{what} for {self.coefficients:,} coefficients", way_out
        )

    def check_gathered_rows(self, what: str, way_out: str) -> None:
        check_memory(_BYTES_PER_GATHERED_VALUE * self.pass_values * self.predictors, what, way_out)
