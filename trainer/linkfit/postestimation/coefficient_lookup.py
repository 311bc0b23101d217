"""Finds the rows of the table of coefficients that a term or a name stands for."""

from collections.abc import Mapping, Sequence

import numpy as np

from linkfit.arrays import Array
from linkfit.design.spellings import plain_spellings
from linkfit.postestimation.terms import ModelTerm, terms_of
from linkfit.results import tables
from linkfit.results.record import Record
from linkfit_scorer.errors import ParameterError
from linkfit_scorer.names import quote, spaced_alike, suggestion


def rows_named(record: Record, name: str) -> list[int]:
    """Return the rows of the table of coefficients that a parametric term, or a single coefficient, stands for."""
    labels = tables.coefficient_labels(record)
    terms = {term.name: term for term in terms_of(record) if term.smooth is None}
    if term := _find_term(str(name), terms):
        return rows_of_terms(record, [term]).tolist()
    label = name if name in labels else plain_spellings(labels).get(name)
    if label is None:
        choices = dict.fromkeys([*terms, *labels])
        raise ParameterError(
            f"There is no parametric term or coefficient {quote(name)}. {suggestion(str(name), choices)}"
        )
    return [labels.index(label)]


def _find_term(name: str, terms: Mapping[str, ModelTerm]) -> ModelTerm | None:
    """It may be spelled with other spaces, in another order, or as x for factor(x)."""
    if spelled := name if name in terms else spaced_alike(name, terms):
        return terms[spelled]
    variables = {part.strip() for part in name.split(":")}
    return next((term for term in terms.values() if set(term.variables) == variables), None)


def rows_of_terms(record: Record, terms: Sequence[ModelTerm]) -> Array:
    """Return the rows of the table of coefficients that hold these terms' estimates."""
    columns, _ = tables.coefficient_places(record)
    is_in_terms = np.isin(columns, [column for term in terms for column in term.columns])
    return np.flatnonzero(is_in_terms & tables.is_estimated(record))
