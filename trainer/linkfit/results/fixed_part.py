"""A model without its random effects."""

from dataclasses import replace

import numpy as np

from linkfit.inference.standard_errors import Inference
from linkfit.parameters import PARAMS
from linkfit.results.record import Record
from linkfit_scorer.errors import ParameterError, UnsupportedError
from linkfit_scorer.names import quote

_OF_THE_DATA = ("data", "terms", "ranges")  # the tables that hold whatever the effects are


def fixed_part(record: Record) -> Record:
    """Return the model of just the fixed effects. It reads no group, nor a column that is only a random slope.

    It was not fitted as such, so it has no metrics.
    """
    if any(part.has_random_effects for part in record.parts):
        raise UnsupportedError("A combined model or a scorecard cannot leave out the random effects of its parts.")
    if not record.has_random_effects:
        return record
    fixed = _of_mixed_model(record) if record.random else _of_additive_model(record)
    design = fixed.design
    used = {name for effect in design.effects for name in effect.columns}
    design = replace(
        design,
        columns=tuple(column for column in design.columns if column.name in used),
        derivation=design.derivation.only({*used, design.roles.offset}),
    )
    facts = {name: value for name, value in record.facts.items() if name in ("dispersion", "held_columns")}
    return replace(
        fixed,
        model_id=f"{record.model_id}_fixed",
        design=design,
        metrics={},
        tables={name: table for name, table in record.tables.items() if name in _OF_THE_DATA} | dict(fixed.tables),
        facts=facts | {"is_fixed_part": True},
        stored_model=None,
    )


def _of_mixed_model(record: Record) -> Record:
    given = PARAMS[record.algorithm].of(record.given).as_glm().given()
    complexity = replace(record.complexity, extra=0)
    return replace(record, algorithm="glm", given=given, complexity=complexity, tables={}, random=())


def _of_additive_model(record: Record) -> Record:
    """The random effects are the last of its columns, and of its smooths."""
    count = record.design.fixed_columns
    design = record.design.without_last(len(record.design.random_smooths))
    inference = record.inference
    if inference:
        kept = np.flatnonzero(record.index.columns < count)
        covariance = inference.fixed_covariance if inference.covariance is None else inference.covariance[kept][:, kept]
        inference = Inference(inference.std_errors[:count], inference.degrees_of_freedom, covariance)
    smooths = record.tables.get("smooths", {})
    curves = {name: values[: len(design.smooths)] for name, values in smooths.items()}
    random_df = sum(smooths.get("edf", [])[len(design.smooths) :])
    return replace(
        record,
        design=design,
        index=record.index.of_first(count),
        beta=record.beta[:count],
        complexity=replace(record.complexity, coefficients=record.complexity.coefficients - random_df),
        inference=inference,
        tables={"smooths": curves} if curves and design.smooths else {},
        path=None,
        folds=[],
    )


def with_or_without_random(record: Record, random: bool) -> Record:
    check_random(random)
    return record if random else fixed_part(record)


def check_random(random: object) -> None:
    """In lme4, NULL means all random effects and a formula picks some, so nothing but a Boolean is guessed at."""
    if not isinstance(random, bool | np.bool_):
        raise ParameterError(
            f"random must be True or False, not {quote(random)}. "
            "To leave out just one group, give its column a level that the model has not seen."
        )
