"""Rebuilds what a fit had in hand, from its record and its training rows."""

import time
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import block_diag

from linkfit.arrays import Array, Vector
from linkfit.columns.inputs import Inputs
from linkfit.columns.roles import usable
from linkfit.columns.rows import UsableRows
from linkfit.columns.summaries import summarize
from linkfit.data.chunk import Chunk
from linkfit.derived.chunks import Derivations
from linkfit.design.design import Design
from linkfit.design.random import random_design_of
from linkfit.design.specification import Coding, MissingValues, Specification
from linkfit.engine.executors.base import Shards
from linkfit.engine.loss import Point
from linkfit.fitting.data import Data
from linkfit.fitting.fitted import Fitted
from linkfit.fitting.mixed.problem import MixedProblem
from linkfit.fitting.objective import Objective
from linkfit.fitting.plan import Plan, planned
from linkfit.fitting.training import Training
from linkfit.parameters import PARAMS, STRUCTURE, GLMParams, HGLMParams
from linkfit.postestimation.requirements import require_optimum
from linkfit.progress import report
from linkfit.results.evaluation import are_training_rows
from linkfit.results.record import Record
from linkfit.results.sources import OpenRows, hold_with_response, skipped_if_missing
from linkfit.solvers.mixed.rows import Position
from linkfit.solvers.mixed.sums import OfEffects
from linkfit.solvers.stopping import Fit, Outcome
from linkfit.terms.effect import Effect
from linkfit.terms.kinds import SmoothBasis, SmoothTerm
from linkfit_scorer.errors import DataError, StateError, UnsupportedError
from linkfit_scorer.names import listing, quote

# A refit is to reach its optimum, wherever the first fit ran and however early that was told to stop.
_OF_SOLVER = "solver device max_iterations max_runtime_secs objective_epsilon beta_epsilon gradient_epsilon"
_AFRESH = dict.fromkeys([*_OF_SOLVER.split(), "lambda_search"])


@dataclass(frozen=True, eq=False)
class Restored:
    record: Record
    params: GLMParams
    objective: Objective
    plan: Plan
    all_chunks: Shards[Chunk]  # with the rows that the fit left out

    @property
    def fitted(self) -> Fitted:
        return Fitted(self.record, self.objective, self.plan)

    @cached_property
    def at_fit(self) -> Point:
        """The loss of the fixed effects alone."""
        return self.objective.loss.at([self.record.index.vector(self.record.beta)])[0]

    def with_index_of(self, objective: Objective) -> "Restored":
        return replace(self, objective=objective, record=replace(self.record, index=objective.index))

    @cached_property
    def mixed_problem(self) -> MixedProblem:
        """The mixed model's problem, whose starting values are its estimates."""
        record = self.record
        random = self.objective.data.random
        assert random is not None
        estimates = {"tau_e_var_init": record.facts["dispersion"], "theta": record.actual["theta"]}
        params = HGLMParams.of(record.given | estimates)
        return MixedProblem(params, self.objective, Fit(self.at_fit, 0, Outcome.CONVERGED), random, random.pattern())

    @cached_property
    def random_covariance(self) -> Array:
        """The random effects' covariance T, for their centred and scaled columns."""
        maps = [np.linalg.inv(group.columns.to_original) for group in self.record.random]
        return block_diag(
            *(one @ group.covariance @ one.T for one, group in zip(maps, self.record.random, strict=True))
        )

    @cached_property
    def position(self) -> Position:
        """A mixed model's fixed effects and conditional modes."""
        by_group = (np.linalg.solve(group.columns.to_original, group.effects.T) for group in self.record.random)
        effects: Vector = np.concatenate([of_group.ravel() for of_group in by_group])
        return Position(self.mixed_problem.family, self.at_fit.coefficients, effects)

    def penalized_deviance(self) -> float:
        """Return what the fit has minimized: the deviance plus the roughness of any smooths, or Firth's penalty."""
        point = self.plan.loss(self.objective).at([self.at_fit.coefficients])[0] if self.plan.is_firth else self.at_fit
        return self.objective.penalized_deviance(self.objective.base_penalty, point)

    def deviance(self) -> float:
        """Return the deviance of the rows, conditional on any random effects."""
        if not self.record.random:
            return self.objective.deviance(self.at_fit)
        (sums,) = self.mixed_problem.rows(divisor=1.0).sums(self.position, [OfEffects()])
        return 2 * float(sums.losses.sum())


def restored(record: Record, rows: OpenRows, question: str) -> Restored:
    require_optimum(record, question)
    if monotone := [smooth.name for smooth in record.design.smooths if smooth.effect.bound_side]:
        raise UnsupportedError(f"{question} is not defined with the bounds of the monotone smooth {listing(monotone)}.")
    if record.design.smooths and "smooths" not in record.tables:
        raise StateError(f"{question} needs the table of smooths, for which this model had too many coefficients.")
    params = fresh_params(record).changed(**dict.fromkeys(STRUCTURE))
    all_chunks, objective = objective_on(record, params, rows)
    training = objective.data.training
    if training.roles.weights != record.design.roles.weights:
        raise _other_rows(question, f"These lack the weights, {quote(record.design.roles.weights)}")
    if training.rows.count != (trained := record.metrics["train"]["nobs"]):
        raise _other_rows(question, f"It used {trained:,} rows, and {training.rows.count:,} of these can be used")
    objective, plan = planned(params, objective.with_index(record.index))
    if "held_columns" in record.facts:
        objective = objective.holding(record.index, record.beta)
    result = Restored(record, params, objective, plan, all_chunks)
    result.plan.cost.check_gram(question, "Use fewer levels or terms.")
    if not are_training_rows(record, training.rows.count, result.deviance()):
        raise _other_rows(question, "The model has another deviance on these")
    return result


def fresh_params(record: Record) -> GLMParams:
    """Return the model's parameters for another fit, without a penalty."""
    return PARAMS[record.algorithm].of(record.given).as_glm().changed(**_AFRESH, lambda_=0)


def objective_on(record: Record, params: GLMParams, rows: OpenRows) -> tuple[Shards[Chunk], Objective]:
    """Return all the rows, and the objective of the model's design and smoothness over the usable ones."""
    report("Reading")
    all_chunks, training = _training(record, rows)
    design = _with_smooth_terms(record.design, can_vanish=bool(record.given.get("select")))
    design = replace(design, roles=replace(design.roles, weights=training.roles.weights))
    groups = [group.columns for group in record.random]
    random = random_design_of(groups, Inputs(design.inputs), training.rows) if groups else None
    objective = Objective.of(params, Data.encoded(training, design, random, params.device))
    scales = record.tables.get("smooths", {"scale": []})["scale"]
    return all_chunks, replace(objective, smoothness=tuple(tuple(np.ravel(one).tolist()) for one in scales))


def _training(record: Record, rows: OpenRows) -> tuple[Shards[Chunk], Training]:
    design = record.design
    frame, roles = hold_with_response(record, *rows)
    chunks = frame.chunks.map(partial(usable, roles=roles, complete=skipped_if_missing(record, roles)))
    count_rows = partial(summarize, names=(), roles=roles)
    used = UsableRows(chunks, roles, frame.readings, frame.rows, count_rows, chunks.sum(count_rows))
    if not used.count:
        raise DataError(f"None of the {frame.rows:,} rows has a response, a weight above 0 and a prediction.")
    training = Training(
        specification=Specification(roles, (), Coding(), MissingValues()),
        rows=used,
        classes=design.classes,
        family_settings=record.actual,
        validation=None,
        seed=0,
        started=time.monotonic(),
        derivations=Derivations(design.derivation, design.role_derivation),
        learner=None,
    )
    return frame.chunks, training


def _with_smooth_terms(design: Design, can_vanish: bool) -> Design:
    """Give each smooth a stand-in for its term, which a file does not hold.

    The effects have their own bases and roughness, and the scales are known. So only `can_vanish` is ever read.
    """
    terms: dict[Effect, SmoothTerm] = {
        smooth.effect: SmoothTerm(smooth.effect.columns, SmoothBasis.CUBIC, can_vanish=can_vanish)
        for smooth in design.smooths
    }
    return replace(design, term_of=terms) if terms else design


def _other_rows(question: str, evidence: str) -> DataError:
    return DataError(f"{question} needs the rows that the model was trained on. {evidence}.")
