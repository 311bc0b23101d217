"""What effects need to know of the training rows, beyond each column's own summary."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from linkfit.arrays import Array
from linkfit.columns.inputs import Inputs
from linkfit.columns.roles import Roles
from linkfit.columns.rows import UsableRows
from linkfit.columns.summaries import Moments, moments
from linkfit.data.chunk import Chunk
from linkfit.limits import MAX_TABLE_CELLS
from linkfit.terms.parametric.effects import product
from linkfit_scorer.errors import LimitError
from linkfit_scorer.expressions.tables import row_major_position
from linkfit_scorer.names import listing

Names = tuple[str, ...]
Origins = tuple[float, ...]


@dataclass(frozen=True)
class Survey:
    rows: UsableRows
    inputs: Inputs
    labels: Mapping[str, str] = field(default_factory=dict)  # what coefficients call a column, if not by its name
    cell_weights: Mapping[Names, Array] = field(default_factory=dict)  # of the table of some factors, flattened
    product_moments: Mapping[Names, Moments] = field(default_factory=dict)  # of the product of some numeric columns

    def including(self, tables: Iterable[Names], products: Mapping[Names, Origins]) -> "Survey":
        """Add these tables and products. Those that the summaries do not give take one pass over the rows, together."""
        summaries = self.rows.summaries
        shapes = {factors: self.shape(factors) for factors in tables}
        cell_weights: dict[Names, Array] = {}
        for name, *others in shapes:
            if not others and not summaries.missing(name):
                by_level = summaries.categorical[name].by_level()
                cell_weights[name,] = np.array([by_level[level] for level in self.inputs.levels(name)])
        product_moments: dict[Names, Moments] = {
            names: summaries.numeric[names[0]] for names in products if len(names) == 1
        }

        shapes = {factors: shape for factors, shape in shapes.items() if factors not in cell_weights}
        products = {names: origins for names, origins in products.items() if names not in product_moments}
        if shapes or products:
            sums = self.rows.chunks.sum(partial(_sums, self.inputs, self.rows.roles, shapes, products))
            cell_weights |= {factors: sums[factors] for factors in shapes}
            product_moments |= {names: sums[names] for names in products}
        return replace(self, cell_weights=cell_weights, product_moments=product_moments)

    def label(self, names: Names) -> str:
        return "_".join(self.labels.get(name, name) for name in names)

    def shape(self, factors: Names) -> tuple[int, ...]:
        shape = tuple(len(self.inputs.levels(name)) for name in factors)
        if math.prod(shape) > MAX_TABLE_CELLS:
            raise LimitError(f"The interaction of {listing(factors)} has over the limit of {MAX_TABLE_CELLS:,} cells.")
        return shape


def _sums(
    inputs: Inputs,
    roles: Roles,
    shapes: Mapping[Names, tuple[int, ...]],
    products: Mapping[Names, Origins],
    chunk: Chunk,
) -> dict[Names, Any]:
    encoded = inputs.of(chunk)
    values = {name: encoded[name] for name in {name for names in (*shapes, *products) for name in names}}
    weights = roles.weights_of(chunk)
    sums: dict[Names, Any] = {}
    for factors, shape in shapes.items():
        cells = row_major_position(shape, *(values[name] for name in factors))
        sums[factors] = np.bincount(cells, weights, math.prod(shape)).astype(float)
    for names, origins in products.items():
        row_weights = np.ones(chunk.count) if weights is None else weights
        (sums[names],) = moments([product(values, names, origins)], row_weights)
    return sums
