"""Gives each group of the random terms the column that holds its levels.

Where it can, that is the group's own column, read as a factor. The model then needs no newer scorer. A derived column
stands in for a combination such as a:b, for a column that has another use too, and for one with a plugged value.
"""

from dataclasses import replace

from linkfit.algorithms.request import Request
from linkfit.derived.learning import read_as_values
from linkfit.derived.syntax import Constant, Expression, call_of, column
from linkfit.design.specification import Specification
from linkfit.terms.kinds import Group, RandomTerm
from linkfit_scorer.model.cells import level_name
from linkfit_scorer.names import distinct


def with_group_columns(specification: Specification, request: Request) -> Specification:
    definitions = dict(specification.definitions)
    # A plug would also take the place of an unseen level, which must add nothing.
    needs_own_column = {
        *specification.columns,
        *specification.roles.names,
        *specification.missing.plugs,
        *read_as_values(definitions.values()),
    }
    placed: dict[Group, Group] = {}
    for group in specification.groups:
        if len(group.factors) == 1 and group.factors[0] not in needs_own_column:
            placed[group] = replace(group, column=group.factors[0])
            continue
        wanted = group.name if len(group.factors) > 1 else f"factor({group.name})"
        (name,) = distinct([wanted], taken=[*request.sources.training.names, *definitions])
        definitions[name] = _levels_of(group, specification)
        placed[group] = replace(group, column=name)
    terms = [
        replace(term, group=placed[term.group]) if isinstance(term, RandomTerm) else term
        for term in specification.terms
    ]
    return replace(specification, terms=tuple(terms), definitions=definitions)


def _levels_of(group: Group, specification: Specification) -> Expression:
    factors = [_plugged(name, specification) for name in group.factors]
    return call_of("combinations", *factors) if len(factors) > 1 else call_of("factor", *factors)


def _plugged(name: str, specification: Specification) -> Expression:
    if name not in specification.missing.plugs:
        return column(name)
    level = level_name(specification.missing.plugs[name])
    factor = call_of("factor", column(name))
    return call_of("ifelse", call_of("is.na", factor), Constant(level, text=repr(level)), factor)
