"""The effect of a smooth with `by`: a copy of it for each level of a factor, or its product with a number."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.coefficient_map import Entries
from linkfit.engine.shard import LOCAL_SPLINES
from linkfit.terms.effect import Storage
from linkfit.terms.smooths.effects import CurveEffect, SingleBasis, Smooth
from linkfit.terms.smooths.roughness import Roughness
from linkfit.terms.smooths.tensor_product import TensorProduct
from linkfit_scorer.model.terms import Term as ScoringTerm
from linkfit_scorer.model.terms import Varying


@dataclass(frozen=True, eq=False)
class VaryingCurve(CurveEffect):
    """A row of a tensor product only moves to its level's columns. Any other curve is computed block by block."""

    curve: TensorProduct | SingleBasis
    by: str
    label: str  # what names call `by`
    levels: tuple[str, ...] = ()  # if `by` is a factor
    unit: float = 1.0  # of a number, which is its root mean square

    @property
    def columns(self) -> tuple[str, ...]:  # type: ignore[override]
        return (*self.curve.columns, self.by)

    @property
    def covariates(self) -> tuple[str, ...]:
        return self.curve.columns

    @property
    def name(self) -> str:
        return f"{self.curve.name}:{self.label}"

    @cached_property
    def names(self) -> list[str]:  # type: ignore[override]
        prefixes = [f"{self.name}.{level}" for level in self.levels] or [self.name]
        return [prefix + name.removeprefix(self.curve.name) for prefix in prefixes for name in self.curve.names]

    def smooths(self, span: slice) -> list[Smooth]:
        if not self.levels:
            return super().smooths(span)
        size = len(self.curve.names)
        starts = zip(self.levels, range(span.start, span.stop, size), strict=True)
        return [Smooth(f"{self.name}.{level}", self, slice(start, start + size), level) for level, start in starts]

    @property
    def roughness(self) -> Roughness:
        """It is that of the curve in the user's units, whatever the unit of `by`."""
        roughness = self.curve.roughness
        return roughness._replace(eigenvalues=roughness.eigenvalues / self.unit**2)

    @property
    def bound_side(self) -> int:
        return self.curve.bound_side

    @property
    def scales(self) -> Vector:
        return np.full(self._copies * len(self.curve.names), self.unit)

    @property
    def mean_squares(self) -> Vector:
        return np.tile(self.curve.mean_squares, self._copies) / self._copies

    @property
    def knots_by_covariate(self) -> list[Vector]:
        return self.curve.knots_by_covariate

    @property
    def knot_points(self) -> Array:
        return self.curve.knot_points

    @property
    def knots_as_given(self) -> list[Any]:
        return self.curve.knots_as_given

    @property
    def is_cyclic(self) -> bool:
        return self.curve.is_cyclic

    def wrapped(self, values: Mapping[str, Array]) -> list[Array]:
        return self.curve.wrapped(values)

    def basis(self, values: Mapping[str, Array]) -> Array:
        """It is that of each level's curve, or of the curve that the number multiplies."""
        return self.curve.basis(values) / self.unit

    def scoring_terms(self, beta: Array) -> tuple[list[ScoringTerm], Any]:
        terms: list[ScoringTerm] = []
        for level, coefficients in enumerate(np.split(beta / self.unit, self._copies)):
            curve: Any = self.curve.scoring_terms(coefficients)[0][0]
            terms.append(Varying(curve, self.by, np.eye(1, len(self.levels), level)[0] if self.levels else None))
        return terms, 0.0

    @property
    def storage(self) -> Storage:
        return "tensor" if isinstance(self.curve, TensorProduct) else "computed"

    @property
    def shape(self) -> tuple[int, ...]:
        assert isinstance(self.curve, TensorProduct)
        return self.curve.shape

    @property
    def width(self) -> int:
        return self._copies * (self.curve.width if self.storage == "tensor" else len(self.curve.names))

    @property
    def entries(self) -> Entries:
        if self.storage == "computed":
            return super().entries
        rows, columns, values = self.curve.entries
        copies = np.arange(self._copies)[:, None]
        all_rows = rows + copies * self.curve.width
        all_columns = columns + copies * len(self.curve.names)
        return Entries(all_rows.ravel(), all_columns.ravel(), np.tile(values, self._copies))

    def encode(self, values: Mapping[str, Array]) -> Any:
        by = values[self.by]
        if isinstance(self.curve, SingleBasis):
            return np.vstack([self.curve.dense_inputs(values), by])
        codes, splines = self.curve.encode(values)
        if not self.levels:
            splines[:LOCAL_SPLINES] *= by / self.unit
            return codes, splines
        has_no_level = by == len(self.levels)
        splines[:LOCAL_SPLINES, has_no_level] = 0.0
        return codes + np.where(has_no_level, 0, by) * self.curve.width, splines

    def compute(self, inputs: Array) -> Array:
        assert isinstance(self.curve, SingleBasis)
        columns = self.curve.dense_columns(inputs[:-1])
        by = inputs[-1]
        if not self.levels:
            return columns * (by / self.unit)
        return np.concatenate([columns * (by == level) for level in range(len(self.levels))])

    @property
    def _copies(self) -> int:
        return len(self.levels) or 1
