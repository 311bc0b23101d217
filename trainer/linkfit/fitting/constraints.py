"""The user's bounds, priors and penalty factors, as values per column of the design on the solver's scale."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.design.design import Design
from linkfit.design.specification import Specification
from linkfit.design.spellings import plain_spellings
from linkfit.parameters import GLMParams
from linkfit.penalties.base import Penalty
from linkfit.penalties.elastic_net import ElasticNet
from linkfit.penalties.lasso import BoundedLasso, no_penalty
from linkfit.penalties.quadratic import QuadraticPenalty
from linkfit.progress import warn
from linkfit_scorer.errors import ParameterError
from linkfit_scorer.names import listing, quote, suggestion

# The columns of `beta_constraints`, with what an empty cell stands for.
_COLUMNS = {"lower_bounds": -math.inf, "upper_bounds": math.inf, "beta_given": math.nan, "rho": math.nan}


class ColumnPenalties(NamedTuple):
    constraints: Penalty
    elastic_net: ElasticNet


def column_penalties(design: Design, params: GLMParams, specification: Specification) -> ColumnPenalties:
    size = len(design.names)
    penalized_scales = np.ones(size) if params.standardize else 1 / design.scales  # from beta to what is penalized
    constraints = _constraints(design, params, penalized_scales, specification)
    weights = np.ones(size)
    weights[0] = 0.0  # The intercept is not penalized.
    weights[design.fixed_columns :] = 0.0  # Nor are random effects, whose variance is to be their only penalty.
    for columns, weight in _located(design, params.penalty_factors.items(), "penalty_factors", specification):
        weights[columns] = weight
    return ColumnPenalties(constraints, ElasticNet(weights, penalized_scales))


def _constraints(design: Design, params: GLMParams, penalized_scales: Vector, specification: Specification) -> Penalty:
    size = len(design.names)
    if not (params.beta_constraints or params.non_negative or any(one.effect.bound_side for one in design.smooths)):
        return no_penalty(size)
    lower = np.full(size, -np.inf)
    upper = np.full(size, np.inf)
    prior_means = np.zeros(size)
    prior_weights = np.zeros(size)
    rows = _rows(params.beta_constraints or {"names": []})
    for columns, row in _located(design, rows, "beta_constraints", specification):
        lower[columns] = row["lower_bounds"]
        upper[columns] = row["upper_bounds"]
        if not math.isnan(row["beta_given"]):
            prior_means[columns] = row["beta_given"]
            prior_weights[columns] = row["rho"]

    is_slope = np.arange(size) > 0
    for smooth in design.smooths:
        span = smooth.span
        is_slope[span] = False
        if smooth.effect.bound_side > 0:
            lower[span] = np.maximum(lower[span], 0)
        elif smooth.effect.bound_side < 0:
            upper[span] = np.minimum(upper[span], 0)
    if params.non_negative:
        lower[is_slope] = np.maximum(lower[is_slope], 0.0)
    if (lower > upper).any():
        raise ParameterError(f"No value is within the bounds of {listing(np.array(design.names)[lower > upper])}.")

    prior = QuadraticPenalty(np.zeros(size), prior_weights * penalized_scales**2, prior_means * design.scales)
    return Penalty(prior, BoundedLasso(np.zeros(size), lower * design.scales, upper * design.scales))


def _rows(table: dict[str, list[Any]]) -> list[tuple[str, dict[str, float]]]:
    table = {name.strip().replace(" ", "_"): values for name, values in table.items()}
    if "names" not in table or table.keys() - {"names", *_COLUMNS} or len(set(map(len, table.values()))) > 1:
        raise ParameterError(f'beta_constraints needs "names", and any of {listing(_COLUMNS)}, all of one length.')
    rows = []
    for k, name in enumerate(map(str, table["names"])):
        try:
            given = {
                column: float(table[column][k])
                for column in _COLUMNS
                if column in table and table[column][k] is not None
            }
        except (TypeError, ValueError):
            raise ParameterError(f"beta_constraints has a value for {quote(name)} that is not a number.") from None
        row = _COLUMNS | {column: value for column, value in given.items() if not math.isnan(value)}
        has_prior = math.isfinite(row["beta_given"]) and 0 <= row["rho"] < math.inf
        if not has_prior and (not math.isnan(row["beta_given"]) or row["rho"] > 0):
            raise ParameterError(f"beta_constraints needs both beta_given and a rho of at least 0 for {quote(name)}.")
        rows.append((name, row))
    return rows


def _located(
    design: Design, named: Iterable[tuple[str, Any]], parameter: str, specification: Specification
) -> list[tuple[Array, Any]]:
    """A name is that of a coefficient, or of a column or term with several. The more specific name wins."""
    named = list(named)
    if not named:
        return []
    named = [(_in_fold(name, specification), value) for name, value in named]
    columns_by_name = _columns_by_name(design)
    for spelling, name in plain_spellings(name for name, _ in named).items():
        if spelling in columns_by_name:
            columns_by_name.setdefault(name, columns_by_name[spelling])
    for name, _ in named:
        if name in columns_by_name:
            continue
        is_learned = any(derived.learned and derived.name in name for derived in design.derivation.derived)
        if specification.is_fold and is_learned:
            warn(f"{parameter} names {quote(name)}, which this fold lacks, since it has learned other levels.")
        elif not specification.is_fold:  # A fold passes over a level that its rows lack.
            raise ParameterError(
                f"{parameter} names {quote(name)}, which has no coefficient. {suggestion(name, columns_by_name)}"
            )
    located = [(columns_by_name[name], value) for name, value in named if name in columns_by_name]
    return sorted(located, key=lambda pair: len(pair[0]), reverse=True)


def _columns_by_name(design: Design) -> dict[str, Array]:
    derived = design.derivation.by_column
    by_term = defaultdict[str, list[int]](list)
    for effect, span in zip(design.effects, design.spans, strict=True):
        variables = [derived[name].name if name in derived else name for name in effect.columns]
        for name in {"_".join(effect.columns), "_".join(variables)}:
            by_term[name] += range(span.start, span.stop)
    of_coefficients = {name: [j] for j, name in enumerate(design.names)}
    spelled = {spelling: of_coefficients[name] for spelling, name in plain_spellings(design.names).items()}
    return {name: np.array(columns) for name, columns in (by_term | spelled | of_coefficients).items()}


def _in_fold(name: str, specification: Specification) -> str:
    """Return a coefficient's name with each band replaced by the fold's own."""
    for column, bands in specification.bands_of_fold.items():
        named_band = next((band for band in bands if band in name), None)
        if column in name and named_band:
            name = name.replace(named_band, bands[named_band], 1)
    return name
