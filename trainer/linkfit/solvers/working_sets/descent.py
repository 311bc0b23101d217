"""Proximal Newton steps on the gathered columns. Arrays over rows are (linear predictors, rows)."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.cpu import formulas
from linkfit.engine.shard import RowLoss
from linkfit.penalties.base import Penalty
from linkfit.solvers.stopping import NOISE
from linkfit.solvers.working_sets.gathered import GatheredColumns
from linkfit.solvers.working_sets.kernels import ColumnPenalty
from linkfit.solvers.working_sets.model import ColumnModel, RowHessians

_MOST_HALVINGS = 40
_FORCING = 0.02  # A model that is not exact is solved to this share of its first sweep's length.
_LEAST_VARIANCE = 1e-12  # beside the mean square, so that a column that is constant where it has weight stays put
_LEAST_PROBABILITY = 1e-12  # of a class, and of all the others, in a multinomial's Hessian
_REMAINDER_SHARE = 0.3  # of what a model misses in the rows' scores, that lies along the columns at most
_FLAT = 1e-6  # the share of its typical curvature that a direction keeps, if its rows are all but certain


class _Iterate(NamedTuple):
    b: Vector  # of the gathered columns
    intercepts: Vector  # the free ones, or zeros
    eta: Array
    scores: Array  # with the rows' weights
    loss: float
    objective: float


class Improved(NamedTuple):
    coefficients: Vector
    loss: float
    scores: Array  # with the rows' weights


@dataclass(frozen=True)
class _LossAndScore:
    loss: RowLoss

    def __call__(self, y: Array, eta: Array) -> tuple[Array, Array]:
        losses, scores = self.loss.loss_and_score(y, eta[None, None])
        return losses[0], scores[0, 0]


@dataclass(eq=False)
class Descent:
    gathered: GatheredColumns
    family: Any
    is_least_squares: bool
    # The position of each linear predictor's intercept, or -1 for a multinomial's first. None unless they are free.
    # Free ones are not among the gathered columns.
    free_intercepts: Array | None
    _constant_hessians: RowHessians | None = None

    def improved(
        self, start: Vector, penalty: Penalty, candidates: Array, tolerance: float, most_steps: int
    ) -> Improved:
        """Return coefficients whose violation among the candidates is about `tolerance`, in the Hessian's norm.

        It may run out of steps first. The caller's check of the optimality conditions decides.
        """
        positions = self.gathered.positions
        chosen = np.flatnonzero(candidates[positions] | (start[positions] != 0))
        on_columns = _column_penalty(penalty, positions)
        current = self._at(start[positions], self._intercepts_of(start), on_columns)
        for number in range(most_steps if math.isfinite(current.objective) else 0):
            if number != 1:  # The first step seldom moves the weights by much.
                hessians = self._hessians(current.eta, chosen)
            model = self._model(current, hessians, on_columns)
            left_over = model.solve(chosen, tolerance, 0.0 if self.is_least_squares else _FORCING)
            intercepts = current.intercepts + model.intercept_steps
            if self.is_least_squares:
                eta = current.eta + (model.scores - current.scores) / hessians.own
                current = self._at(model.b, intercepts, on_columns, eta)
                break
            trial = self._backtracked(current, model.b, intercepts, on_columns)
            if trial is None:
                break
            current = trial
            missed = trial.scores - model.scores
            remainder = math.sqrt(np.vdot(missed, missed / (hessians.own + np.finfo(float).tiny)))
            if max(left_over, _REMAINDER_SHARE * remainder) <= tolerance:
                break
        return Improved(self._coefficients(current.b, current.intercepts), current.loss, current.scores)

    def flat_part(self, coefficients: Vector, penalty: Penalty, is_free: Array, typical: Vector) -> Vector:
        """Return the part of the free coefficients along which a loss of one predictor has lost its curvature."""
        positions = self.gathered.positions
        chosen = np.flatnonzero(is_free[positions])
        on_columns = _column_penalty(penalty, positions)
        current = self._at(coefficients[positions], self._intercepts_of(coefficients), on_columns)
        hessians = self._hessians(current.eta, chosen)
        gram, cross, _ = self._model(current, hessians, on_columns).blocks(chosen)
        means = hessians.means[chosen]
        units = np.sqrt(typical[positions[chosen]])
        curvatures, directions = np.linalg.eigh((gram - cross * means) / np.outer(units, units))
        flat = directions[:, curvatures < _FLAT]
        slopes = np.zeros(len(positions))
        slopes[chosen] = flat @ (flat.T @ (units * current.b[chosen])) / units
        return self._coefficients(slopes, np.array([-means @ slopes[chosen]]))

    def _intercepts_of(self, coefficients: Vector) -> Vector:
        if self.free_intercepts is None:
            return np.zeros(self.family.predictors)
        return np.where(self.free_intercepts < 0, 0.0, coefficients[self.free_intercepts])

    def _coefficients(self, b: Vector, intercepts: Vector) -> Vector:
        coefficients = np.zeros(len(self.gathered.numbers))
        coefficients[self.gathered.positions] = b
        if self.free_intercepts is not None:
            is_present = self.free_intercepts >= 0
            coefficients[self.free_intercepts[is_present]] = intercepts[is_present] - intercepts[~is_present].sum()
        return coefficients

    def _model(self, at: _Iterate, hessians: RowHessians, penalty: ColumnPenalty) -> ColumnModel:
        state = at.b.copy(), at.scores.copy(), np.zeros(len(at.intercepts))
        return ColumnModel(self.gathered, hessians, penalty, self.free_intercepts is not None, *state)

    @np.errstate(all="ignore")
    def _at(self, b: Vector, intercepts: Vector, penalty: ColumnPenalty, eta: Array | None = None) -> _Iterate:
        gathered = self.gathered
        if eta is None:
            eta = gathered.times(b, intercepts)
            eta += gathered.offset
        if len(eta) == 1:
            losses, scores = formulas.evaluated(_LossAndScore(self.family), gathered.y, eta[0])
        else:
            (losses,), (scores,) = self.family.loss_and_score(gathered.y, eta[None])
        loss = float(gathered.weights @ losses)
        of_penalty = float(penalty.l1 @ abs(b) + b @ (penalty.ridge * b / 2 + penalty.linear))
        return _Iterate(b, intercepts, eta, np.atleast_2d(gathered.weights * scores), loss, loss + of_penalty)

    def _backtracked(self, current: _Iterate, b: Vector, intercepts: Vector, penalty: ColumnPenalty) -> _Iterate | None:
        for _ in range(_MOST_HALVINGS):
            trial = self._at(b, intercepts, penalty)
            if trial.objective <= current.objective + NOISE * abs(current.objective):
                return trial
            b = (b + current.b) / 2
            intercepts = (intercepts + current.intercepts) / 2
        return None

    @np.errstate(all="ignore")
    def _hessians(self, eta: Array, chosen: Array) -> RowHessians:
        """Least squares has the same ones everywhere, so only new columns need their moments."""
        gathered = self.gathered
        known = self._constant_hessians
        probabilities = None
        if known:
            own = known.own
        elif len(eta) == 1:
            own = gathered.weights * dict(formulas.curvatures(self.family, gathered.y, eta, False))[0, 0][None]
        else:
            probabilities = self.family.probabilities(eta) * (1 - len(eta) * _LEAST_PROBABILITY) + _LEAST_PROBABILITY
            own = gathered.weights * probabilities * (1 - probabilities)
        if self.is_least_squares:
            chosen = np.arange(len(known.means) if known else 0, len(gathered.positions))
        sums, squares = gathered.moments(chosen, own)
        means = sums / own.sum(axis=1)[gathered.classes] * (self.free_intercepts is not None)
        diagonal = np.maximum(squares - means * sums, _LEAST_VARIANCE * squares)
        if known:
            means[: len(known.means)] = known.means
            diagonal[: len(known.means)] = known.diagonal
        hessians = RowHessians(own, means, diagonal, probabilities)
        self._constant_hessians = hessians if self.is_least_squares else None
        return hessians


def _column_penalty(penalty: Penalty, positions: Array) -> ColumnPenalty:
    l1, lower, upper = penalty.coordinatewise
    quadratic = penalty.quadratic
    prior_weights = quadratic.prior_weights[positions]
    ridge = quadratic.ridge[positions] + prior_weights
    linear = -prior_weights * quadratic.prior_means[positions]
    return ColumnPenalty(l1[positions], lower[positions], upper[positions], ridge, linear)
