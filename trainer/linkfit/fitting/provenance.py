"""What a record keeps of its terms and its training rows, for the questions that come after the fit."""

from linkfit.columns.ranges import ranges_of
from linkfit.fitting.training import Training
from linkfit.results.record import Record, Table


def with_provenance(record: Record, training: Training) -> Record:
    facts = {"rows_given": training.rows.source_count}
    tables = {"data": training.description(), "terms": _written_terms(training)}
    if training.left_out:
        facts["rows_checksum"] = training.left_out.checksum
        tables["left_out"] = training.left_out.reasons
    if record.inference:  # They cost a pass, and only marginal means need them.
        tables["ranges"] = ranges_of(training.rows.chunks, record.design.raw_numbers)
    return record.adding(facts=facts, tables=tables)


def _written_terms(training: Training) -> Table:
    """A design knows neither the order in which a term's variables were written, nor that x stands for factor(x)."""
    specification = training.specification
    terms = list(dict.fromkeys(term.variables for term in specification.parametric))
    return {"term": list(map(specification.coding.term_name, terms)), "variables": terms}
