"""Builds the effects of numeric columns, factors and their products."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product as combinations
from typing import Any, Literal

import numpy as np

from linkfit.arrays import Array
from linkfit.columns.inputs import Inputs
from linkfit.columns.roles import Roles
from linkfit.columns.summaries import Summaries, moments
from linkfit.data.chunk import Chunk
from linkfit.engine.coefficient_map import Entries
from linkfit.engine.executors.base import Shards
from linkfit.limits import MAX_TABLE_CELLS
from linkfit.terms.effects import FactorEffect, NumericEffect, SparseEffect, product
from linkfit_scorer.errors import LimitError
from linkfit_scorer.names import listing

Contrast = int | Literal["all", "sum"]  # the reference level, no reference, or sum-to-zero


@dataclass(frozen=True)
class Survey:
    """The usable rows, and what is known of them so far."""

    chunks: Shards[Chunk]
    roles: Roles
    summaries: Summaries
    inputs: Inputs
    surveys: Mapping[tuple[str, ...], Any] = field(default_factory=dict)  # by the columns of a product or a table

    def surveyed(
        self, tables: Iterable[tuple[str, ...]], products: Mapping[tuple[str, ...], tuple[float, ...]]
    ) -> "Survey":
        """With the weights of these tables' cells, and the moments of these products, from at most one pass."""
        known: dict[tuple[str, ...], Any] = {}
        shapes = {factors: self.shape(factors) for factors in tables}
        for name, *more in list(shapes):
            if not more and not self.summaries.missing(name):
                weights = self.summaries.categorical[name].by_level()
                known[name,] = np.array([weights[level] for level in self.inputs.levels(name)])
        known |= {names: self.summaries.numeric[names[0]] for names in products if len(names) == 1}
        shapes = {factors: shape for factors, shape in shapes.items() if factors not in known}
        products = {names: origins for names, origins in products.items() if names not in known}
        found = (
            self.chunks.sum(partial(_survey, self.inputs, self.roles, shapes, products)) if shapes or products else {}
        )
        return replace(self, surveys=known | found)

    def shape(self, factors: tuple[str, ...]) -> tuple[int, ...]:
        shape = tuple(len(self.inputs.levels(name)) for name in factors)
        if math.prod(shape) > MAX_TABLE_CELLS:
            raise LimitError(f"The interaction of {listing(factors)} has over the limit of {MAX_TABLE_CELLS:,} cells.")
        return shape


def _survey(
    inputs: Inputs, roles: Roles, shapes: Mapping[Any, Any], products: Mapping[Any, Any], chunk: Chunk
) -> dict[Any, Any]:
    lazy, weights = inputs.of(chunk), roles.weights_of(chunk)
    values = {name: lazy[name] for name in {name for names in (*shapes, *products) for name in names}}
    found: dict[Any, Any] = {}
    for factors, shape in shapes.items():
        cells = values[factors[0]]
        for name, size in zip(factors[1:], shape[1:], strict=True):
            cells = cells * size + values[name]
        found[factors] = np.bincount(cells, weights, math.prod(shape)).astype(float)
    for names, origins in products.items():
        found[names] = moments([product(values, names, origins)], np.ones(chunk.count) if weights is None else weights)[
            0
        ]
    return found


def monomial(rows: Survey, names: tuple[str, ...], origins: tuple[float, ...], is_centred: bool) -> NumericEffect:
    spread = rows.surveys[names] if len(names) > 1 else rows.summaries.numeric[names[0]]
    scale = spread.sd or abs(spread.mean) or 1.0  # A constant column has no spread, so its size stands in.
    return NumericEffect(names, ["_".join(names)], origins, spread.mean if is_centred else 0.0, scale)


def cells(
    rows: Survey, term: tuple[str, ...], contrasts: Mapping[str, Contrast], origins: tuple[float, ...]
) -> FactorEffect:
    """`contrasts` has an entry for each factor of the term, and `origins` one for each of its other columns."""
    factors, numerics = tuple(contrasts), tuple(name for name in term if name not in contrasts)
    levels = [rows.inputs.levels(name) for name in factors]
    shape, weights = rows.shape(factors), rows.surveys[factors]
    observed = np.flatnonzero(weights)
    coding, used = _coding(observed, shape, list(contrasts.values()))
    if len(factors) == 1:
        labels = [levels[0][level] for level in used.tolist()]
    else:
        labels = [
            "_".join(map(tuple.__getitem__, levels, cell)) for cell in zip(*np.unravel_index(used, shape), strict=True)
        ]
    scale = (rows.surveys[numerics].sd or 1.0) if numerics else 1.0
    prefix = "_".join(term)
    names = [f"{prefix}.{label}" for label in labels]
    return FactorEffect(
        factors, numerics, names, origins, scale, shape, observed, weights[observed] / weights.sum(), (*coding,)
    )


def _coding(observed: Array, shape: tuple[int, ...], contrasts: list[Contrast]) -> tuple[Entries, Array]:
    """The map from coefficients to observed cells, and the cell that names each coefficient."""
    indices = np.unravel_index(observed, shape)
    if "sum" not in contrasts:
        is_reference = [index == level for index, level in zip(indices, contrasts, strict=True) if level != "all"]
        own = np.flatnonzero(~np.any([np.zeros(len(observed), bool), *is_reference], axis=0))
        return Entries(own, np.arange(len(own)), np.ones(len(own))), observed[own]
    entries = []
    for row, cell in enumerate(zip(*indices, strict=True)):
        choices = [
            [(other, -1.0) for other in range(size - 1)] if contrast == "sum" and level == size - 1 else [(level, 1.0)]
            for level, size, contrast in zip(cell, shape, contrasts, strict=True)
        ]
        for choice in combinations(*choices):
            levels, signs = zip(*choice, strict=True)
            entries.append((row, np.ravel_multi_index(levels, shape), math.prod(signs)))
    table = np.array(entries, np.int64).reshape(-1, 3)
    used, columns = np.unique(table[:, 1], return_inverse=True)
    return Entries(table[:, 0], columns, table[:, 2].astype(float)), used


def sparse_columns(summaries: Summaries, names: tuple[str, ...], is_centred: bool, drop_constant: bool) -> SparseEffect:
    means, squares = summaries.sparse / summaries.weight
    variances = np.where(squares - means**2 > 1e-13 * squares, squares - means**2, 0.0)
    kept = np.flatnonzero(variances) if drop_constant else np.arange(len(names))
    scales = np.sqrt(variances * summaries.rows / max(summaries.rows - 1, 1))[kept]
    return SparseEffect(names, [names[j] for j in kept], kept, means[kept] * is_centred, np.where(scales, scales, 1.0))
