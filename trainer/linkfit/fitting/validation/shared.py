"""Folds that encode the rows alike start from the fit to all rows, and each pass serves them all."""

from dataclasses import replace
from functools import partial, reduce
from itertools import groupby
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array
from linkfit.columns.inputs import Inputs
from linkfit.columns.summaries import Moments, Summaries
from linkfit.engine.executors.base import combine
from linkfit.engine.folds import FoldLosses
from linkfit.fitting.objective import Objective
from linkfit.fitting.path.points import PathPoint
from linkfit.fitting.prefit import Prefit
from linkfit.fitting.validation import assignment
from linkfit.fitting.validation.fold import Fold, trusting_divergence
from linkfit.fitting.validation.imputation import SharedImputation, imputed_by_mean
from linkfit.parameters import GLMParams
from linkfit.penalties.base import Penalty
from linkfit.penalties.elastic_net import ElasticNet
from linkfit.progress import report
from linkfit.solvers.newton import Newton
from linkfit.solvers.refit import refit_folds
from linkfit.solvers.stopping import Fit
from linkfit.terms.effect import Effect
from linkfit.terms.parametric.effects import FactorEffect, NumericEffect
from linkfit.terms.parametric.steps import SteppedFactor
from linkfit.terms.survey import Names, Survey
from linkfit_scorer.model.columns import Categorical


def can_share_passes(params: GLMParams, whole: Prefit) -> bool:
    """Whether it pays, and the model has no term that a fold would learn in its own way."""
    if not whole.plan.shares_folds or params.estimates_shape or params.prior or params.beta_constraints:
        return False
    objective = whole.objective
    if objective.data.training.learner or objective.design.replaced_columns:
        return False
    effects = objective.design.effects
    if any(isinstance(effect, SteppedFactor) and effect.is_order_learned for effect in effects):
        return False
    in_products = {name for effect in effects if len(effect.columns) > 1 for name in effect.columns}
    are_parametric = all(isinstance(effect, NumericEffect | FactorEffect) for effect in effects)
    return are_parametric and in_products.isdisjoint(imputed_by_mean(objective))


class HeldIn(NamedTuple):
    """What is known of the rows that a fold is fitted to."""

    summaries: Summaries
    cell_weights: dict[Names, Array]  # of each interaction's factors
    product_moments: dict[Names, Moments]  # of each term's numeric columns


def held_in_rows(objective: Objective, held_out: list[Summaries]) -> list[HeldIn]:
    """Each fold's own rows are surveyed once, and the others' sums are added up."""
    design = objective.design
    rows = objective.data.training.rows
    interactions = [effect for effect in design.effects if len(effect.columns) > 1]
    tables = [effect.factors for effect in interactions if isinstance(effect, FactorEffect)]
    products = {_numerics(effect): effect.origins for effect in interactions if len(_numerics(effect)) > 1}  # type: ignore[attr-defined]
    own = []
    for fold, summaries in enumerate(held_out):
        survey = Survey(rows, Inputs(design.inputs, rows.summaries.complete))
        if interactions:
            of_fold = replace(
                rows, chunks=rows.chunks.map(partial(assignment.held_out, fold=fold)), summaries=summaries
            )
            survey = replace(survey, rows=of_fold).including([table for table in tables if len(table) > 1], products)
        of_single_columns: dict[Names, Moments] = {(name,): moments for name, moments in summaries.numeric.items()}
        own.append(HeldIn(summaries, dict(survey.cell_weights), {**survey.product_moments, **of_single_columns}))
    return [reduce(combine, own[:fold] + own[fold + 1 :]) for fold in range(len(own))]


def is_encoded_alike(objective: Objective, fold: HeldIn) -> bool:
    """Whether the fold has the columns of the whole fit, up to centring, scaling and the fills of missing numbers."""
    design = objective.design
    of_all_rows = objective.data.training.rows.summaries
    plugs = objective.data.training.specification.missing.plugs
    for name in {*design.inputs, design.roles.y} & of_all_rows.categorical.keys():
        weights = fold.summaries.categorical[name].by_level()
        if len(weights) < len(of_all_rows.categorical[name].by_level()):
            return False
        column = design.inputs.get(name)
        is_imputed = isinstance(column, Categorical) and of_all_rows.missing(name) and name not in plugs
        if is_imputed and max(column.levels, key=weights.__getitem__) != column.levels[column.fill]:  # type: ignore
            return False
    crossed = [effect for effect in design.effects if isinstance(effect, FactorEffect) and len(effect.factors) > 1]
    has_all_cells = all(fold.cell_weights[effect.factors][effect.cells].all() for effect in crossed)
    return has_all_cells and all(
        fold.product_moments[names].sd > 0 for names in map(_numerics, design.effects) if names
    )


def _numerics(effect: Effect) -> Names:
    return effect.numerics if isinstance(effect, FactorEffect) else effect.columns


def folds_sharing_passes(
    params: GLMParams, whole: Prefit, points: list[PathPoint], held_in: list[HeldIn], held_out: list[Summaries]
) -> list[Fold]:
    objective = whole.objective
    plan = whole.plan
    imputation = SharedImputation.of(objective)
    multipliers = [params.obj_reg or 1 / fold.summaries.weight for fold in held_in]
    losses = FoldLosses.split(imputation.loss, multipliers, [imputation.of_fold(fold.summaries) for fold in held_in])
    nets = [_elastic_net_of(objective, fold) if params.standardize else objective.elastic_net for fold in held_in]
    penalties_at = [partial(_penalty_at, objective, net) for net in nets]
    solver = plan.solver(objective)
    assert isinstance(solver, Newton)
    stop = trusting_divergence(plan.path_stopping(objective) if len(points) > 1 else plan.stopping(objective))

    fits: list[list[Fit]] = [[] for _ in held_in]
    for _, grouped in groupby(points, lambda point: (point.alpha, point.run)):
        report("Cross-validating", len(fits[0]) / len(points))
        run = list(grouped)
        penalties = [list(map(penalty_at, run)) for penalty_at in penalties_at]
        refitted = refit_folds(solver, losses, [point.fit.coefficients for point in run], penalties, stop)
        for so_far, of_run in zip(fits, refitted, strict=True):
            so_far += of_run

    folds = []
    for k, summaries in enumerate(held_out):
        deviances = 2 * losses.held_out_values(k, [fit.coefficients for fit in fits[k]]) / summaries.weight
        of_fold = imputation.objective_of(held_in[k].summaries)
        folds.append(Fold(of_fold, plan, losses.holding_out(k), penalties_at[k], fits[k], deviances, summaries.weight))
    return folds


def _elastic_net_of(objective: Objective, fold: HeldIn) -> ElasticNet:
    """The columns are scaled for all rows, but a fold penalizes them by its own standard deviations."""
    design = objective.design
    ratios = np.ones(len(design.names))
    for effect, span in zip(design.effects, design.spans, strict=True):
        if numerics := _numerics(effect):
            ratios[span] = fold.product_moments[numerics].sd / effect.scales
    net = objective.elastic_net
    return replace(net, scales=net.scales * ratios[objective.index.columns])


def _penalty_at(objective: Objective, net: ElasticNet, point: PathPoint) -> Penalty:
    return net.added_to(objective.base_penalty, point.alpha, point.lambda_)
