"""The effects of numeric columns, of factors, and of the columns of a sparse matrix."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.coefficient_map import Entries
from linkfit.terms.effect import Effect, Storage
from linkfit_scorer.model.columns import Numeric
from linkfit_scorer.model.terms import Product
from linkfit_scorer.model.terms import Term as ScoringTerm

_FAR_FROM_ZERO = 1e3  # standard deviations; such a column stays centred in the model file, to keep its digits


def product(values: Mapping[str, Array], names: tuple[str, ...], origins: tuple[float, ...]) -> Array:
    """Return (x1 - origin1) (x2 - origin2) ..."""
    factors = (values[name] - origin if origin else values[name] for name, origin in zip(names, origins, strict=True))
    return reduce(np.multiply, factors)


@dataclass(frozen=True, eq=False)
class NumericEffect(Effect):
    """A numeric column, or a product of several, each less its origin."""

    columns: tuple[str, ...]
    names: list[str]
    origins: tuple[float, ...]
    center: float
    scale: float

    @property
    def storage(self) -> Storage:
        return "stored"

    @property
    def scales(self) -> Vector:
        return np.array([self.scale])

    @property
    def means(self) -> Vector:
        return np.array([self.center])

    @property
    def centers(self) -> Vector:
        return self.means

    def encode(self, values: Mapping[str, Array]) -> Array:
        return product(values, self.columns, self.origins)

    def scoring_terms(self, beta: Array) -> tuple[list[ScoringTerm], Any]:
        slope = beta[0] / self.scale
        if len(self.columns) == 1 and abs(self.center) > _FAR_FROM_ZERO * self.scale:
            return [Product((), self.columns, (self.origins[0] + self.center,), slope)], 0.0
        return [Product((), self.columns, self.origins, slope)], -slope * self.center


@dataclass(frozen=True, eq=False)
class FactorEffect(Effect):
    """One or more factors, perhaps times numeric columns. Each observed cell of their table is a raw column."""

    factors: tuple[str, ...]
    numerics: tuple[str, ...]
    names: list[str]
    origins: tuple[float, ...]
    scale: float
    shape: tuple[int, ...]
    cells: Array  # flat indices into the table
    shares: Array  # of the weight, by cell
    coding: tuple[Array, Array, Array]  # the contrasts, as the entries of a map from coefficients to cells

    @property
    def columns(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.factors + self.numerics

    @property
    def storage(self) -> Storage:
        return "band" if self.numerics else "factor"

    @property
    def band(self) -> tuple[int, int]:
        """Its one power of the numeric columns is the first."""
        return 1, 1

    @property
    def width(self) -> int:
        return len(self.cells) + 1  # the last is for rows in no observed cell

    @property
    def entries(self) -> Entries:
        return Entries(*self.coding)

    @property
    def is_diagonal(self) -> bool:
        """Whether no row has two of the coefficients."""
        cells, _, signs = self.coding
        return not self.numerics and len(cells) == len(self.names) and bool((signs == 1).all())

    @property
    def scales(self) -> Vector:
        return np.full(len(self.names), self.scale)

    @property
    def mean_squares(self) -> Vector:
        cells, coefficients, _ = self.coding
        return np.bincount(coefficients, self.shares[cells], len(self.names))

    def encode(self, values: Mapping[str, Array]) -> Any:
        return self.beside_numerics(self.codes(values), values)

    def codes(self, values: Mapping[str, Array]) -> Array:
        return self._raw_columns[tuple(values[name] for name in self.factors)]

    def row_at(self, values: Mapping[str, Array]) -> Vector:
        """Return its columns of the model matrix for a single row."""
        cells, coefficients, signs = self.coding
        multiplier = product(values, self.numerics, self.origins) / self.scale if self.numerics else 1.0
        return np.bincount(coefficients, signs * (cells == self.codes(values)), len(self.names)) * multiplier

    def beside_numerics(self, codes: Any, values: Mapping[str, Array]) -> Any:
        return (codes, product(values, self.numerics, self.origins) / self.scale) if self.numerics else codes

    def by_cell(self, by_coefficient: Array) -> Array:
        """Take values through the contrasts, from (coefficients, ...) to (all cells of the table, ...)."""
        cells, coefficients, signs = self.coding
        table = np.zeros((int(np.prod(self.shape)), *by_coefficient.shape[1:]))
        np.add.at(table, self.cells[cells], (signs * by_coefficient[coefficients].T).T)
        return table

    def scoring_terms(self, beta: Array) -> tuple[list[ScoringTerm], Any]:
        table = self.by_cell(beta / self.scale)
        return [Product(self.factors, self.numerics, self.origins, table.reshape(*self.shape, -1))], 0.0

    @cached_property
    def _raw_columns(self) -> Array:
        """The raw column of each cell. Each axis has one more level, for a row that has none."""
        table = np.full([levels + 1 for levels in self.shape], len(self.cells), np.uint32)
        table[np.unravel_index(self.cells, self.shape)] = np.arange(len(self.cells))
        return table


@dataclass(frozen=True, eq=False)
class SparseEffect(Effect):
    """The columns of a sparse matrix. They are scaled but not centred, so that zeros stay zeros."""

    columns: tuple[str, ...]
    names: list[str]
    kept: Array  # the positions among `columns` that have a coefficient
    column_means: Array
    column_scales: Array

    @property
    def storage(self) -> Storage:
        return "sparse"

    @property
    def width(self) -> int:
        return len(self.columns)

    @property
    def entries(self) -> Entries:
        return Entries(self.kept, np.arange(len(self.kept)), 1 / self.column_scales)

    @property
    def scales(self) -> Vector:
        return self.column_scales

    @property
    def means(self) -> Vector:
        return self.column_means

    def encode(self, values: Mapping[str, Array]) -> None:
        """Chunks hold these columns as shards do."""

    def scoring_terms(self, beta: Array) -> tuple[list[ScoringTerm], Any]:
        slopes = beta / self.column_scales[:, None]
        return [Product((), (self.columns[j],), (0.0,), b) for j, b in zip(self.kept, slopes, strict=True)], 0.0

    def input_columns(self) -> list[Numeric]:
        return [Numeric(name, 0.0) for name in self.names]

    def in_a_record(self) -> list[Effect]:
        return [self]


@dataclass(frozen=True, eq=False)
class MatrixEffect(SparseEffect):
    """The columns of a wide dense matrix, during a fit. A record has the usual effect for each of them."""

    fills: Array  # their means, even if they are not centred

    @property
    def centers(self) -> Vector:
        return self.column_means

    @property
    def entries(self) -> Entries:
        """They are centred through the intercept, whose raw column comes next."""
        raw_columns = np.append(self.kept, np.full(len(self.kept), self.width))
        values = np.append(1 / self.column_scales, -self.column_means / self.column_scales)
        return Entries(raw_columns, np.tile(np.arange(len(self.kept)), 2), values)

    def input_columns(self) -> list[Numeric]:
        return list(map(Numeric, self.names, self.fills.tolist()))

    def in_a_record(self) -> list[Effect]:
        moments = zip(self.names, self.column_means.tolist(), self.column_scales.tolist(), strict=True)
        return [NumericEffect((name,), [name], (0.0,), center, scale) for name, center, scale in moments]
