"""A design for columns that are nearly, but not quite, combinations of the others.

A cubic in calendar years, or a factor times a timestamp, differs from such a combination only from the seventh digit
on. A Gram matrix squares that difference, and loses it to rounding. So the column is replaced, row by row, with its
residual from a regression on the other columns. The model is the same, and its Gram matrix is well conditioned.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.data.chunk import Chunk
from linkfit.design.design import Design
from linkfit.engine.coefficient_map import Entries
from linkfit.engine.passes import linear_predictors
from linkfit.engine.shard import Layout, Shard
from linkfit_scorer.model.terms import Term


@dataclass(frozen=True, eq=False)
class OrthogonalDesign(Design):
    """With X the original model matrix, the columns `replaced` are X @ combinations."""

    replaced: Array = field(kw_only=True)
    combinations: Array = field(kw_only=True)  # (columns, replaced)

    @staticmethod
    def of(original: Design, replaced: Array, combinations: Array) -> "OrthogonalDesign":
        return OrthogonalDesign(**_fields_of(original), replaced=replaced, combinations=combinations)

    @cached_property
    def original_design(self) -> Design:
        return Design(**_fields_of(self))

    @cached_property
    def shifts(self) -> Array:
        """The original design's beta is beta + shifts @ beta[replaced]."""
        shifts = self.combinations.copy()
        shifts[self.replaced, np.arange(len(self.replaced))] -= 1.0
        return shifts

    def to_original_design(self, beta: Array) -> Array:
        return beta + self.shifts @ beta[self.replaced]

    def from_original_design(self, beta: Array) -> Array:
        on_residuals = np.linalg.solve(self.combinations[self.replaced], beta[self.replaced])
        mixed = beta - self.combinations @ on_residuals
        mixed[self.replaced] = on_residuals
        return mixed

    def original(self, beta: Array) -> Array:
        return self.original_design.original(self.to_original_design(beta))

    def internal(self, coefficients: Array) -> Array:
        return self.from_original_design(self.original_design.internal(coefficients))

    def standardized(self, beta: Array) -> Array:
        return self.original_design.standardized(self.to_original_design(beta))

    def scoring_terms(self, beta: Array) -> tuple[tuple[Term, ...], Vector]:
        return self.original_design.scoring_terms(self.to_original_design(beta))

    def original_gradient(self, gradient: Array) -> Array:
        original = gradient.copy()
        original[self.replaced] = 0.0
        unexplained = gradient[self.replaced] - self.combinations.T @ original
        original[self.replaced] = np.linalg.solve(self.combinations[self.replaced].T, unexplained)
        return original

    def without_last(self, effects: int) -> Design:
        """Those must be smooths, which no residual draws on."""
        columns = self.spans[-effects].start
        return replace(self, effects=self.effects[:-effects], combinations=self.combinations[:columns])

    def combinations_of(self, rows: Array) -> Array:
        combinations = rows.copy()
        combinations[:, self.replaced] = rows @ self.combinations
        return combinations

    def log_jacobian(self, columns: Array) -> float:
        return self.original_design.log_jacobian(columns) - float(
            np.linalg.slogdet(self.combinations[self.replaced])[1]
        )

    def original_variances(self, variances: Array, covariances_with: Callable[[Array], Array]) -> Array:
        """With b the residuals' coefficients and N the shifts, the original beta is beta + N b, and so

        var(beta + N b) = var(beta) + 2 N cov(b, beta) + N var(b) N'
        """
        with_residuals = covariances_with(self.replaced)
        added = self.shifts * (2 * with_residuals + self.shifts @ with_residuals[self.replaced])
        return variances + added.sum(axis=1)

    @cached_property
    def intercept_weights(self) -> Vector:
        weights = self.original_design.intercept_weights.copy()
        weights[self.replaced] = weights @ self.combinations
        return weights

    @cached_property
    def replaced_columns(self) -> dict[int, Vector]:
        return {
            column: self.from_original_design(np.eye(len(self.names), 1, -column))[:, 0]
            for column in self.replaced.tolist()
        }

    @cached_property
    def mean_squares(self) -> Vector:
        mean_squares = self.original_design.mean_squares.copy()
        mean_squares[self.replaced] = 1.0
        return mean_squares

    @cached_property
    def layout(self) -> Layout:
        """The residuals are stored after the original design's stored columns."""
        original = self.original_design.layout
        count = len(self.replaced)
        return Layout(
            sparse_width=original.sparse_width,
            leading_width=original.leading_width,
            bands=[(lowest, powers) for lowest, powers in original.bands.tolist()],
            tensors=original.tensors,
            stored=[*zip(original.centers, original.scales, strict=True), *[(0.0, 1.0)] * count],
            computed=original.computed,
        )

    @cached_property
    def entries(self) -> Entries:
        original = self.original_design.layout
        count = len(self.replaced)
        first = original.sparse_width + 1 + len(original.centers)  # the raw column of the first residual
        is_kept = ~np.isin(self.original_design.entries.columns, self.replaced)
        rows, columns, values = (part[is_kept] for part in self.original_design.entries)
        return Entries(
            np.append(np.where(rows < first, rows, rows + count), first + np.arange(count)),
            np.append(columns, self.replaced),
            np.append(values, np.ones(count)),
        )

    def encode_inputs(self, chunk: Chunk, complete: frozenset[str] = frozenset()) -> Shard:
        shard = self.original_design.encode_inputs(chunk, complete)
        residuals = np.empty((len(self.replaced), chunk.count))
        for block, values in linear_predictors(shard, self.original_design.raw(self.combinations)):
            residuals[:, block.rows] = values[:, 0]
        return replace(shard, layout=self.layout, stored=(*shard.stored, *residuals))


def _fields_of(design: Design) -> dict[str, Any]:
    return {one.name: getattr(design, one.name) for one in fields(Design)}
