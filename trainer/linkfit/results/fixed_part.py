"""A mixed model without its random effects."""

from dataclasses import replace

import numpy as np

from linkfit.parameters import PARAMS
from linkfit.results.record import Record
from linkfit_scorer.errors import ParameterError
from linkfit_scorer.names import quote


def fixed_part(record: Record) -> Record:
    """Return the GLM that has the model's fixed effects. It reads no group, nor a column that is only a random slope.

    It was not fitted as such, so it has no metrics.
    """
    if not record.random:
        return record
    design = record.design
    used = {name for effect in design.effects for name in effect.columns}
    design = replace(
        design,
        columns=tuple(column for column in design.columns if column.name in used),
        derivation=design.derivation.only({*used, design.roles.offset}),
    )
    return replace(
        record,
        algorithm="glm",
        model_id=f"{record.model_id}_fixed",
        given=PARAMS[record.algorithm].of(record.given).as_glm().given(),
        design=design,
        complexity=replace(record.complexity, extra=0),
        metrics={},
        facts={name: value for name, value in record.facts.items() if name == "dispersion"},
        tables={},
        random=(),
        stored_model=None,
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
