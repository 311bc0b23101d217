"""Fits a model again without its penalty, and with the structure that the penalty found."""

from dataclasses import replace
from functools import partial

import numpy as np

from linkfit.arrays import Array
from linkfit.columns.summaries import summarize
from linkfit.design.coefficient_index import CoefficientIndex
from linkfit.design.design import Design
from linkfit.fitting.glm.record import full_record
from linkfit.fitting.objective import Objective
from linkfit.fitting.optimum.multistart import best_of_starts
from linkfit.fitting.plan import Plan, choose_plan
from linkfit.fitting.prefit import Prefit
from linkfit.fitting.provenance import with_provenance
from linkfit.fitting.structure.chains import named_effects
from linkfit.fitting.submodels import estimable_among
from linkfit.fitting.training import Training
from linkfit.parameters import PARAMS, GLMParams
from linkfit.postestimation.restored import fresh_params, objective_on
from linkfit.results.record import Record
from linkfit.results.sources import OpenRows
from linkfit.solvers.stopping import Fit
from linkfit.terms.kinds import ParametricTerm
from linkfit.terms.parametric.effects import FactorEffect
from linkfit_scorer.errors import DataError, StateError, UnsupportedError
from linkfit_scorer.names import quote

# The parameters of the penalty and of its choice, which the refit has none of.
_OF_PENALTY = (
    "alpha", "lambda_search", "nlambdas", "lambda_min_ratio", "max_active_predictors", "penalty_factors", "fused",
    "grouped", "nfolds", "fold_column", "fold_assignment", "stopping_rounds", "solver", "model_id",
)  # fmt: skip
_TIED = 1e-9  # the gap that a solver may leave between two levels which a constraint holds together


def refit(record: Record, rows: OpenRows) -> Record:
    """What was 0 stays 0, and levels that were merged stay so. A GAM keeps its smoothness."""
    _check(record)
    asked = fresh_params(record)
    chained = _chained_spans(record.design, asked)
    params = asked.changed(**dict.fromkeys(_OF_PENALTY))
    has_large_chain = any(effect.is_diagonal for effect in chained)
    design = replace(record.design, allows_leading_factor=record.design.allows_leading_factor and not has_large_chain)
    _, whole = objective_on(replace(record, design=design), params, rows)
    if whole.design.roles.weights != design.roles.weights:
        raise DataError(f"refit needs the weights, {quote(design.roles.weights)}.")

    index = _tied(_without_zeros(record), record.beta, chained)
    objective, plan, fit = _solved(params, whole.with_index(index))
    beta = objective.index.table(fit.coefficients)

    # Levels that `monotone` now holds together are merged too. Then only its fixed coefficients constrain the model.
    is_fixed = objective.index.table(objective.is_fixed).any(axis=1)
    if not params.changed(monotone=None).is_constrained:
        params = params.changed(monotone=None, fixed=None, compute_p_values=True)
        is_held = is_fixed | (abs(beta).max(axis=1) < _TIED) & ~design.is_smooth & (np.arange(len(beta)) > 0)
        beta[is_held & ~is_fixed] = 0.0
        index = _tied(objective.index.without(np.flatnonzero(is_held)), beta, chained)
        free = replace(Objective.of(params, whole.data), smoothness=whole.smoothness)
        objective, plan, fit = _solved(params, free.holding(index, beta))

    result = full_record(params, Prefit(objective, plan), fit, objective.base_penalty)
    result = with_provenance(result, _described(objective))
    is_held = (objective.index.positions.max(axis=1) < 0) & ~record.is_collinear
    kept = {name: value for name, value in record.given.items() if name not in (*_OF_PENALTY, "monotone")}
    given = kept | {"lambda_": [0.0], "compute_p_values": params.compute_p_values}
    given |= {"monotone": params.monotone} if params.monotone else {}
    facts = {name: record.facts[name] for name in ("formula",) if name in record.facts}
    return replace(
        result,
        algorithm=record.algorithm,
        model_id=f"{record.model_id}_refit",
        given=PARAMS[record.algorithm].of(given).given(),
        actual=record.actual | result.actual | {"lambda_": 0.0, "nfolds": 0},
        conventions=record.conventions,
    ).adding(
        facts=facts | {"is_refit": True, "held_columns": np.flatnonzero(is_held).tolist()},
        tables={name: record.tables[name] for name in ("terms",) if name in record.tables},
    )


def _check(record: Record) -> None:
    if record.design.smooths and "smooths" not in record.tables:
        raise StateError("refit needs a GAM's table of smooths, which only the model that was fitted has.")
    if record.given.get("cluster_column") is not None or record.design.replaced_columns:
        raise UnsupportedError("refit is for a penalized or a monotone fit. This one has its standard errors already.")


def _chained_spans(design: Design, params: GLMParams) -> dict[FactorEffect, slice]:
    effects = named_effects(design, [*params.fused, *params.monotone], "refit", is_fold=True).values()
    return {one: design.spans[design.effects.index(one)] for one in effects if isinstance(one, FactorEffect)}


def _without_zeros(record: Record) -> CoefficientIndex:
    """A smooth stays whole unless all of it is 0."""
    design = record.design
    is_zero = np.count_nonzero(record.beta, axis=1) == 0
    is_zero[0] = False
    for smooth in design.smooths:
        is_zero[smooth.span] = is_zero[smooth.span].all()
    family = record.family
    return CoefficientIndex.of(design, family.predictors, family.has_thresholds).without(np.flatnonzero(is_zero))


def _tied(index: CoefficientIndex, beta: Array, chained: dict[FactorEffect, slice]) -> CoefficientIndex:
    """Give the levels of a fused or monotone term that are equal one coefficient."""
    for span in chained.values():
        remaining = span.start + np.flatnonzero(index.positions[span].max(axis=1) >= 0)
        while len(remaining):
            is_equal = abs(beta[remaining] - beta[remaining[0]]).max(axis=1) < _TIED
            index = index.tying(remaining[is_equal]) if is_equal.sum() > 1 else index
            remaining = remaining[~is_equal]
    return index


def _solved(params: GLMParams, objective: Objective) -> tuple[Objective, Plan, Fit]:
    """A penalized fit may keep every level of a factor. One of them then becomes the reference."""
    plan = choose_plan(params, objective)
    is_free = ~objective.is_fixed
    is_collinear = is_free & ~estimable_among(objective, [is_free])[0]
    if is_collinear.any():
        columns = np.flatnonzero(objective.index.table(is_collinear).any(axis=1))
        objective = objective.with_index(objective.index.without(columns))
    penalty = objective.base_penalty
    fit = best_of_starts(objective, plan, penalty, plan.solve(objective, penalty, objective.start))
    return objective, plan, fit


def _described(objective: Objective) -> Training:
    """Return the training with summaries of the model's columns, which the fit itself did not need."""
    training = objective.data.training
    dense = [name for effect in objective.design.effects if effect.storage != "sparse" for name in effect.columns]
    columns = list(dict.fromkeys(dense))
    of_chunk = partial(summarize, names=[*training.roles.names, *columns], roles=training.roles)
    rows = replace(training.rows, summarize=of_chunk).resampled(training.rows.chunks)
    terms = tuple(ParametricTerm((name,)) for name in columns)
    return replace(training, rows=rows, specification=replace(training.specification, terms=terms))
