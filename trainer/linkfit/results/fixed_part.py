"""A mixed model without its random effects."""

from dataclasses import replace

from linkfit.parameters import PARAMS
from linkfit.results.record import Record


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
        given=PARAMS[record.algorithm].of(record.given).as_glm().given(),
        design=design,
        complexity=replace(record.complexity, extra=0),
        metrics={},
        facts={name: value for name, value in record.facts.items() if name == "dispersion"},
        tables={},
        random=(),
        stored_model=None,
    )
