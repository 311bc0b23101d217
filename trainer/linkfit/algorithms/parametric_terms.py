"""The parametric terms that a formula, or x and the lists of interactions, ask for."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from linkfit.algorithms.request import Request
from linkfit.columns.roles import Roles
from linkfit.data.formats.memory import ColumnTable
from linkfit.derived.learning import columns_needed, tied_to
from linkfit.parameters import GLMParams
from linkfit.progress import warn
from linkfit.terms.kinds import ParametricTerm, SparseTerm
from linkfit_scorer.errors import ParameterError
from linkfit_scorer.names import listing


def parametric_terms(params: GLMParams, request: Request, roles: Roles) -> list[ParametricTerm]:
    """As R's a * b does, an interaction brings its main effects with it."""
    listed_pairs = [*combinations(params.interactions, 2), *params.interaction_pairs]
    pairs = [tuple(map(request.find, pair)) for pair in listed_pairs]
    paired = [name for pair in pairs for name in pair]
    if barred := [name for name in paired if name in (roles.y, roles.fold)]:
        raise ParameterError(f"{listing(barred)} cannot be in an interaction, since it is not a predictor.")
    ignored = set(map(request.find, params.ignored_columns))
    if request.formula_terms is None:
        listed = _from_x(params, request, roles, ignored)
    else:
        listed = _from_formula(request, roles, ignored)
    first_spellings: dict[tuple[str, ...], ParametricTerm] = {}
    for columns in [*listed, *((name,) for name in paired), *pairs]:
        first_spellings.setdefault(tuple(sorted(columns)), ParametricTerm(columns))
    return list(first_spellings.values())


def matrix_term(params: GLMParams, request: Request, roles: Roles) -> SparseTerm | None:
    """Return one term for all the columns of a matrix, if they are the predictors and nothing names single ones."""
    source = request.sources.training
    table, *other_tables = source.tables
    if other_tables or not isinstance(table, ColumnTable) or not table.sparse_names or source.row_names:
        return None
    names_columns = params.interactions or params.interaction_pairs or params.ignored_columns or request.definitions
    if names_columns or request.x is not None or request.formula_terms is not None or source.options.columns:
        return None
    if table.columns.keys() != set(roles.names):
        return None
    return SparseTerm(table.sparse_names, is_dense=isinstance(table.matrix, np.ndarray))


def _from_formula(request: Request, roles: Roles, ignored: set[str]) -> list[tuple[str, ...]]:
    """A formula may use the weights or the offset as a term."""
    written = [term for term in request.formula_terms or () if isinstance(term, ParametricTerm)]
    terms = [tuple(map(request.find, term.columns)) for term in written]
    barred = {roles.y, roles.fold, *ignored}
    if left_out := dict.fromkeys(name for term in terms for name in term if name in barred):
        warn(f"Left out of the formula's terms, as the response, the folds or ignored: {listing(left_out)}.")
    return [term for term in terms if barred.isdisjoint(term)]


def _from_x(params: GLMParams, request: Request, roles: Roles, ignored: set[str]) -> list[tuple[str, ...]]:
    """The weights and the offset are no terms here, since scripts give all of a frame's names as x."""
    source = request.sources.training
    in_other_roles = {roles.weights, roles.offset, roles.fold}
    for column in (params.weights_column, params.offset_column, params.exposure_column):
        in_other_roles.update([] if column is None else [request.find(column)])
    if request.x is None:
        # A column from which the response or another role is derived is no predictor either.
        behind_roles = columns_needed(request.definitions, replace(roles, cluster=None).names)
        of_response = tied_to(request.definitions, [roles.y], request.given_columns)
        passed_over = {source.row_names, roles.cluster, *behind_roles, *of_response}
        names = [name for name in (*source.names, *request.given_columns) if name not in passed_over]
    else:
        names = list(dict.fromkeys(map(request.find, request.x)))
        if left_out := [name for name in names if name in in_other_roles - ignored]:
            warn(
                f"Left out of x, as the weights, the offset or the folds: {listing(left_out)}. "
                "A formula can use the weights or the offset as a term too."
            )
    barred = {roles.y, *in_other_roles, *ignored}
    return [(name,) for name in names if name not in barred]
