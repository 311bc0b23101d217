"""Hands chunks of rows to the production scorer, so that the trainer has no second way to predict."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from linkfit.arrays import Array
from linkfit.data.chunk import Chunk
from linkfit_scorer.model.model import Model, Rows, Scores
from linkfit_scorer.model.responses import Ordinal
from linkfit_scorer.model.terms import Product


@dataclass(frozen=True, eq=False)
class ChunkScorer:
    """The model, for chunks that may hold some of its linear terms' columns as a sparse matrix."""

    model: Model
    sparse_names: tuple[str, ...] = ()
    offset: bool = True
    reject_unseen: bool = False

    def rows(self, chunk: Chunk) -> Rows:
        options = {"offset": self.offset, "reject_unseen": self.reject_unseen}
        return self._dense.encode(chunk.columns, count=chunk.count, first_row=chunk.first_row, **options)

    def eta(self, chunk: Chunk, rows: Rows | None = None) -> Array:
        eta = self._dense.linear_predictor(rows or self.rows(chunk))
        if self.sparse_names:
            eta += chunk.sparse.times(self._slopes).T
        return eta

    def __call__(self, chunk: Chunk) -> Scores:
        rows = self.rows(chunk)
        return self.scores(rows, self.eta(chunk, rows))

    def scores(self, rows: Rows, eta: Array) -> Scores:
        predict, probabilities = self.model.respond(eta)
        return Scores(predict, self.model.response.classes, probabilities, missing=rows.missing, unseen=rows.unseen)

    def training_eta(self, chunk: Chunk, rows: Rows | None = None) -> Array:
        """Return eta as families take it, which for an ordinal model is one for each threshold."""
        response = self.model.response
        eta = self.eta(chunk, rows)
        return eta + np.array(response.thresholds)[:, None] if isinstance(response, Ordinal) else eta

    @cached_property
    def _dense(self) -> Model:
        """The model without the sparse columns."""
        sparse = set(self.sparse_names)
        if not sparse:
            return self.model
        columns = tuple(column for column in self.model.columns if column.name not in sparse)
        # A sparse column is only ever in a term of its own.
        terms = tuple(term for term in self.model.terms if term.columns[0] not in sparse)
        return replace(self.model, columns=columns, terms=terms)

    @cached_property
    def _slopes(self) -> Array:
        """The sparse columns' slopes, as (columns, predictors)."""
        position = {name: j for j, name in enumerate(self.sparse_names)}
        slopes = np.zeros((len(position), len(self.model.intercept)))
        for term in self.model.terms:
            if isinstance(term, Product) and term.columns[0] in position:
                slopes[position[term.columns[0]]] = term.table
        return slopes
