"""Which factors of a term lose a level to the rest of the model, and which level that is."""

from collections.abc import Mapping
from typing import Any

from linkfit.columns.inputs import known_level
from linkfit.columns.summaries import Summaries
from linkfit.design.specification import MOST_FREQUENT, Specification
from linkfit.terms.kinds import ParametricTerm
from linkfit.terms.parametric.build import Contrast
from linkfit.terms.survey import Names, Survey
from linkfit_scorer.model.cells import level_name


def contrasted_factors(
    terms: list[ParametricTerm], factors_of: Mapping[ParametricTerm, Names], has_intercept: bool
) -> set[tuple[Names, str]]:
    """Return the factors that lose a level, each with the variables of its term. The rule is R's.

    A factor loses one if the rest of its term is empty, is a term too, or lies within an earlier term. Without an
    intercept, the first term that has a factor keeps all its levels.
    """
    written = {term.variables: factors_of[term] for term in terms}
    as_sets = list(map(frozenset, written))
    present = {frozenset(), *as_sets}
    spanning = None if has_intercept else next((variables for variables in written if written[variables]), None)
    contrasted = set()
    for position, (variables, factors) in enumerate(written.items()):
        for name in () if variables == spanning else factors:
            rest = as_sets[position] - {name}
            if rest in present or any(rest <= earlier for earlier in as_sets[:position]):
                contrasted.add((variables, name))
    return contrasted


def contrast_of(specification: Specification, survey: Survey, name: str) -> Contrast:
    coding = specification.coding
    levels = survey.inputs.levels(name)
    reference = given_for(name, coding.references, survey.rows.summaries, specification.is_fold)
    if reference is None:
        return 0 if coding.contrasts == "reference" else coding.contrasts
    if reference == MOST_FREQUENT and reference not in levels:
        return int(survey.cell_weights[name,].argmax())
    return levels.index(known_level(reference, name, levels, "reference_levels"))


def given_for(name: str, by_column: Mapping[str, Any], summaries: Summaries, is_fold: bool) -> Any:
    """Return the user's value for a column. A fold passes over a level that its rows lack."""
    value = by_column.get(name)
    if is_fold and name in summaries.categorical and value not in (None, MOST_FREQUENT):
        return value if level_name(value) in summaries.categorical[name].by_level() else None
    return value
