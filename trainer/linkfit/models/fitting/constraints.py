"""The user's bounds, priors and penalty factors, as values per column of the design on the solver's scale."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.design.design import Design
from linkfit.parameters import GLMParams
from linkfit.solvers.penalty import Penalty
from linkfit_scorer.errors import ParameterError
from linkfit_scorer.names import listing, quote, suggestion

_COLUMNS = {"lower_bounds": -math.inf, "upper_bounds": math.inf, "beta_given": math.nan, "rho": math.nan}


def penalty_scales(design: Design, params: GLMParams) -> Vector:
    """What turns beta into the coefficients that are penalized."""
    return np.ones(len(design.names)) if params.standardize else 1 / design.scales


def penalty_weights(design: Design, params: GLMParams, is_strict: bool) -> Vector:
    weights = np.ones(len(design.names))
    weights[0] = 0.0
    for columns, factor in _located(design, params.penalty_factors.items(), "penalty_factors", is_strict):
        weights[columns] = factor
    return weights


def constraints(design: Design, params: GLMParams, is_strict: bool) -> Penalty:
    """If not `is_strict`, as in a fold, a name that has no coefficient is passed over."""
    size = len(design.names)
    if not (params.beta_constraints or params.non_negative or any(smooth.sign for smooth, _ in design.smooths())):
        return Penalty.none(size)
    lower, upper, given, rho = np.full(size, -np.inf), np.full(size, np.inf), np.zeros(size), np.zeros(size)
    for columns, row in _located(
        design, _rows(params.beta_constraints or {"names": []}), "beta_constraints", is_strict
    ):
        lower[columns], upper[columns] = row["lower_bounds"], row["upper_bounds"]
        if not math.isnan(row["beta_given"]):
            given[columns], rho[columns] = row["beta_given"], row["rho"]
    is_linear = np.arange(size) > 0
    for smooth, span in design.smooths():
        is_linear[span] = False
        if smooth.sign:
            lower[span], upper[span] = (
                (np.maximum(lower[span], 0), upper[span])
                if smooth.sign > 0
                else (lower[span], np.minimum(upper[span], 0))
            )
    if params.non_negative:
        lower[is_linear] = np.maximum(lower[is_linear], 0.0)
    if (lower > upper).any():
        raise ParameterError(f"No value is within the bounds of {listing(np.array(design.names)[lower > upper])}.")
    scales, rho = design.scales, rho * penalty_scales(design, params) ** 2
    return replace(Penalty.none(size), lower=lower * scales, upper=upper * scales, given=given * scales, rho=rho)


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
    design: Design, named: Iterable[tuple[str, Any]], parameter: str, is_strict: bool
) -> list[tuple[Array, Any]]:
    """A name is that of a coefficient, or of a column or term with several. The more specific name wins."""
    named = list(named)
    if not named:
        return []
    known = {
        "_".join(effect.columns): np.arange(span.start, span.stop)
        for effect, span in zip(design.effects, design.spans, strict=True)
    }
    known |= {name: np.array([j]) for j, name in enumerate(design.names)}
    for name, _ in named:
        if name not in known and is_strict:
            raise ParameterError(
                f"{parameter} names {quote(name)}, which has no coefficient. {suggestion(name, known)}"
            )
    return sorted(((known[name], value) for name, value in named if name in known), key=lambda pair: -len(pair[0]))
