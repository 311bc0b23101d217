"""Which of a design's columns each linear predictor has a coefficient for, and which of them are shared."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.design.design import Design
from linkfit.engine.coefficient_map import CoefficientMap, Entries


@dataclass(frozen=True, eq=False)
class CoefficientIndex:
    positions: Array  # (columns, predictors): the position in the solver's vector, or -1 for a coefficient held at 0

    @staticmethod
    def of(
        design: Design, predictors: int, share_slopes: bool = False, penalty_identifies: bool = False
    ) -> "CoefficientIndex":
        """A multinomial's first class is 0 throughout, or just in its intercept if a penalty identifies the rest."""
        positions = np.arange(len(design.names) * predictors).reshape(predictors, -1).T.copy()
        if share_slopes:
            positions[1:] = positions[1:, :1]
        elif predictors > 1:
            positions[: 1 if penalty_identifies else None, 0] = -1
        if not design.has_intercept:
            positions[0] = -1
        return CoefficientIndex(_renumbered(positions))

    @cached_property
    def size(self) -> int:
        return int(self.positions.max(initial=-1)) + 1

    @cached_property
    def columns(self) -> Array:
        """The design's column of each coefficient."""
        return self.vector(np.broadcast_to(np.arange(len(self.positions))[:, None], self.positions.shape))

    @property
    def has_ties(self) -> bool:
        """Whether some columns or linear predictors share a coefficient."""
        return bool(np.count_nonzero(self.positions >= 0) > self.size)

    def table(self, vector: Vector, absent: float = 0.0) -> Array:
        """Spread the solver's vector over (columns, predictors)."""
        return np.append(vector, absent)[self.positions]

    def vector(self, table: Array) -> Vector:
        """Gather the solver's vector from (columns, predictors)."""
        vector = np.zeros(self.size + 1, table.dtype)  # The last entry takes whatever has the position -1.
        vector[self.positions] = table
        return vector[:-1]

    def combinations(self, rows: Array, predictor: int = 0) -> Array:
        """From combinations (..., columns) of one predictor's beta to the same combinations of the solver's vector."""
        combinations = np.zeros((*rows.shape[:-1], self.size + 1))
        np.add.at(combinations.T, self.positions[:, predictor], rows.T)  # Levels that are tied share a position.
        return combinations[..., :-1]

    def without(self, columns: Array) -> "CoefficientIndex":
        positions = self.positions.copy()
        positions[columns] = -1
        return CoefficientIndex(_renumbered(positions))

    def tying(self, columns: Array) -> "CoefficientIndex":
        """Return the index in which these columns share their coefficient."""
        positions = self.positions.copy()
        positions[columns] = positions[columns[0]]
        return CoefficientIndex(_renumbered(positions))

    def of_first(self, columns: int) -> "CoefficientIndex":
        """Return the index of a design that ends after so many columns."""
        return CoefficientIndex(_renumbered(self.positions[:columns]))

    def groups(self, span: slice) -> list[Array]:
        """The distinct runs of coefficients over some columns: one per predictor, unless they are shared."""
        runs = (run[run >= 0] for run in self.positions[span].T)
        return list({int(run[0]): run for run in runs if len(run)}.values())

    def coefficient_map(self, design: Design) -> CoefficientMap:
        rows, columns, values = design.entries
        parts = []
        for predictor, positions in enumerate(self.positions[columns].T):
            is_present = positions >= 0
            parts.append(
                (rows[is_present] + predictor * design.layout.width, positions[is_present], values[is_present])
            )
        entries = Entries(*map(np.concatenate, zip(*parts, strict=True)))
        return CoefficientMap.of(design.layout, self.positions.shape[1], entries, self.size)


def _renumbered(positions: Array) -> Array:
    """Close the gaps between the positions that are in use."""
    is_used = np.zeros(positions.max(initial=0) + 2, bool)
    is_used[positions] = True
    return np.where(positions < 0, -1, is_used.cumsum()[positions] - 1)
