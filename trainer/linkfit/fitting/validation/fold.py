"""One fold of a cross-validation: its fits to the rows that it holds in, and their deviances on the rest."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from linkfit.arrays import Vector
from linkfit.columns.roles import usable
from linkfit.derived.chunks import held_out_with_derived
from linkfit.engine.loss import Loss
from linkfit.fitting.objective import Objective
from linkfit.fitting.path.points import PathPoint
from linkfit.fitting.plan import Plan
from linkfit.fitting.training import HeldOut, Training
from linkfit.fitting.validation import assignment
from linkfit.penalties.base import Penalty
from linkfit.solvers.stopping import BareFit, Fit, Stopping
from linkfit_scorer.errors import DataError


@dataclass(frozen=True, eq=False)
class Fold:
    objective: Objective  # the fold's own, or that of all rows if the folds share their passes
    plan: Plan
    loss: Loss  # of the rows that it holds in
    penalty_at: Callable[[PathPoint], Penalty]
    fits: Sequence[Fit | BareFit]  # one for each point of the path
    held_out_deviances: Vector  # per unit of weight
    held_out_weight: float

    def solved(self, points: list[PathPoint], best: int) -> Fit:
        """Solve the best point in full, since a path's points are solved only far enough to compare them."""
        if len(points) == 1 and isinstance(only := self.fits[best], Fit):
            return only
        (start,) = self.loss.at([self.fits[best].coefficients])
        stop = trusting_divergence(self.plan.stopping(self.objective))
        return self.plan.solver(self.objective).minimize(self.loss, self.penalty_at(points[best]), start, stop)


def trusting_divergence(stop: Stopping) -> Stopping:
    """A fold can be separated where the whole is not, so the test on all the rows must not overrule its solver."""
    return replace(stop, is_separating=_always) if stop.is_separating else stop


def _always(coefficients: Vector, step: Vector) -> bool:
    return True


def held_out_rows(training: Training, fold: int, of_fold: Objective) -> HeldOut:
    """Their derived columns are those that the fold has learned."""
    chunks = training.rows.chunks.map(partial(assignment.held_out, fold=fold))
    if training.learner is None:
        return HeldOut(chunks, training.roles)
    chunks = held_out_with_derived(chunks, of_fold.design.derivation, f"the rows held out in fold {fold + 1}")
    chunks = chunks.map(partial(usable, roles=training.roles, complete=training.specification.complete))
    if not chunks.sum(lambda chunk: chunk.count):
        raise DataError(f"No row of fold {fold + 1} can be scored. Use band(), or give cut() its breaks.")
    return HeldOut(chunks, training.roles)
