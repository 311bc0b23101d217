"""The order of the steps that fit a model with Gaussian random effects."""

import time
from dataclasses import dataclass, field

import numpy as np

from linkfit.fitting.fitted import Fitted
from linkfit.fitting.mixed.linear import fit_linear
from linkfit.fitting.mixed.record import mixed_record, with_outcome
from linkfit.fitting.mixed.start import starting_values, unfitted
from linkfit.fitting.objective import Objective
from linkfit.fitting.plan import Plan
from linkfit.fitting.prefit import prefit
from linkfit.fitting.training import Training
from linkfit.limits import check_memory
from linkfit.linalg.dense import matrix_root
from linkfit.parameters import HGLMParams
from linkfit.progress import report
from linkfit.results.record import Record, Table
from linkfit.solvers.mixed.groups import MixedFit
from linkfit.solvers.mixed.laplace import laplace
from linkfit.solvers.mixed.search import Limits
from linkfit.solvers.stopping import Outcome
from linkfit.terms.random import RandomColumns
from linkfit_scorer.errors import DataError
from linkfit_scorer.names import quote

_MOST_ITERATIONS = {"direct": 500, "em": 10_000}
_BYTES_PER_SUM = 8 * 10  # Threads and solvers hold about ten copies.


def fit_mixed(params: HGLMParams, training: Training) -> Fitted:
    fixed_params = params.as_glm()
    ready = prefit(fixed_params, training)
    objective = ready.objective
    plan = ready.plan
    random = objective.data.random
    assert random is not None
    _check_size(params, objective, plan, random)

    glm_fit = plan.solve(
        objective, objective.base_penalty, ready.start or objective.start, ready.hessian, max_iterations=None
    )
    start = starting_values(params, objective, random, glm_fit)
    history = _History(training.started, plan)
    limits = Limits(params.max_iterations or _MOST_ITERATIONS[params.method], history.watch)
    if not params.is_fitted:
        fit = unfitted(params, start, random, training.seed)
    elif objective.family.is_least_squares:
        fit = fit_linear(params, objective, glm_fit.coefficients, start, limits)
    else:
        _, groups = random.shape
        fit = laplace(objective.loss.plain_sum(), start.fixed, matrix_root(start.covariance), groups, limits)

    record = mixed_record(fixed_params, objective, random, fit)
    if params.is_fitted:
        record = with_outcome(record, objective, glm_fit, fit, _outcome(fit, plan, limits))
    else:
        record = record.adding(facts={"outcome": "was not fitted"})
    return Fitted(
        record.adding(tables={"history": history.table(record, params.score_each_iteration)}), objective, plan
    )


def _check_size(params: HGLMParams, objective: Objective, plan: Plan, random: RandomColumns) -> None:
    data = objective.data
    size, groups = random.shape
    has_repeated_rows = params.weights_kind == "frequency" and data.weight > data.count
    if objective.family.is_least_squares and groups == data.count and not has_repeated_rows:
        raise DataError(
            f"Every group in {quote(random.group.name)} has one row, "
            "so group and residual variance cannot be told apart."
        )
    plan.cost.check_gram("A hierarchical model", "Make the factor of many levels the group_column.")
    sums = groups * size * objective.design.layout.width
    check_memory(_BYTES_PER_SUM * sums, "The sums for each group", "Use fewer fixed or random columns.")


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
