"""From a specification's random terms and the training rows to the columns of the random effects."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from linkfit.arrays import Array
from linkfit.columns.inputs import Inputs
from linkfit.columns.rows import UsableRows
from linkfit.design.contrasts import contrast_of, contrasted_factors
from linkfit.design.design import Design
from linkfit.design.specification import Specification
from linkfit.linalg.grouped import GroupPair
from linkfit.terms.effect import INTERCEPT
from linkfit.terms.kinds import Group, ParametricTerm, RandomTerm
from linkfit.terms.random import NO_LEVEL, GroupColumns, RandomColumn, RandomDesign, cells_met, sorted_distinct
from linkfit.terms.survey import Survey
from linkfit_scorer.errors import DataError, LimitError, ParameterError
from linkfit_scorer.names import quote

_MOST_EFFECTS = 30  # for each level of a group


def build_random_design(specification: Specification, rows: UsableRows, design: Design) -> RandomDesign:
    survey = Survey(rows, Inputs(design.inputs), specification.coding.labels)
    groups = [_group_columns(specification, survey, group) for group in specification.groups]
    return RandomDesign(groups, survey.inputs, _cell_keys(groups, rows) if len(groups) > 1 else {})


def _group_columns(specification: Specification, survey: Survey, group: Group) -> GroupColumns:
    factor = replace(survey.rows.categorical(group.column), skip_missing=specification.missing.are_skipped)
    if len(factor.levels) < 2:
        count = "a single group" if factor.levels else "no value in any training row"
        raise DataError(f"{quote(group.name)} has {count}, so no variance between groups can be estimated.")
    terms: list[list[RandomColumn]] = []
    for term in sorted(specification.random, key=lambda term: not term.has_intercept):
        if term.group == group:
            columns = _term_columns(specification, survey, term)
            terms += [columns] if term.is_correlated else [[column] for column in columns]
    result = GroupColumns(group.name, factor, terms)

    sources = [frozenset(column.sources) for column in result.columns]
    if repeated := [column for k, column in enumerate(result.columns) if sources[k] in sources[:k]]:
        raise ParameterError(
            f"{quote(group.name)} has the random effect {quote(repeated[0].name)} in two terms, whose variances cannot "
            f"be told apart. Keep it in one. A term without an intercept is written (0 + x | {group.name})."
        )
    if len(sources) > _MOST_EFFECTS:
        raise LimitError(
            f"Each level of {quote(group.name)} has {len(sources)} random effects, but the limit is {_MOST_EFFECTS}. "
            "Make a factor of many levels a group of its own, as in (1 | group:factor)."
        )
    return result


def _term_columns(specification: Specification, survey: Survey, term: RandomTerm) -> list[RandomColumn]:
    """Factors are coded as among fixed effects. Columns that were left out as constant are passed over."""
    slopes = [slope for slope in term.slopes if survey.inputs.columns.keys() >= set(slope.columns)]
    is_factor = survey.rows.summaries.categorical.__contains__
    factors_of = {slope: tuple(filter(is_factor, slope.columns)) for slope in slopes}
    contrasted = contrasted_factors(slopes, factors_of, term.has_intercept)
    columns = [RandomColumn(INTERCEPT)] if term.has_intercept else []
    for slope in slopes:
        kept_levels = {}
        for name in factors_of[slope]:
            reference = contrast_of(specification, survey, name) if (slope.variables, name) in contrasted else None
            kept_levels[name] = [k for k in range(len(survey.inputs.levels(name))) if k != reference]
        # Only an intercept that is correlated with the slope can absorb a shift.
        may_be_centred = term.has_intercept and term.is_correlated and not kept_levels
        columns += _slope_columns(survey, slope, kept_levels, may_be_centred)
    if not columns:
        raise DataError(f"None of the random slopes of {quote(term.group.name)} varies, so there is no random effect.")
    return columns


def _slope_columns(
    survey: Survey, slope: ParametricTerm, kept_levels: dict[str, list[int]], is_centred: bool
) -> Iterator[RandomColumn]:
    numerics = tuple(name for name in slope.columns if name not in kept_levels)
    center = 0.0
    scale = 1.0
    if numerics:
        moments = survey.including([], {numerics: (0.0,) * len(numerics)}).product_moments[numerics]
        center = moments.mean if is_centred else 0.0
        scale = math.hypot(moments.sd, moments.mean - center) or 1.0
    for combination in product(*kept_levels.values()):
        levels = dict(zip(kept_levels, combination, strict=True))
        level_names = "_".join(survey.inputs.levels(name)[level] for name, level in levels.items())
        name = survey.label(slope.columns) + (f".{level_names}" if levels else "")
        yield RandomColumn(name, tuple((one, levels.get(one, NO_LEVEL)) for one in slope.columns), center, scale)


def _cell_keys(groups: Sequence[GroupColumns], rows: UsableRows) -> dict[GroupPair, Array]:
    """Each chunk's keys wait until they outnumber those merged so far. That bounds both the sorting and the memory."""
    runs: dict[GroupPair, list[Array]] = {}
    for by_pair in rows.chunks.each(partial(cells_met, groups)):
        for pair, keys in by_pair.items():
            merged, *waiting = runs[pair] = [*runs.get(pair, []), keys]
            if sum(map(len, waiting)) > len(merged):
                runs[pair] = [sorted_distinct(np.concatenate(runs[pair]))]
    return {pair: sorted_distinct(np.concatenate(parts)) for pair, parts in runs.items()}
