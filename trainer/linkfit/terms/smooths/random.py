"""A random effect as a smooth: a coefficient for each level, with the identity as their penalty.

Coefficients that are independent and normal have that penalty, and their variance is the dispersion over its weight.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.terms.effect import Storage
from linkfit.terms.random import RandomColumn, Sources, random_product
from linkfit.terms.smooths.effects import SmoothEffect
from linkfit.terms.smooths.roughness import Roughness
from linkfit_scorer.model.columns import Categorical
from linkfit_scorer.model.terms import Term as ScoringTerm


@dataclass(frozen=True, eq=False)
class RandomSmooth(SmoothEffect):
    group: str  # as the user wrote it
    factor: Categorical  # the column of its levels
    effect_name: str  # of the intercept or the slope that varies
    sources: Sources  # what a slope multiplies
    source_levels: tuple[int, ...]  # the number of levels of each factor among them
    unit: float  # of a slope's column, which is its root mean square

    @property
    def columns(self) -> tuple[str, ...]:  # type: ignore[override]
        return (self.factor.name, *(name for name, _ in self.sources))

    @property
    def name(self) -> str:
        return f"{self.effect_name}|{self.group}" if self.sources else self.group

    @cached_property
    def names(self) -> list[str]:  # type: ignore[override]
        return [f"{self.name}_re_{level}" for level in self.factor.levels]

    @property
    def roughness(self) -> Roughness:
        return Roughness(self.scales[None] ** -2.0)

    @property
    def scales(self) -> Vector:
        return np.full(len(self.names), self.unit)

    @property
    def mean_squares(self) -> Vector:
        return np.full(len(self.names), 1 / len(self.names))

    @property
    def storage(self) -> Storage:
        return "band" if self.sources else "factor"

    @property
    def band(self) -> tuple[int, int]:
        """Its one power of the slope's column is the first."""
        return 1, 1

    @property
    def width(self) -> int:
        return len(self.names) + 1  # The last is for rows with no level.

    def encode(self, values: Mapping[str, Array]) -> Any:
        codes = values[self.factor.name].astype(np.uint32)
        slope = RandomColumn(self.effect_name, self.sources, scale=self.unit)
        return (codes, slope.values(values)) if self.sources else codes

    def scoring_terms(self, beta: Array) -> tuple[list[ScoringTerm], Any]:
        return [random_product(self.factor.name, self.sources, self.source_levels, beta / self.unit)], 0.0
