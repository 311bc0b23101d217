"""The effect of te() and ti(). With one margin, it is also that of a cyclic spline, and of a cubic one with `by`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.coefficient_map import Entries
from linkfit.terms.effect import Storage
from linkfit.terms.smooths.effects import CurveEffect
from linkfit.terms.smooths.margins import Margin
from linkfit.terms.smooths.roughness import Roughness
from linkfit_scorer.model.terms import Patches
from linkfit_scorer.model.terms import Term as ScoringTerm


@dataclass(frozen=True, eq=False)
class TensorProduct(CurveEffect):
    """Its raw columns are the products of one B-spline from each margin, with the last margin's varying fastest."""

    margins: tuple[Margin, ...]
    names: list[str]
    transform: Array  # (raw columns, coefficients)
    penalties: Array  # (margins, coefficients): each is diagonal

    @property
    def columns(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(margin.column for margin in self.margins)

    @property
    def storage(self) -> Storage:
        return "tensor"

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(margin.size for margin in self.margins)

    @property
    def width(self) -> int:
        return len(self.transform)

    @property
    def entries(self) -> Entries:
        return Entries.of(self.transform)

    @property
    def roughness(self) -> Roughness:
        return Roughness(self.penalties)

    @property
    def knots_by_covariate(self) -> list[Vector]:
        return [margin.knots for margin in self.margins]

    @property
    def knot_points(self) -> Array:
        return np.array(list(product(*self.knots_by_covariate)))

    @property
    def knots_as_given(self) -> list[Any]:
        by_margin = [knots.tolist() for knots in self.knots_by_covariate]
        return by_margin if len(by_margin) > 1 else by_margin[0]

    def encode(self, values: Mapping[str, Array]) -> tuple[Array, Array]:
        return tensor_rows(self.margins, [margin.locate(values[margin.column]) for margin in self.margins])

    @property
    def is_cyclic(self) -> bool:
        return any(margin.is_cyclic for margin in self.margins)

    def wrapped(self, values: Mapping[str, Array]) -> list[Array]:
        return [margin.axis.wrapped(values[margin.column]) for margin in self.margins]

    def basis(self, values: Mapping[str, Array]) -> Array:
        """Patches for every coefficient would be far larger than the rows' products of B-splines."""
        return spline_products(self.margins, values) @ self.transform

    def scoring_terms(self, beta: Array) -> tuple[list[ScoringTerm], Any]:
        # Each step replaces the first axis of B-splines with that margin's pieces and powers, at the end.
        coefficients = (self.transform @ beta).reshape(*self.shape, -1)
        for margin in self.margins:
            coefficients = np.tensordot(coefficients, margin.pieces, axes=(0, 2))
        predictors, *others = range(coefficients.ndim)
        ordered = coefficients.transpose(*others[::2], *others[1::2], predictors)
        return [Patches(tuple(margin.axis for margin in self.margins), np.ascontiguousarray(ordered))], 0.0


def tensor_rows(margins: Sequence[Margin], located: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
    """From each margin's pieces and positions to the rows' codes and B-splines, as a shard holds them."""
    codes: Any = 0
    values = []
    for margin, (piece, t) in zip(margins, located, strict=True):
        first, splines = margin.local_splines(piece, t)
        codes = codes * margin.size + first
        values.append(splines)
    return codes, np.concatenate(values)


def spline_products(margins: Sequence[Margin], values: Mapping[str, Array]) -> Array:
    """Return the raw columns of a few rows written out, as (rows, columns)."""
    rows = np.arange(len(values[margins[0].column]))
    products = np.ones((len(rows), 1))
    for margin in margins:
        first, local = margin.local_splines(*margin.locate(values[margin.column]))
        splines = np.zeros((len(rows), margin.size))
        splines[rows, first + np.arange(len(local))[:, None]] = local
        products = (products[:, :, None] * splines[:, None]).reshape(len(rows), products.shape[1] * margin.size)
    return products
