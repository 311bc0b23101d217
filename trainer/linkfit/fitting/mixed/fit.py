"""The order of the steps that fit a model with Gaussian random effects."""

import time
from dataclasses import dataclass, field

import numpy as np

from linkfit.fitting.fitted import Fitted
from linkfit.fitting.mixed.checks import check_settings, check_size
from linkfit.fitting.mixed.generalized import fit_generalized
from linkfit.fitting.mixed.linear import fit_linear
from linkfit.fitting.mixed.outcome import with_outcome
from linkfit.fitting.mixed.problem import MixedProblem
from linkfit.fitting.mixed.record import mixed_record
from linkfit.fitting.mixed.start import unfitted
from linkfit.fitting.plan import Plan
from linkfit.fitting.prefit import prefit
from linkfit.fitting.training import Training
from linkfit.parameters import HGLMParams
from linkfit.progress import report
from linkfit.results.record import Record, Table
from linkfit.solvers.mixed.result import MixedFit
from linkfit.solvers.mixed.search import Limits
from linkfit.solvers.stopping import Outcome

_MOST_ITERATIONS = {"direct": 500, "em": 10_000}


def fit_mixed(params: HGLMParams, training: Training) -> Fitted:
    problem, plan = _problem(params, training)
    history = _History(training.started, plan)
    limits = Limits(params.max_iterations or _MOST_ITERATIONS[params.method], history.watch)
    if params.is_fitted:
        fit = (fit_linear if problem.family.is_least_squares else fit_generalized)(problem, limits)
        record = with_outcome(mixed_record(problem, fit), problem, fit, _outcome(fit, plan, limits))
    else:
        record = mixed_record(problem, unfitted(problem)).adding(facts={"outcome": Outcome.NOT_FITTED.value})
    record = record.adding(tables={"history": history.table(record, params.score_each_iteration)})
    return Fitted(record, problem.objective, plan)


def _problem(params: HGLMParams, training: Training) -> tuple[MixedProblem, Plan]:
    """Check the model, and fit it without its groups. Theta is estimated only with them."""
    ready = prefit(params.as_glm().changed(estimate_theta=False), training)
    objective = ready.objective
    random = objective.data.random
    assert random is not None
    pattern = random.pattern()
    check_settings(params, random)
    check_size(objective, ready.plan, random, pattern)
    start = ready.start or objective.start
    glm_fit = ready.plan.solve(objective, objective.base_penalty, start, ready.hessian, max_iterations=None)
    return MixedProblem(params, objective, glm_fit, random, pattern), ready.plan


def _outcome(fit: MixedFit, plan: Plan, limits: Limits) -> Outcome:
    if fit.converged:
        return Outcome.CONVERGED
    if plan.limits.is_late:
        return Outcome.TIME
    return Outcome.ITERATIONS if fit.iterations >= limits.iterations else Outcome.STALLED


@dataclass
class _History:
    started: float
    plan: Plan
    deviances: list[float] = field(default_factory=list)
    durations: list[float] = field(default_factory=list)

    def watch(self, deviance: float) -> bool:
        report(f"Iteration {len(self.deviances) + 1}")
        self.deviances.append(deviance)
        self.durations.append(time.monotonic() - self.started)
        return self.plan.limits.is_late

    def table(self, record: Record, with_loglikelihood: bool) -> Table:
        values = np.array(self.deviances) / 2
        table = {"iteration": np.arange(len(values)) + 1, "objective": values, "duration": np.array(self.durations)}
        if with_loglikelihood and len(values):  # It differs from minus the objective by a constant.
            table["training_loglikelihood"] = record.metrics["train"]["loglikelihood"] + values[-1] - values
        return table
