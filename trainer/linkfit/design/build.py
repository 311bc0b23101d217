"""From a specification and the training rows to a design: each term becomes an effect."""

from linkfit.columns.inputs import Inputs, input_column
from linkfit.columns.rows import UsableRows
from linkfit.derived.chunks import Derivations
from linkfit.design.constants import informative
from linkfit.design.contrasts import contrast_of, contrasted_factors, given_for
from linkfit.design.design import Design
from linkfit.design.random import random_smooths
from linkfit.design.specification import MOST_FREQUENT, Specification
from linkfit.progress import warn
from linkfit.terms.effect import Effect
from linkfit.terms.kinds import CurveTerm, ParametricTerm, RandomTerm
from linkfit.terms.parametric.build import Contrast, factor_effect, numeric_effect, sparse_effect
from linkfit.terms.smooths.build import smooth_effects
from linkfit.terms.survey import Survey
from linkfit_scorer.errors import DataError, ParameterError
from linkfit_scorer.model.columns import Column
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
    if specification.sparse_term:
        drop_constant = coding.drops_constants and coding.has_intercept
        effects.append(sparse_effect(rows.summaries, specification.sparse_term, coding.is_centred, drop_constant))
    curve_terms = [term for term in specification.smooths if columns.keys() >= set(term.columns)]
    for term in specification.smooths:
        if term not in curve_terms and len(term.columns) > 1:
            warn(f"The whole smooth of {listing(term.columns)} is left out. Write one of just the columns that vary.")
    term_of = _curves_or_lines(survey, curve_terms, coding.is_centred)
    if specification.random_as_smooths:
        for random, random_term in random_smooths(specification, survey):
            term_of[random] = random_term
            columns = columns | {random.factor.name: random.factor}
    effects += term_of
    effects = [effect for effect in effects if effect.names]

    used = {name for effect in effects if effect.storage != "sparse" for name in effect.columns}
    used.update(name for term in specification.random for name in term.columns)
    has_one_predictor = len(classes) <= 2
    has_groups = specification.is_mixed or rows.roles.cluster is not None
    scored = {*used, rows.roles.offset, *specification.group_columns}
    return Design(
        roles=rows.roles,
        classes=classes,
        columns=tuple(column for name, column in columns.items() if name in used),
        effects=tuple(effects),
        has_intercept=coding.has_intercept,
        allows_leading_factor=has_one_predictor,
        # Each group, or each pair of classes, would keep a sum for every cell.
        allows_joint_tables=rows.count >= _JOINT_TABLE_ROWS and not has_groups and has_one_predictor,
        derivation=derivations.of_predictors.only(scored),
        role_derivation=derivations.of_roles,
        term_of=term_of,
    )


def _input(specification: Specification, rows: UsableRows, name: str) -> Column:
    missing = specification.missing
    plug = given_for(name, missing.plugs, rows.summaries, specification.is_fold)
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

    contrasted = contrasted_factors(terms, factors_of, coding.has_intercept)
    effects: list[Effect] = []
    keeping_all_levels = set(all_factors)
    for term in terms:
        numerics = numerics_of[term]
        origins = products.get(numerics, ()) if len(term.columns) > 1 else (0.0,) * len(numerics)
        if not factors_of[term]:
            effects.append(numeric_effect(survey, term.columns, origins, coding.is_centred))
            continue
        contrasts: dict[str, Contrast] = {
            name: contrast_of(specification, survey, name) if (term.variables, name) in contrasted else "all"
            for name in factors_of[term]
        }
        keeping_all_levels -= {name for name, contrast in contrasts.items() if contrast != "all"}
        effects.append(factor_effect(survey, term.columns, contrasts, origins))
    for name in sorted(keeping_all_levels & coding.references.keys()):
        if not specification.is_fold and coding.references[name] != MOST_FREQUENT:
            warn(f'"reference_levels" has no effect on {quote(name)}, since the model needs all of its levels.')
    return effects


def _curves_or_lines(survey: Survey, terms: list[CurveTerm], is_centred: bool) -> dict[Effect, CurveTerm | RandomTerm]:
    if factors := [name for term in terms for name in term.covariates if name in survey.rows.summaries.categorical]:
        raise DataError(
            f"Column {quote(factors[0])} is categorical, so it cannot be smoothed. Make it a term of its own, "
            'the `by` of a smooth, or a random effect with bs="re".'
        )
    effects: dict[Effect, CurveTerm | RandomTerm] = {}
    for term, curve in smooth_effects(survey, terms).items():
        if curve is None:
            name = listing(term.columns)
            warn(f"Column {name} has too few distinct values for a smooth, so it enters as a straight line.")
        effects[curve or numeric_effect(survey, term.columns, (0.0,), is_centred)] = term
    return effects
