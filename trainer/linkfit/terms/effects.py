"""An effect is a group of coefficients with one meaning: how it fills a shard, and the terms it becomes.

Solvers work on beta = coefficient * scale, so that all columns are of like size whatever the user's units.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from typing import Any, Literal

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.coefficient_map import Entries
from linkfit_scorer.model.terms import Product, Term

Storage = Literal["factor", "band", "sparse", "stored", "computed"]  # in the order of the raw columns

_FAR_FROM_ZERO = 1e3  # standard deviations; such a column stays centred in the model file, to keep its digits


class Effect(ABC):
    columns: tuple[str, ...]
    names: list[str]  # of the coefficients

    @property
    @abstractmethod
    def storage(self) -> Storage: ...

    @property
    def width(self) -> int:
        """The number of raw columns."""
        return len(self.names)

    @property
    def entries(self) -> Entries:
        """The map from beta to the raw columns' coefficients."""
        return _identity(self.width)

    @property
    def scales(self) -> Vector:
        return np.ones(len(self.names))

    @property
    def means(self) -> Vector:
        """What standardizing subtracts."""
        return np.zeros(len(self.names))

    @property
    def centers(self) -> Vector:
        """What the engine subtracts."""
        return np.zeros(len(self.names))

    @property
    def mean_squares(self) -> Vector:
        """Roughly, of beta's columns. First-order solvers scale their steps by it."""
        return np.ones(len(self.names))

    @abstractmethod
    def encode(self, values: Mapping[str, Array]) -> Any:
        """Codes, codes and positions, a column, or a matrix of inputs, according to `storage`."""

    @abstractmethod
    def terms(self, beta: Array) -> tuple[list[Term], Any]:
        """From beta (coefficients, predictors): the scorer's terms, and what they leave for the intercept."""


@lru_cache(maxsize=8)
def _identity(size: int) -> Entries:
    return Entries(np.arange(size), np.arange(size), np.ones(size))


def product(values: Mapping[str, Array], names: tuple[str, ...], origins: tuple[float, ...]) -> Array:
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

    def terms(self, beta: Array) -> tuple[list[Term], Any]:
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
    coding: tuple[Array, Array, Array]  # entries, from coefficients to cells

    @property
    def columns(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.factors + self.numerics

    @property
    def storage(self) -> Storage:
        return "band" if self.numerics else "factor"

    @property
    def band(self) -> tuple[int, int]:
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
        return not self.numerics and len(self.coding[0]) == len(self.names) and bool((self.coding[2] == 1).all())

    @property
    def scales(self) -> Vector:
        return np.full(len(self.names), self.scale)

    @property
    def mean_squares(self) -> Vector:
        return np.bincount(self.coding[1], self.shares[self.coding[0]], len(self.names))

    def encode(self, values: Mapping[str, Array]) -> Any:
        return self.beside_numerics(self.codes(values), values)

    def codes(self, values: Mapping[str, Array]) -> Array:
        return self._raw_columns[tuple(values[name] for name in self.factors)]

    def beside_numerics(self, codes: Any, values: Mapping[str, Array]) -> Any:
        return (codes, product(values, self.numerics, self.origins) / self.scale) if self.numerics else codes

    def terms(self, beta: Array) -> tuple[list[Term], Any]:
        cells, coefficients, signs = self.coding
        table = np.zeros((int(np.prod(self.shape)), beta.shape[1]))
        np.add.at(table, self.cells[cells], signs[:, None] * beta[coefficients] / self.scale)
        return [Product(self.factors, self.numerics, self.origins, table.reshape(*self.shape, -1))], 0.0

    @cached_property
    def _raw_columns(self) -> Array:
        """By levels, with one more along each axis for "no level"."""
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

    def terms(self, beta: Array) -> tuple[list[Term], Any]:
        slopes = beta / self.column_scales[:, None]
        return [Product((), (self.columns[j],), (0.0,), b) for j, b in zip(self.kept, slopes, strict=True)], 0.0
