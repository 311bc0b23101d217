"""Weighted summaries of columns, which add up over chunks."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from linkfit.arrays import Array
from linkfit.columns.roles import Roles, refuse
from linkfit.data.chunk import Chunk, as_floats
from linkfit.engine.cpu.backend import shifted_sums
from linkfit.engine.shard import SparseRows
from linkfit_scorer.errors import DataError
from linkfit_scorer.model.columns import Coded

_LARGEST = 1e150  # Its square is still finite.
_ROUNDING = 1e-13  # of a variance, beside the mean square from which it is found


@dataclass(frozen=True)
class Moments:
    """The weighted mean and spread of the values that are present."""

    count: int = 0
    weight: float = 0.0
    mean: float = 0.0
    squares: float = 0.0  # the weighted sum of squares about the mean

    def __add__(self, other: "Moments") -> "Moments":
        if not (self.count and other.count):
            return self if self.count else other
        weight = self.weight + other.weight
        gap = other.mean - self.mean
        other_share = other.weight / weight
        # The sum of squares between the two parts adds to those within them.
        squares = self.squares + other.squares + gap * gap * self.weight * other_share
        return Moments(self.count + other.count, weight, self.mean + gap * other_share, squares)

    @property
    def sd(self) -> float:
        return math.sqrt(self.squares / self.weight * self.count / (self.count - 1)) if self.count > 1 else 0.0


@dataclass(frozen=True)
class LevelWeights:
    levels: Sequence[str]
    weights: Array
    count: int

    def __add__(self, other: "LevelWeights") -> "LevelWeights":
        if self.levels is other.levels or self.levels == other.levels:
            return LevelWeights(self.levels, self.weights + other.weights, self.count + other.count)
        total = dict(self.by_level())
        for level, weight in other.by_level().items():
            total[level] = total.get(level, 0.0) + weight
        return LevelWeights(list(total), np.array(list(total.values())), self.count + other.count)

    def by_level(self) -> dict[str, float]:
        """Return the weight of each level that some row has."""
        return self._by_level

    @cached_property
    def _by_level(self) -> dict[str, float]:
        return {level: weight for level, weight in zip(self.levels, self.weights.tolist(), strict=True) if weight}


@dataclass(frozen=True)
class Summaries:
    rows: int
    weight: float
    numeric: dict[str, Moments]
    categorical: dict[str, LevelWeights]
    sparse: Array  # (2, sparse columns): the weighted sums of values and of their squares

    def __add__(self, other: "Summaries") -> "Summaries":
        numeric = {name: one + other.numeric[name] for name, one in self.numeric.items()}
        categorical = {name: one + other.categorical[name] for name, one in self.categorical.items()}
        return Summaries(
            self.rows + other.rows, self.weight + other.weight, numeric, categorical, self.sparse + other.sparse
        )

    @property
    def complete(self) -> frozenset[str]:
        """The numeric columns that have no missing value."""
        return frozenset(name for name, moments in self.numeric.items() if moments.count == self.rows)

    def sparse_moments(self) -> tuple[Array, Array]:
        """Return the mean and the standard deviation of each column of the matrix."""
        means, mean_squares = self.sparse / self.weight
        variances = mean_squares - means**2
        variances = np.where(variances > _ROUNDING * mean_squares, variances, 0.0)
        return means, np.sqrt(variances * self.rows / max(self.rows - 1, 1))

    def missing(self, name: str) -> int:
        return self.rows - (self.numeric.get(name) or self.categorical[name]).count


def summarize(chunk: Chunk, names: Iterable[str], roles: Roles, sparse_width: int = 0) -> Summaries:
    given_weights = roles.weights_of(chunk)
    weights = np.ones(chunk.count) if given_weights is None else given_weights
    columns = {name: chunk.columns[name] for name in names if name in chunk.columns}
    numbers = {name: as_floats(cells) for name, cells in columns.items() if not isinstance(cells, Coded)}
    numeric = dict(zip(numbers, moments(list(numbers.values()), weights), strict=True))
    for name, values in numbers.items():
        if not math.isfinite(numeric[name].squares):  # Only a column with a gap or an infinity needs a second look.
            reason = "values must be finite and below 1e150. Correct it or make it missing"
            refuse(chunk, name, abs(values) > _LARGEST, reason)
            is_present = ~np.isnan(values)
            (numeric[name],) = moments([values[is_present]], weights[is_present])
    categorical = {
        name: _level_weights(cells, given_weights) for name, cells in columns.items() if isinstance(cells, Coded)
    }
    return Summaries(
        chunk.count, float(weights.sum()), numeric, categorical, _sparse_sums(chunk, weights, sparse_width)
    )


def moments(columns: list[Array], weights: Array) -> list[Moments]:
    """Each column is shifted by one of its own values first, so that its squares lose no digits to its mean."""
    if not len(weights) or not columns:
        return [Moments()] * len(columns)
    weight = float(weights.sum())
    return [
        Moments(len(weights), weight, shift + total / weight, abs(squares - total * total / weight))
        for shift, total, squares in shifted_sums(columns, weights).tolist()
    ]


def _level_weights(cells: Coded, weights: Array | None) -> LevelWeights:
    codes = cells.codes
    if len(codes) and codes.min() < 0:
        is_present = codes >= 0
        codes = codes[is_present]
        weights = None if weights is None else weights[is_present]
    return LevelWeights(cells.levels, np.bincount(codes, weights, len(cells.levels)).astype(float), len(codes))


def _sparse_sums(chunk: Chunk, weights: Array, width: int) -> Array:
    if not width:
        return np.zeros((2, 0))
    with np.errstate(all="ignore"):
        sums = chunk.sparse.power_sums(weights, width)
    if isinstance(chunk.sparse, SparseRows) and not np.isfinite(sums).all():
        starts, _, values = chunk.sparse
        row = int(np.searchsorted(starts, (abs(values) < _LARGEST).argmin(), side="right")) - 1
        raise DataError(
            f"The sparse matrix is missing or infinite in row {chunk.number_of(row)}, or above 1e150. Correct it."
        )
    return sums
