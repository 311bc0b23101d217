"""Fits a model again without its penalty, and with the structure that the penalty found."""

from dataclasses import replace
from functools import partial
from itertools import compress
from typing import NamedTuple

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
from linkfit.fitting.structure.stepping import TIED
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
from linkfit_scorer.model.columns import Categorical
from linkfit_scorer.model.terms import Product
from linkfit_scorer.names import listing, quote

# The parameters of the penalty and of its choice, which the refit has none of.
_OF_PENALTY = (
    "alpha", "lambda_search", "nlambdas", "lambda_min_ratio", "max_active_predictors", "penalty_factors", "fused",
    "grouped", "nfolds", "fold_column", "fold_assignment", "stopping_rounds", "solver", "model_id",
)  # fmt: skip


class _Solved(NamedTuple):
    params: GLMParams
    objective: Objective
    plan: Plan
    fit: Fit


def refit(record: Record, rows: OpenRows) -> Record:
    """What was 0 stays 0, and levels that were merged stay so. A GAM keeps its smoothness."""
    _check(record)
    asked = fresh_params(record)
    chained = _chained_spans(record.design, asked)
    params = asked.changed(**dict.fromkeys(_OF_PENALTY))
    # A factor can lead the Hessian only if each of its levels has a coefficient of its own.
    can_lead = record.design.allows_leading_factor and not any(effect.is_diagonal for effect in chained)
    design = replace(record.design, allows_leading_factor=can_lead)
    _, whole = objective_on(replace(record, design=design), params, rows)
    if whole.design.roles.weights != design.roles.weights:
        raise DataError(f"refit needs the weights, {quote(design.roles.weights)}.")
    training = _with_summaries(whole)
    _require_levels(record, training, chained)

    solved = _solved(params, whole.with_index(_tied(_without_zeros(record), record.beta, chained)))
    if not params.changed(monotone=None).is_constrained:
        solved = _without_constraints(solved, whole, chained)
    return _record_of(record, solved, training)


def _without_constraints(solved: _Solved, whole: Objective, chained: dict[FactorEffect, slice]) -> _Solved:
    """Merge the levels that `monotone` ties, and hold what is fixed as an offset. The rest then has standard errors."""
    objective = solved.objective
    beta = objective.index.table(solved.fit.coefficients)
    is_at_zero = (abs(beta).max(axis=1) < TIED) & ~objective.design.is_smooth
    is_at_zero[0] = False
    beta[is_at_zero] = 0.0
    held_columns = np.union1d(objective.fixed_columns, np.flatnonzero(is_at_zero))
    index = _tied(objective.index.without(held_columns), beta, chained)
    params = solved.params.changed(monotone=None, fixed=None, compute_p_values=True)
    free = replace(Objective.of(params, whole.data), smoothness=whole.smoothness)
    return _solved(params, free.holding(index, beta))


def _record_of(record: Record, solved: _Solved, training: Training) -> Record:
    params, objective, plan, fit = solved
    result = full_record(params, Prefit(objective, plan), fit, objective.base_penalty)
    result = with_provenance(result, training)
    is_held = (objective.index.positions.max(axis=1) < 0) & ~record.is_collinear
    kept = {name: value for name, value in record.given.items() if name not in _OF_PENALTY}
    given = kept | {"lambda_": [0.0], "compute_p_values": params.compute_p_values, "monotone": params.monotone or None}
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
    if record.given.get("cluster_column") is not None:
        raise UnsupportedError("refit does not work with cluster_column. Train the model again instead.")
    if record.family.has_slopes_by_class and fresh_params(record).is_constrained:
        raise UnsupportedError("refit does not work for a multinomial model with bounds, since it drops one class.")
    if record.design.replaced_columns:
        raise UnsupportedError("refit does not work for a fit with nearly collinear columns. Train the model again.")


def _require_levels(record: Record, training: Training, chained: dict[FactorEffect, slice]) -> None:
    """A level without rows has no estimate, unless it is merged with one that has some."""
    design = record.design
    for effect, span in zip(design.effects, design.spans, strict=True):
        if not isinstance(effect, FactorEffect):
            continue
        for name in effect.factors:
            column = design.inputs[name]
            assert isinstance(column, Categorical)
            codes = column.codes(list(training.rows.summaries.categorical[name].by_level()))
            has_estimate = np.isin(np.arange(len(column.levels)), codes)
            if effect.columns == (name,):
                (term,), _ = effect.scoring_terms(record.beta[span])
                assert isinstance(term, Product)
                values = term.table[:, -1]
                can_be_merged = (values == 0) | (effect in chained)
                has_estimate |= can_be_merged & np.isin(values, values[has_estimate])
            if absent := list(compress(column.levels, ~has_estimate)):
                raise DataError(
                    f"refit needs rows with each level of {quote(name)}, but these have none with {listing(absent)}. "
                    "Add such rows, or train the model again."
                )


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
            is_equal = abs(beta[remaining] - beta[remaining[0]]).max(axis=1) < TIED
            index = index.tying(remaining[is_equal]) if is_equal.sum() > 1 else index
            remaining = remaining[~is_equal]
    return index


def _solved(params: GLMParams, objective: Objective) -> _Solved:
    """A penalized fit may keep every level of a factor. One that no constraint names then becomes the reference."""
    plan = choose_plan(params, objective)
    is_free = _is_unconstrained(params, objective)
    objective = objective.with_index(objective.index.without(_references(objective, is_free)))
    is_free = _is_unconstrained(params, objective)
    is_collinear = is_free & ~estimable_among(objective, [is_free])[0] & (objective.index.columns > 0)
    if is_collinear.any():
        columns = np.flatnonzero(objective.index.table(is_collinear).any(axis=1))
        objective = objective.with_index(objective.index.without(columns))
    penalty = objective.base_penalty
    fit = best_of_starts(objective, plan, penalty, plan.solve(objective, penalty, objective.start))
    return _Solved(params, objective, plan, fit)


def _is_unconstrained(params: GLMParams, objective: Objective) -> Array:
    is_free = ~objective.is_fixed
    if params.changed(monotone=None).is_constrained:
        bounds = objective.constraints.nonsmooth.coordinatewise
        assert bounds is not None
        is_free &= np.isinf(bounds.lower) & np.isinf(bounds.upper)
        if objective.constraints.linear is not None:
            is_free &= ~objective.constraints.linear.matrix.any(axis=0)
    return is_free


def _references(objective: Objective, is_free: Array) -> Array:
    """Return the column of the first level of each factor that has a free coefficient for every level."""
    design = objective.design
    has_free = np.count_nonzero(objective.index.table(is_free), axis=1) > 0
    firsts = [
        span.start
        for effect, span in zip(design.effects, design.spans, strict=True)
        if isinstance(effect, FactorEffect) and effect.is_diagonal and has_free[span].all() and design.has_intercept
        if len(effect.factors) == 1 and np.array_equal(effect.coding[0], np.arange(len(effect.cells)))
    ]
    positions = objective.index.positions
    is_alone = [np.count_nonzero((positions == positions[first]).all(axis=1)) == 1 for first in firsts]
    return np.array(firsts, np.intp)[np.array(is_alone, bool)]


def _with_summaries(objective: Objective) -> Training:
    """Return the training with summaries of the model's columns, which the fit itself did not need."""
    training = objective.data.training
    dense = [name for effect in objective.design.effects if effect.storage != "sparse" for name in effect.columns]
    columns = list(dict.fromkeys(dense))
    of_chunk = partial(summarize, names=[*training.roles.names, *columns], roles=training.roles)
    rows = replace(training.rows, summarize=of_chunk).resampled(training.rows.chunks)
    terms = tuple(ParametricTerm((name,)) for name in columns)
    return replace(training, rows=rows, specification=replace(training.specification, terms=terms))
