"""Leaves out the columns that are empty or constant in the training rows, and the terms that then add nothing."""

import numpy as np

from linkfit.columns.summaries import Summaries
from linkfit.design.specification import Specification
from linkfit.progress import warn
from linkfit.terms.kinds import ParametricTerm
from linkfit_scorer.names import listing


def informative(specification: Specification, summaries: Summaries) -> tuple[list[ParametricTerm], list[str]]:
    """Return the parametric terms that can add to the model, and the columns that it still reads."""
    columns = specification.columns
    empty = [name for name in columns if summaries.missing(name) == summaries.rows]
    with_values = [name for name in columns if summaries.missing(name) < summaries.rows]
    constant = [name for name in with_values if _is_droppable_constant(name, specification, summaries)]
    if not (empty or constant):
        return specification.parametric, list(columns)

    terms = [term for term in specification.parametric if set(term.columns).isdisjoint(empty)]
    terms = _without_repeats(terms, constant, summaries, specification.coding.has_intercept)
    needed = {name for term in terms for name in term.columns}
    for random in specification.random:
        if not random.has_intercept:  # A constant can stand in for that intercept too.
            needed.update(random.columns)
    constant = [name for name in constant if name not in needed]
    if empty:
        warn(f"Left out, because no training row has a value: {listing(empty)}.")
    if constant:
        warn(f"Left out, because all training rows have the same value: {listing(constant)}.")
    dropped = {*empty, *constant}
    return terms, [name for name in columns if name not in dropped]


def _is_droppable_constant(name: str, specification: Specification, summaries: Summaries) -> bool:
    if name in specification.missing.plugs and summaries.missing(name):  # The plug may be a second value.
        return False
    if any(name == term.by for term in specification.smooths):  # Its smooth is no constant.
        return False
    if not (specification.coding.drops_constants or any(name in term.covariates for term in specification.smooths)):
        return False
    if name in summaries.numeric:
        return summaries.numeric[name].sd == 0
    return np.count_nonzero(summaries.categorical[name].weights) == 1


def _without_repeats(
    terms: list[ParametricTerm], constant: list[str], summaries: Summaries, has_intercept: bool
) -> list[ParametricTerm]:
    """A constant times the rest of a term only repeats that rest. So a column of ones may be the intercept."""
    zeros = {name for name in constant if name in summaries.numeric and not summaries.numeric[name].mean}
    present = {frozenset(term.columns) for term in terms if set(term.columns).isdisjoint(constant)}
    if has_intercept:
        present.add(frozenset())
    kept = []
    for term in terms:
        varying = frozenset(term.columns).difference(constant)
        has_no_constant = varying == set(term.columns)
        is_new = varying not in present and zeros.isdisjoint(term.columns)
        if has_no_constant or is_new:
            kept.append(term)
            present.add(varying)
    return kept
