"""From a specification and the training rows to a design: each term becomes an effect."""

from collections.abc import Mapping
from typing import Any

from linkfit.columns.inputs import Inputs, input_column, known_level
from linkfit.columns.rows import UsableRows
from linkfit.columns.summaries import Summaries
from linkfit.derived.chunks import Derivations
from linkfit.design.constants import informative
from linkfit.design.design import Design
from linkfit.design.specification import MOST_FREQUENT, Specification
from linkfit.progress import warn
from linkfit.terms.effect import Effect
from linkfit.terms.kinds import ParametricTerm, SmoothTerm
from linkfit.terms.parametric.build import Contrast, factor_effect, numeric_effect, sparse_effect
from linkfit.terms.smooths.build import smooth_effect
from linkfit.terms.survey import Names, Survey
from linkfit_scorer.errors import DataError, ParameterError
from linkfit_scorer.model.cells import level_name
from linkfit_scorer.model.columns import Column, Numeric
from linkfit_scorer.names import listing, quote

_JOINT_TABLE_ROWS = 100_000  # from which fewer lookups per row repay a wider layout


def build_design(
    specification: Specification, rows: UsableRows, classes: tuple[str, ...], derivations: Derivations
) -> Design:
    coding = specification.coding
    terms, names = informative(specification, rows.summaries)
    columns = {name: _input(specification, rows, name) for name in names}
    survey = Survey(rows, Inputs(columns, rows.summaries.complete), coding.labels)

    effects = _parametric_effects(specification, survey, terms)
    if specification.sparse_columns:
        drop_constant = coding.drops_constants and coding.has_intercept
        sparse = sparse_effect(rows.summaries, specification.sparse_columns, coding.is_centred, drop_constant)
        effects.append(sparse)
        columns |= {name: Numeric(name, 0.0) for name in sparse.names}
    for term in specification.smooths:
        if columns.keys() >= set(term.columns):
            effects.append(_smooth_or_line(survey, term, coding.is_centred))
    effects = [effect for effect in effects if effect.names]

    used = {name for effect in effects for name in effect.columns}
    if specification.random:
        used.update(specification.random.columns)
    has_one_predictor = len(classes) <= 2
    scored = {*used, rows.roles.offset, rows.roles.group if specification.random else None}
    return Design(
        roles=rows.roles,
        classes=classes,
        columns=tuple(column for name, column in columns.items() if name in used),
        effects=tuple(effects),
        has_intercept=coding.has_intercept,
        allows_leading_factor=has_one_predictor,
        # Each group, or each pair of classes, would keep a sum for every cell.
        allows_joint_tables=rows.count >= _JOINT_TABLE_ROWS and rows.roles.group is None and has_one_predictor,
        derivation=derivations.of_predictors.only(scored),
        role_derivation=derivations.of_roles,
    )


def _input(specification: Specification, rows: UsableRows, name: str) -> Column:
    missing = specification.missing
    plug = _given_for(name, missing.plugs, rows.summaries, specification.is_fold)
    return input_column(name, rows.summaries, rows.readings[name], missing.are_skipped, plug)


def _parametric_effects(specification: Specification, survey: Survey, terms: list[ParametricTerm]) -> list[Effect]:
    coding = specification.coding
    summaries = survey.rows.summaries
    if numeric := sorted(coding.references.keys() & summaries.numeric.keys()):
        raise ParameterError(f"reference_levels names {quote(numeric[0])}, which is numeric. List it in `categorical`.")
    factors_of = {term: tuple(name for name in term.columns if name in summaries.categorical) for term in terms}
    numerics_of = {term: tuple(name for name in term.columns if name not in summaries.categorical) for term in terms}
    origin_of = {name: moments.mean if coding.centres_products else 0.0 for name, moments in summaries.numeric.items()}
    products = {numerics: tuple(origin_of[name] for name in numerics) for numerics in numerics_of.values() if numerics}
    tables = [factors for factors in factors_of.values() if factors]
    all_factors = [name for factors in tables for name in factors]
    survey = survey.including([*tables, *((name,) for name in all_factors)], products)

    contrasted = _contrasted_factors(terms, factors_of, coding.has_intercept)
    effects: list[Effect] = []
    keeping_all_levels = set(all_factors)
    for term in terms:
        numerics = numerics_of[term]
        origins = products.get(numerics, ()) if len(term.columns) > 1 else (0.0,) * len(numerics)
        if not factors_of[term]:
            effects.append(numeric_effect(survey, term.columns, origins, coding.is_centred))
            continue
        contrasts: dict[str, Contrast] = {
            name: _contrast(specification, survey, name) if (term.variables, name) in contrasted else "all"
            for name in factors_of[term]
        }
        keeping_all_levels -= {name for name, contrast in contrasts.items() if contrast != "all"}
        effects.append(factor_effect(survey, term.columns, contrasts, origins))
    for name in sorted(keeping_all_levels & coding.references.keys()):
        if not specification.is_fold and coding.references[name] != MOST_FREQUENT:
            warn(f'"reference_levels" has no effect on {quote(name)}, since the model needs all of its levels.')
    return effects


def _contrasted_factors(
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


def _contrast(specification: Specification, survey: Survey, name: str) -> Contrast:
    coding = specification.coding
    levels = survey.inputs.levels(name)
    reference = _given_for(name, coding.references, survey.rows.summaries, specification.is_fold)
    if reference is None:
        return 0 if coding.contrasts == "reference" else coding.contrasts
    if reference == MOST_FREQUENT and reference not in levels:
        return int(survey.cell_weights[name,].argmax())
    return levels.index(known_level(reference, name, levels, "reference_levels"))


def _given_for(name: str, by_column: Mapping[str, Any], summaries: Summaries, is_fold: bool) -> Any:
    """Return the user's value for a column. A fold passes over a level that its rows lack."""
    value = by_column.get(name)
    if is_fold and name in summaries.categorical and value not in (None, MOST_FREQUENT):
        return value if level_name(value) in summaries.categorical[name].by_level() else None
    return value


def _smooth_or_line(survey: Survey, term: SmoothTerm, is_centred: bool) -> Effect:
    for name in term.columns:
        if name in survey.rows.summaries.categorical:
            raise DataError(f"Column {quote(name)} is categorical, so it cannot be smoothed. List it in `x` instead.")
    if effect := smooth_effect(survey, term):
        return effect
    warn(f"Column {listing(term.columns)} has too few distinct values for a smooth, so it enters as a straight line.")
    return numeric_effect(survey, term.columns, (0.0,), is_centred)
