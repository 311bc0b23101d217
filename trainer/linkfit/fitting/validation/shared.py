"""Folds that encode the rows alike start from the fit to all rows, and each pass serves them all."""

from dataclasses import replace
from functools import partial
from itertools import groupby

import numpy as np

from linkfit.columns.summaries import Summaries
from linkfit.engine.folds import FoldLosses
from linkfit.fitting.objective import Objective
from linkfit.fitting.path.points import PathPoint
from linkfit.fitting.prefit import Prefit
from linkfit.fitting.validation.fold import Fold, trusting_divergence
from linkfit.parameters import GLMParams
from linkfit.penalties.base import Penalty
from linkfit.penalties.elastic_net import ElasticNet
from linkfit.progress import report
from linkfit.solvers.newton import Newton
from linkfit.solvers.refit import refit_folds
from linkfit.solvers.stopping import Fit
from linkfit.terms.parametric.effects import FactorEffect, NumericEffect
from linkfit.terms.parametric.steps import SteppedFactor


def can_share_passes(params: GLMParams, whole: Prefit, held_in: list[Summaries]) -> bool:
    """Whether it pays, and every fold would encode the rows as the whole fit does, up to centring and scaling."""
    if not whole.plan.shares_folds or params.estimates_shape or params.prior or params.beta_constraints:
        return False
    if whole.objective.data.training.learner:  # Each fold learns its own derived columns.
        return False
    design = whole.objective.design
    if any(isinstance(effect, SteppedFactor) and effect.is_order_learned for effect in design.effects):
        return False
    if not all(
        isinstance(effect, NumericEffect | FactorEffect) and len(effect.columns) == 1 for effect in design.effects
    ):
        return False
    of_all_rows = whole.objective.data.training.rows.summaries
    names = list(design.inputs)
    if design.roles.y in of_all_rows.categorical:
        names.append(design.roles.y)
    return all(_is_encoded_alike(name, fold, of_all_rows) for fold in held_in for name in names)


def _is_encoded_alike(name: str, fold: Summaries, of_all_rows: Summaries) -> bool:
    if of_all_rows.missing(name):  # Each fold would impute its own value.
        return False
    if name in of_all_rows.numeric:
        return fold.numeric[name].sd > 0
    return len(fold.categorical[name].by_level()) == len(of_all_rows.categorical[name].by_level())


def folds_sharing_passes(
    params: GLMParams, whole: Prefit, points: list[PathPoint], held_in: list[Summaries], held_out: list[Summaries]
) -> list[Fold]:
    objective = whole.objective
    plan = whole.plan
    losses = FoldLosses.split(objective.loss, [params.obj_reg or 1 / summaries.weight for summaries in held_in])
    nets = [
        _elastic_net_of(objective, summaries) if params.standardize else objective.elastic_net for summaries in held_in
    ]
    penalties_at = [partial(_penalty_at, objective, net) for net in nets]
    solver = plan.solver(objective)
    assert isinstance(solver, Newton)
    stop = trusting_divergence(plan.path_stopping(objective) if len(points) > 1 else plan.stopping(objective))

    fits: list[list[Fit]] = [[] for _ in held_in]
    for _, grouped in groupby(points, lambda point: (point.alpha, point.run)):
        report("Cross-validating", len(fits[0]) / len(points))
        run = list(grouped)
        penalties = [list(map(penalty_at, run)) for penalty_at in penalties_at]
        refitted = refit_folds(solver, losses, [point.fit for point in run], penalties, stop)
        for so_far, of_run in zip(fits, refitted, strict=True):
            so_far += of_run

    folds = []
    for k, summaries in enumerate(held_out):
        deviances = 2 * losses.parts[k].values([fit.coefficients for fit in fits[k]]) / summaries.weight
        folds.append(
            Fold(objective, plan, losses.holding_out(k), penalties_at[k], fits[k], deviances, summaries.weight)
        )
    return folds


def _elastic_net_of(objective: Objective, fold: Summaries) -> ElasticNet:
    """The columns are scaled for all rows, but a fold penalizes them by its own standard deviations."""
    design = objective.design
    ratios = np.ones(len(design.names))
    for effect, span in zip(design.effects, design.spans, strict=True):
        if isinstance(effect, NumericEffect):
            ratios[span.start] = fold.numeric[effect.columns[0]].sd / effect.scale
    net = objective.elastic_net
    return replace(net, scales=net.scales * ratios[objective.index.columns])


def _penalty_at(objective: Objective, net: ElasticNet, point: PathPoint) -> Penalty:
    return net.added_to(objective.base_penalty, point.alpha, point.lambda_)
