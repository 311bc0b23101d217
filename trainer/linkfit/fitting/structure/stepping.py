"""Gives fused and monotone factors the coding of steps before a fit, and their levels' coefficients after it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.design.design import Design
from linkfit.fitting.objective import Objective
from linkfit.fitting.plan import Plan, planned, set_up
from linkfit.fitting.smoothing.choice import with_provisional_smoothness
from linkfit.fitting.structure.chains import chained_cells, is_ordered, levels_of, named_effects, require_factor
from linkfit.fitting.training import Training
from linkfit.parameters import STRUCTURE, GLMParams
from linkfit.penalties.base import Penalty
from linkfit.penalties.lasso import no_penalty
from linkfit.results.record import Record
from linkfit.solvers.newton import loosened
from linkfit.terms.effect import Effect
from linkfit.terms.parametric.effects import FactorEffect
from linkfit.terms.parametric.steps import SteppedFactor
from linkfit_scorer.errors import LimitError, ParameterError, UnsupportedError
from linkfit_scorer.names import quote

_MOST_LEVELS = 2000  # of a chain, whose coding has as many entries as their square
_RIDGE_ROWS = 1.0  # the weight of the ridge that orders a factor, in typical rows
_ORDER_TOLERANCE = 1e-5
TIED = 1e-9  # the gap that an inner solver may leave between two levels which a constraint holds together


def set_up_with_steps(params: GLMParams, training: Training) -> tuple[Objective, Plan]:
    if not (params.fused or params.monotone):
        return set_up(params, training)
    plain, plan = set_up(params.changed(**dict.fromkeys(STRUCTURE), solver=None), training)
    design = plain.design
    is_fold = training.specification.is_fold
    stepped: dict[Effect, Effect] = {}

    for name, effect in named_effects(design, params.monotone, "monotone", is_fold).items():
        if not isinstance(effect, FactorEffect):
            continue
        if not is_ordered(design, effect, training):
            raise ParameterError(
                f"monotone names {quote(name)}, whose levels have no order. Give it one with `levels`, or as an "
                "ordered categorical."
            )
        chain = chained_cells(design, effect)
        has_reference_in_chain = not np.isin(chain, effect.coding[0]).all()
        # An elastic net that is not to fuse must see the levels' own coefficients, so constraints serve there.
        if not params.is_penalized and has_reference_in_chain and len(chain) <= _MOST_LEVELS:
            stepped[effect] = SteppedFactor.of(effect, chain, is_order_learned=False)

    named = named_effects(design, params.fused, "fused", is_fold)
    fused = [require_factor(effect, name) for name, effect in named.items()] if params.is_penalized else []
    if fused and not design.has_intercept:
        raise UnsupportedError("fused needs an intercept, since a fused term's first level is 0.")
    unordered = [effect for effect in fused if not is_ordered(design, effect, training)]
    estimates = _ridge_estimates(plain, plan) if unordered else np.zeros(len(design.names))
    for effect in fused:
        chain = chained_cells(design, effect)
        if len(chain) > _MOST_LEVELS:
            raise LimitError(f"fused takes up to {_MOST_LEVELS:,} levels, but {quote(effect.factors[0])} has more.")
        if effect in unordered:
            by_cell = np.zeros(len(effect.cells))
            by_cell[effect.coding[0]] = estimates[design.spans[design.effects.index(effect)]]
            chain = chain[np.argsort(by_cell[chain], kind="stable")]
        if len(chain):
            stepped[effect] = SteppedFactor.of(_with_reference(design, effect, chain), chain, effect in unordered)

    effects = tuple(stepped.get(effect, effect) for effect in design.effects)
    data = plain.data.with_design(replace(design, effects=effects)) if stepped else plain.data
    return planned(params, Objective.of(params, data))


def _ridge_estimates(plain: Objective, plan: Plan) -> Vector:
    """Return each column's coefficient in the whole model under a light ridge. Of many classes, it is the last's."""
    objective = with_provisional_smoothness(plain)
    is_slope = objective.index.columns > 0
    ridge = _RIDGE_ROWS * objective.typical_curvature / objective.data.count * is_slope
    penalty = Penalty(objective.base_penalty.quadratic.plus_ridge(ridge), no_penalty(len(ridge)).nonsmooth)
    stop = loosened(plan.stopping(objective), _ORDER_TOLERANCE)
    fit = plan.solver(objective).minimize(plan.loss(objective), penalty, objective.start, stop, None)
    table = objective.index.table(fit.coefficients)
    return table[:, -1] - table[:, 0] if objective.family.has_slopes_by_class else table[:, 0]


def _with_reference(design: Design, effect: FactorEffect, chain: Array) -> FactorEffect:
    """The chain's first level gets no coefficient, unless the user has chosen another of its levels."""
    if not np.isin(chain, effect.coding[0]).all():
        return effect
    levels = levels_of(design, effect)
    prefix = effect.names[0].removesuffix(levels[effect.coding[0][0]])
    coded = np.delete(np.arange(len(levels)), chain[0])
    names = [prefix + levels[cell] for cell in coded.tolist()]
    return replace(effect, names=names, coding=(coded, np.arange(len(coded)), np.ones(len(coded))))


def by_level(record: Record, params: GLMParams) -> Record:
    """Return the record, with its path and its folds, as if its factors had the usual coding."""
    if not (params.fused or params.monotone):
        return record
    design = record.design
    effects = tuple(effect.by_level if isinstance(effect, SteppedFactor) else effect for effect in design.effects)
    convert = _converter(design, params)
    index = record.index
    return replace(
        record,
        design=replace(design, effects=effects),
        beta=convert(record.beta),
        path=record.path and record.path.converted(index.size, lambda b: index.vector(convert(index.table(b)))),
        folds=[by_level(fold, params) for fold in record.folds],
    )


def _converter(design: Design, params: GLMParams) -> Callable[[Array], Array]:
    monotone = named_effects(design, params.monotone, "monotone", is_fold=True).values()

    def convert(beta: Array) -> Array:
        converted = beta.copy()
        for effect, span in zip(design.effects, design.spans, strict=True):
            if isinstance(effect, SteppedFactor):
                converted[span] = effect.level_coefficients(beta[span])
            elif isinstance(effect, FactorEffect) and effect in monotone:
                converted[span, :] = _with_exact_ties(beta[span, 0])[:, None]
        return converted

    return convert


def _with_exact_ties(coefficients: Vector) -> Vector:
    tied = np.where(abs(coefficients) < TIED, 0.0, coefficients)
    for k in range(1, len(tied)):
        tied[k] = tied[np.argmax(abs(tied[: k + 1] - tied[k]) < TIED)]
    return tied
