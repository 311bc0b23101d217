"""Which of a design's columns each linear predictor has a coefficient for, and which of them are shared."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.design.design import Design
from linkfit.engine.basis import Basis, Entries


@dataclass(frozen=True, eq=False)
class Slots:
    index: Array  # (columns, predictors): the position in the solver's vector, or -1 for a coefficient held at 0

    @staticmethod
    def of(design: Design, predictors: int, share_slopes: bool = False, is_identified: bool = False) -> "Slots":
        """A multinomial's first class is 0 throughout, or just in its intercept if a penalty identifies the rest."""
        index = np.arange(len(design.names) * predictors).reshape(predictors, -1).T.copy()
        if share_slopes:
            index[1:] = index[1:, :1]
        elif predictors > 1:
            index[: 1 if is_identified else None, 0] = -1
        if not design.has_intercept:
            index[0] = -1
        return Slots(_renumbered(index))

    @cached_property
    def size(self) -> int:
        return int(self.index.max(initial=-1)) + 1

    @cached_property
    def columns(self) -> Array:
        """The design's column of each coefficient."""
        return self.vector(np.broadcast_to(np.arange(len(self.index))[:, None], self.index.shape))

    def table(self, vector: Vector, absent: float = 0.0) -> Array:
        return np.append(vector, absent)[self.index]

    def vector(self, table: Array) -> Vector:
        vector = np.zeros(self.size + 1, table.dtype)
        vector[self.index] = table
        return vector[:-1]

    def without(self, columns: Array) -> "Slots":
        index = self.index.copy()
        index[columns] = -1
        return Slots(_renumbered(index))

    def groups(self, span: slice) -> list[Array]:
        """The distinct runs of coefficients over some columns: one per predictor, unless they are shared."""
        runs = {tuple(run[run >= 0].tolist()) for run in self.index[span].T}
        return [np.array(run) for run in sorted(runs) if run]

    def basis(self, design: Design) -> Basis:
        (rows, columns, values), width = design.entries, design.layout.width
        parts = []
        for k, positions in enumerate(self.index[columns].T):
            present = positions >= 0
            parts.append((rows[present] + k * width, positions[present], values[present]))
        entries = Entries(*map(np.concatenate, zip(*parts, strict=True)))
        return Basis.of(design.layout, self.index.shape[1], entries, self.size)


def _renumbered(index: Array) -> Array:
    is_used = np.zeros(index.max(initial=0) + 2, bool)
    is_used[index] = True
    return np.where(index < 0, -1, is_used.cumsum()[index] - 1)
