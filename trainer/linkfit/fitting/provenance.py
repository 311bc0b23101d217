"""What a record keeps of its terms and its training rows, for the questions that come after the fit."""

from typing import Any

import numpy as np

from linkfit.columns.ranges import ranges_of
from linkfit.columns.summaries import Summaries
from linkfit.data.chunk import as_floats
from linkfit.fitting.portfolio import with_portfolio_tables
from linkfit.fitting.training import Training
from linkfit.results.record import Record, Table


def with_provenance(record: Record, training: Training) -> Record:
    facts: dict[str, Any] = {"rows_given": training.rows.source_count}
    tables = {"data": training.description(), "terms": _written_terms(training)}
    if (matrix := training.specification.sparse_term) and matrix.is_dense:
        tables = _with_matrix_columns(tables, matrix.columns, training.rows.summaries)
    if of_classes := training.rows.summaries.categorical.get(training.roles.y):
        facts["class_weights"] = sorted(of_classes.by_level().values())
    if _is_rate(training):
        facts["response_is_rate"] = True
    if training.left_out:
        facts["rows_checksum"] = training.left_out.checksum
        tables["left_out"] = training.left_out.reasons
    if record.inference:  # They cost a pass, and only marginal means need them.
        names = dict.fromkeys(filter(None, [*record.design.raw_numbers, training.roles.offset]))
        tables["ranges"] = ranges_of(training.rows.chunks, list(names))
    return with_portfolio_tables(record.adding(facts=facts, tables=tables), training)


def _with_matrix_columns(tables: dict[str, Table], names: tuple[str, ...], summaries: Summaries) -> dict[str, Table]:
    count = len(names)
    means, deviations = summaries.sparse_moments()
    data = {"column": names, "type": ["numeric"] * count, "missing": [0] * count, "levels": [None] * count}
    data |= {"mean": means.tolist(), "sd": deviations.tolist()}
    return {
        "data": {heading: [*cells, *data[heading]] for heading, cells in tables["data"].items()},
        "terms": {"term": list(names), "variables": list(zip(names))},
    }


def _is_rate(training: Training) -> bool:
    """Whether counts were divided by their weights, as claims per year are. Otherwise a weight repeats its count."""
    family = training.family
    is_of_counts = family.is_discrete and not training.classes and family.support.highest > 1
    if not is_of_counts or family.has_dispersion or training.roles.weights is None:
        return False
    y = training.roles.y
    return bool(training.rows.chunks.sum(lambda chunk: np.count_nonzero(as_floats(chunk.columns[y]) % 1)))


def _written_terms(training: Training) -> Table:
    """A design knows neither the order in which a term's variables were written, nor that x stands for factor(x)."""
    specification = training.specification
    terms = list(dict.fromkeys(term.variables for term in specification.parametric))
    return {"term": list(map(specification.coding.term_name, terms)), "variables": terms}
