"""A design for columns that are nearly, but not quite, combinations of the others.

A cubic in calendar years, or a factor times a timestamp, differs from such a combination only from the seventh digit
on. A Gram matrix squares that difference, and loses it to rounding. So the column is replaced, row by row, with its
remainder: what the other columns leave of it. The model is the same, and its Gram matrix is well conditioned.
"""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.data.chunk import Chunk
from linkfit.design.design import Design
from linkfit.engine.basis import Entries
from linkfit.engine.passes import linear_predictors
from linkfit.engine.shard import Layout, Shard
from linkfit_scorer.model.terms import Term


@dataclass(frozen=True, eq=False)
class OrthogonalDesign(Design):
    """With X the plain model matrix, the columns `replaced` are X @ remainders."""

    replaced: Array = field(kw_only=True)
    remainders: Array = field(kw_only=True)  # (columns, replaced)

    @staticmethod
    def of(plain: Design, replaced: Array, remainders: Array) -> "OrthogonalDesign":
        return OrthogonalDesign(**_fields_of(plain), replaced=replaced, remainders=remainders)

    @cached_property
    def plain(self) -> Design:
        return Design(**_fields_of(self))

    @cached_property
    def shifts(self) -> Array:
        """The plain design's theta is theta + shifts @ theta[replaced]."""
        shifts = self.remainders.copy()
        shifts[self.replaced, np.arange(len(self.replaced))] -= 1.0
        return shifts

    def to_plain(self, theta: Array) -> Array:
        return theta + self.shifts @ theta[self.replaced]

    def from_plain(self, theta: Array) -> Array:
        on_remainders = np.linalg.solve(self.remainders[self.replaced], theta[self.replaced])
        own = theta - self.remainders @ on_remainders
        own[self.replaced] = on_remainders
        return own

    def original(self, theta: Array) -> Array:
        return self.plain.original(self.to_plain(theta))

    def internal(self, coefficients: Array) -> Array:
        return self.from_plain(self.plain.internal(coefficients))

    def standardized(self, theta: Array) -> Array:
        return self.plain.standardized(self.to_plain(theta))

    def terms(self, theta: Array) -> tuple[tuple[Term, ...], Vector]:
        return self.plain.terms(self.to_plain(theta))

    def plain_gradient(self, gradient: Array) -> Array:
        plain = gradient.copy()
        plain[self.replaced] = 0.0
        unexplained = gradient[self.replaced] - self.remainders.T @ plain
        plain[self.replaced] = np.linalg.solve(self.remainders[self.replaced].T, unexplained)
        return plain

    def log_jacobian(self, columns: Array) -> float:
        return self.plain.log_jacobian(columns) - float(np.linalg.slogdet(self.remainders[self.replaced])[1])

    @cached_property
    def mean_squares(self) -> Vector:
        mean_squares = self.plain.mean_squares.copy()
        mean_squares[self.replaced] = 1.0
        return mean_squares

    @cached_property
    def layout(self) -> Layout:
        """The remainders are stored after the plain design's stored columns."""
        plain = self.plain.layout
        count = len(self.replaced)
        return Layout(
            sparse_width=plain.sparse_width,
            pivot_width=plain.pivot_width,
            bands=[(lowest, powers) for lowest, powers in plain.bands.tolist()],
            centers=[*plain.centers, *[0.0] * count],
            scales=[*plain.scales, *[1.0] * count],
            computed=plain.computed,
        )

    @cached_property
    def entries(self) -> Entries:
        plain = self.plain.layout
        count = len(self.replaced)
        first = plain.sparse_width + 1 + len(plain.centers)  # the raw column of the first remainder
        is_kept = ~np.isin(self.plain.entries.columns, self.replaced)
        rows, columns, values = (part[is_kept] for part in self.plain.entries)
        return Entries(
            np.append(np.where(rows < first, rows, rows + count), first + np.arange(count)),
            np.append(columns, self.replaced),
            np.append(values, np.ones(count)),
        )

    def predictors(self, chunk: Chunk, complete: frozenset[str] = frozenset()) -> Shard:
        shard = self.plain.predictors(chunk, complete)
        remainders = np.empty((len(self.replaced), chunk.count))
        for block, values in linear_predictors(shard, self.plain.raw(self.remainders)):
            remainders[:, block.rows] = values[:, 0]
        return replace(shard, layout=self.layout, stored=(*shard.stored, *remainders))


def _fields_of(design: Design) -> dict[str, Any]:
    return {one.name: getattr(design, one.name) for one in fields(Design)}
