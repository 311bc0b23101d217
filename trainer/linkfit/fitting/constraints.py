"""The user's bounds, priors and penalty factors, as values per column of the design on the solver's scale."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.design.coefficient_index import CoefficientIndex
from linkfit.design.design import Design
from linkfit.design.specification import Specification
from linkfit.fitting.structure.names import located
from linkfit.fitting.structure.rows import coefficient_rows, constraints_of, structure_rows
from linkfit.parameters import GLMParams
from linkfit.penalties.base import Penalty
from linkfit.penalties.elastic_net import ElasticNet
from linkfit.penalties.group_lasso import NO_GROUP
from linkfit.penalties.lasso import BoundedLasso, no_penalty
from linkfit.penalties.linear import LinearConstraints
from linkfit.penalties.quadratic import QuadraticPenalty
from linkfit.terms.parametric.steps import SteppedFactor
from linkfit_scorer.errors import ParameterError, UnsupportedError
from linkfit_scorer.names import listing, quote

# The columns of `beta_constraints`, with what an empty cell stands for.
_COLUMNS = {"lower_bounds": -math.inf, "upper_bounds": math.inf, "beta_given": math.nan, "rho": math.nan}


class ColumnPenalties(NamedTuple):
    constraints: Penalty  # the bounds and priors
    elastic_net: ElasticNet
    rows: LinearConstraints | None = None  # of the structure

    def constraints_on(self, index: CoefficientIndex) -> Penalty:
        """Return the bounds, the priors and the structure, for the solver's vector."""
        penalty = self.constraints.take(index.columns)
        if self.rows is None:
            return penalty
        lower, upper, linear = replace(self.rows, matrix=index.combinations(self.rows.matrix)).as_bounds()
        bounds = penalty.coordinatewise
        lower = np.maximum(bounds.lower, lower)
        upper = np.maximum(np.minimum(bounds.upper, upper), lower)  # Rounding may have crossed two that agree.
        return Penalty(penalty.quadratic, BoundedLasso(bounds.l1, lower, upper), linear if len(linear) else None)


def column_penalties(design: Design, params: GLMParams, specification: Specification) -> ColumnPenalties:
    size = len(design.names)
    penalized_scales = np.ones(size) if params.standardize else 1 / design.scales  # from beta to what is penalized
    constraints = _constraints(design, params, penalized_scales, specification)
    weights = np.ones(size)
    weights[0] = 0.0  # The intercept is not penalized.
    weights[design.fixed_columns :] = 0.0  # Nor are random effects, whose variance is to be their only penalty.
    for columns, weight in located(design, params.penalty_factors.items(), "penalty_factors", specification):
        weights[columns] = weight
    elastic_net = ElasticNet(weights, penalized_scales, _groups(design) if params.grouped else None)
    if not (params.fused or params.monotone or params.fixed or params.linear_constraints):
        return ColumnPenalties(constraints, elastic_net)
    constraints, rows = _with_structure(design, params, specification, constraints)
    return ColumnPenalties(constraints, elastic_net, rows)


def _groups(design: Design) -> Array:
    """Each term is a group, except a fused one, whose steps must be free to vanish one at a time."""
    groups = np.full(len(design.names), NO_GROUP)
    for number, columns in enumerate(design.columns_by_variables.values()):
        groups[columns] = number
    for number, smooth in enumerate(design.curves, start=len(design.columns_by_variables)):
        groups[smooth.span] = number
    for effect, span in zip(design.effects, design.spans, strict=True):
        if isinstance(effect, SteppedFactor):
            groups[span] = NO_GROUP
    return groups


def _with_structure(
    design: Design, params: GLMParams, specification: Specification, penalty: Penalty
) -> tuple[Penalty, LinearConstraints]:
    """Return the structure's rows, and refuse any that cannot all hold. The bounds join them, to be checked too."""
    rows = structure_rows(design, params, specification)
    bounds = penalty.coordinatewise
    for column in np.flatnonzero(np.isfinite(bounds.lower) | np.isfinite(bounds.upper)):
        is_smooth = design.is_smooth[column]
        in_its_units = coefficient_rows(design, np.array([column])) * design.scales[column]
        name = "the bounds of a smooth" if is_smooth else f"the bounds of {design.names[column]}"
        rows += constraints_of(in_its_units, bounds.lower[column], bounds.upper[column], name)
    for effect, span in zip(design.effects, design.spans, strict=True):
        if isinstance(effect, SteppedFactor) and penalty.quadratic.prior_weights[span].any():
            raise UnsupportedError(f"beta_given does not work for the fused or monotone {quote(effect.factors[0])}.")
    if not design.has_intercept:
        rows.matrix[:, 0] = 0.0
    if conflict := rows.conflict():
        raise ParameterError(f"These constraints cannot all hold: {listing(conflict)}. Change or leave out one.")
    return replace(penalty, nonsmooth=no_penalty(len(design.names)).nonsmooth), rows


def _constraints(design: Design, params: GLMParams, penalized_scales: Vector, specification: Specification) -> Penalty:
    size = len(design.names)
    if not (params.beta_constraints or params.non_negative or any(one.effect.bound_side for one in design.smooths)):
        return no_penalty(size)
    lower = np.full(size, -np.inf)
    upper = np.full(size, np.inf)
    prior_means = np.zeros(size)
    prior_weights = np.zeros(size)
    rows = _rows(params.beta_constraints or {"names": []})
    for columns, row in located(design, rows, "beta_constraints", specification):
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
