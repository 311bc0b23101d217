"""From a specification's random terms and the training rows to the columns of the random effects."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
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
from linkfit.terms.random import (
    NO_LEVEL,
    GroupColumns,
    RandomColumn,
    RandomDesign,
    TermColumns,
    cells_met,
    sorted_distinct,
    source_levels,
)
from linkfit.terms.smooths.random import RandomSmooth
from linkfit.terms.survey import Survey
from linkfit_scorer.errors import DataError, LimitError, ParameterError, UnsupportedError
from linkfit_scorer.names import listing, quote

_MOST_EFFECTS = 30  # for each level of a group


def build_random_design(specification: Specification, rows: UsableRows, design: Design) -> RandomDesign:
    survey = Survey(rows, Inputs(design.inputs), specification.coding.labels)
    groups = [_group_columns(specification, survey, group) for group in specification.groups]
    return random_design_of(groups, survey.inputs, rows)


def random_design_of(groups: Sequence[GroupColumns], inputs: Inputs, rows: UsableRows) -> RandomDesign:
    return RandomDesign(groups, inputs, _cell_keys(groups, rows) if len(groups) > 1 else {})


def random_smooths(specification: Specification, survey: Survey) -> Iterator[tuple[RandomSmooth, RandomTerm]]:
    """Yield a smooth for each random effect, with the term that it comes from."""
    factors = {group: _group_columns(specification, survey, group).factor for group in specification.groups}
    for term in specification.random:
        for written, (column, *others) in _independent_parts(specification, survey, term):
            if others and term.is_smooth_call:
                raise ParameterError(
                    f"In the random effect of {quote(term.group.name)}, {listing(term.columns)} must be numeric. "
                    "Write factor() around an expression that gives levels."
                )
            if others:
                raise UnsupportedError(
                    f"The effects of {written} are correlated, which a GAM does not support. Write "
                    f"{written.replace(' | ', ' || ')}, or fit an HGLM with ns(x, df) in place of each smooth."
                )
            levels = source_levels(column.sources, survey.inputs)
            factor = factors[term.group]
            yield RandomSmooth(term.group.name, factor, column.name, column.sources, levels, column.scale), term


def _group_columns(specification: Specification, survey: Survey, group: Group) -> GroupColumns:
    factor = replace(survey.rows.categorical(group.column), skip_missing=specification.missing.are_skipped)
    if len(factor.levels) < 2:
        raise DataError(
            f"{quote(group.name)} has {'a single group' if factor.levels else 'no value'} in the training rows, so no "
            "variance between its levels can be estimated. Leave its term out."
        )
    with_intercept_first = sorted(specification.random, key=lambda term: not term.has_intercept)
    its_terms = [term for term in with_intercept_first if term.group == group]
    terms = [part for term in its_terms for part in _independent_parts(specification, survey, term)]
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


def _independent_parts(specification: Specification, survey: Survey, term: RandomTerm) -> list[TermColumns]:
    def written(has_intercept: bool, slopes: Iterable[str]) -> str:
        return f"({' + '.join(['1' if has_intercept else '0', *slopes])} | {term.group.name})"

    columns = _term_columns(specification, survey, term)
    if not term.is_correlated:
        slopes_of = {column: [column.name] if column.sources else [] for column in columns}
        return [TermColumns(written(not slopes, slopes), [column]) for column, slopes in slopes_of.items()]
    slopes = (":".join(survey.label((name,)) for name in slope.variables) for slope in term.slopes)
    return [TermColumns(written(term.has_intercept, dict.fromkeys(slopes)), columns)]


def _term_columns(specification: Specification, survey: Survey, term: RandomTerm) -> list[RandomColumn]:
    """Factors are coded as among fixed effects. Columns that were left out as constant are passed over."""
    slopes = [slope for slope in term.slopes if survey.inputs.columns.keys() >= set(slope.columns)]
    is_factor = survey.rows.summaries.categorical.__contains__
    factors_of = {slope: tuple(filter(is_factor, slope.columns)) for slope in slopes}
    survey = survey.including([(name,) for factors in factors_of.values() for name in factors], {})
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
        raise DataError(f"None of the random slopes of {quote(term.group.name)} varies. Leave its term out.")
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
    runs: dict[GroupPair, list[Array]] = defaultdict(list)  # The first holds the keys that are merged.
    for of_chunk in rows.chunks.each(partial(cells_met, groups)):
        for pair, keys in of_chunk.items():
            runs[pair].append(keys)
            merged, *waiting = runs[pair]
            if sum(map(len, waiting)) > len(merged):
                runs[pair] = [sorted_distinct(np.concatenate(runs[pair]))]
    found = {pair: sorted_distinct(np.concatenate(parts)) for pair, parts in runs.items()}
    # Groups that share no row still need a cell to put the rows in.
    return {pair: keys if len(keys) else np.zeros(1, np.int64) for pair, keys in found.items()}
