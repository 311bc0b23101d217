"""Proximal Newton steps on the gathered columns, each found by coordinate descent (Friedman et al., 2010)."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.cpu import formulas
from linkfit.engine.shard import RowLoss
from linkfit.linalg.blocks import BlockMatrix
from linkfit.penalties.base import Penalty
from linkfit.penalties.lasso import BoundedLasso
from linkfit.penalties.quadratic import QuadraticPenalty
from linkfit.solvers.inner import QuadraticModel, coordinate_descent
from linkfit.solvers.pivoting import pivoted
from linkfit.solvers.working_sets.gathered import GatheredColumns
from linkfit.solvers.working_sets.kernels import ColumnPenalty, Curvatures, sweep, weighted_moments

_MOST_SWEEPS = 2000  # in one Newton step
_MOST_HALVINGS = 40
_FORCING = 0.02  # A model that is not exact is solved to this share of its first sweep's length.
_VALUE_ROUNDING = 1e-13
_LEAST_VARIANCE = 1e-12  # beside the mean square, so that a column that is constant where it has weight stays put
_REMAINDER_SHARE = 0.3  # of what a model misses in the rows' scores, that lies along the columns at most
_EXTRAPOLATED_SWEEPS = 5  # from which Anderson's method combines its next point
_FEW_MORE = 1.3  # times the active columns, that a direct solve takes
_FEWEST_WAITING = 100  # further ones
_FLAT = 1e-6
_ANDERSON_RIDGE = 1e-10

# A direct solve for k columns costs about as much as reading so many entries in a sweep.
MOST_SOLVED_DIRECTLY = 2500
_DIRECT_OVERHEAD = 3e6
_PER_CUBED_COLUMN = 0.15
_PER_DENSE_PRODUCT = 0.06
_PER_SPARSE_PRODUCT = 10.0


class _Iterate(NamedTuple):
    b: Vector  # of the gathered columns
    intercept: float
    eta: Vector
    scores: Vector  # with the rows' weights
    loss: float
    objective: float


class Improved(NamedTuple):
    coefficients: Vector
    loss: float
    scores: Vector  # with the rows' weights


@dataclass(frozen=True)
class _LossAndScore:
    loss: RowLoss

    def __call__(self, y: Array, eta: Array) -> tuple[Array, Array]:
        losses, scores = self.loss.loss_and_score(y, eta[None, None])
        return losses[0], scores[0, 0]


@dataclass(eq=False)
class Descent:
    gathered: GatheredColumns
    row_loss: RowLoss
    is_quadratic: bool  # the loss
    has_free_intercept: bool  # which is then the first coefficient, and is not among the gathered columns
    _constant_curvatures: Curvatures | None = None

    def improved(
        self, start: Vector, penalty: Penalty, candidates: Array, tolerance: float, most_steps: int
    ) -> Improved:
        """Return coefficients whose violation among the candidates is about `tolerance`, in the Hessian's norm."""
        positions = self.gathered.positions
        chosen = np.flatnonzero(candidates[positions] | (start[positions] != 0))
        on_columns = _column_penalty(penalty, positions)
        current = self._at(start[positions], float(start[0]) * self.has_free_intercept, on_columns)
        for number in range(most_steps if math.isfinite(current.objective) else 0):
            if number != 1:  # The first step seldom moves the weights by much.
                curvatures = self._curvatures(current.eta, chosen)
            model = _Model(self.gathered, curvatures, on_columns, current.b.copy(), current.scores.copy())
            left_over = model.solve(chosen, tolerance, 0.0 if self.is_quadratic else _FORCING, self.has_free_intercept)
            intercept = current.intercept + model.intercept_step
            if self.is_quadratic:
                eta = current.eta + (model.scores - current.scores) / curvatures.weights
                current = self._at(model.b, intercept, on_columns, eta)
                break
            trial = self._backtracked(current, model.b, intercept, on_columns)
            if trial is None:
                break
            current = trial
            missed = trial.scores - model.scores
            remainder = math.sqrt(missed @ (missed / (curvatures.weights + np.finfo(float).tiny)))
            if max(left_over, _REMAINDER_SHARE * remainder) <= tolerance:
                break
        coefficients = np.zeros(len(start))
        coefficients[positions] = current.b
        coefficients[0] += current.intercept
        return Improved(coefficients, current.loss, current.scores)

    def flat_part(self, coefficients: Vector, is_free: Array, typical: Vector) -> Vector:
        """Return the part of the free coefficients along which the loss has lost its `typical` curvature."""
        gathered = self.gathered
        b = coefficients[gathered.positions]
        chosen = np.flatnonzero(is_free[gathered.positions])
        eta = gathered.linear_predictor(b, float(coefficients[0]) * self.has_free_intercept)
        weights, total_weight, means, _ = self._curvatures(eta, chosen)
        gram = gathered.gram(chosen, weights) - np.outer(total_weight * means[chosen], means[chosen])
        units = np.sqrt(typical[gathered.positions[chosen]])
        curvatures, directions = np.linalg.eigh(gram / np.outer(units, units))
        flat = directions[:, curvatures < _FLAT]
        slopes = flat @ (flat.T @ (units * b[chosen])) / units
        part = np.zeros(len(coefficients))
        part[gathered.positions[chosen]] = slopes
        part[0] -= means[chosen] @ slopes
        return part

    @np.errstate(all="ignore")
    def _at(self, b: Vector, intercept: float, penalty: ColumnPenalty, eta: Vector | None = None) -> _Iterate:
        gathered = self.gathered
        eta = gathered.linear_predictor(b, intercept) if eta is None else eta
        losses, scores = formulas.evaluated(_LossAndScore(self.row_loss), gathered.y, eta)
        loss = float(gathered.weights @ losses)
        return _Iterate(b, intercept, eta, gathered.weights * scores, loss, loss + _value(penalty, b))

    def _backtracked(self, current: _Iterate, b: Vector, intercept: float, penalty: ColumnPenalty) -> _Iterate | None:
        for _ in range(_MOST_HALVINGS):
            trial = self._at(b, intercept, penalty)
            if trial.objective <= current.objective + _VALUE_ROUNDING * abs(current.objective):
                return trial
            b = (b + current.b) / 2
            intercept = (intercept + current.intercept) / 2
        return None

    @np.errstate(all="ignore")
    def _curvatures(self, eta: Vector, chosen: Array) -> Curvatures:
        """Least squares has the same ones everywhere, so only new columns need theirs."""
        gathered = self.gathered
        count = len(gathered.positions)
        known = self._constant_curvatures
        if known:
            weights = known.weights
        else:
            weights = gathered.weights * dict(formulas.curvatures(self.row_loss, gathered.y, eta[None], False))[0, 0]
        if self.is_quadratic:
            chosen = np.arange(len(known.means) if known else 0, count)
        sums = np.zeros(count)
        squares = np.zeros(count)
        weighted_moments(gathered.columns, chosen, weights, sums, squares)
        total_weight = float(weights.sum())
        means = sums / total_weight * self.has_free_intercept
        diagonal = np.maximum(squares - means * sums, _LEAST_VARIANCE * squares)
        if known:
            means[: len(known.means)] = known.means
            diagonal[: len(known.means)] = known.diagonal
        curvatures = Curvatures(weights, total_weight, means, diagonal)
        self._constant_curvatures = curvatures if self.is_quadratic else None
        return curvatures


@dataclass(eq=False)
class _Model:
    """The quadratic model of one Newton step, while it is being solved. `scores` are the model's own at `b`."""

    gathered: GatheredColumns
    curvatures: Curvatures
    penalty: ColumnPenalty
    b: Vector
    scores: Vector
    intercept_step: float = 0.0

    def solve(self, chosen: Array, tolerance: float, forcing: float, has_free_intercept: bool) -> float:
        """Sweep over all candidates, and then over those that are not 0, in turn. Return what is left to go."""
        if has_free_intercept:
            self._move_intercept(-float(self.scores.sum()) / self.curvatures.total_weight)
        first_length = length = self._sweep(chosen)
        tolerance = max(tolerance, forcing * first_length)
        sweeps_left = _MOST_SWEEPS
        while length > tolerance and sweeps_left > 0:
            is_active = self.b[chosen] != 0
            sweeps, length = self._settle(chosen[is_active], chosen, length, tolerance, sweeps_left)
            sweeps_left -= sweeps + 1
            if entered := self._sweep(chosen[~is_active]):
                length = math.hypot(length, entered)
        return length

    def _settle(self, active: Array, chosen: Array, length: float, tolerance: float, most: int) -> tuple[int, float]:
        """Return how many sweeps that took, and the last one's length."""
        recent = [self.b[active]]
        for count in range(1, most + 1):
            before = length
            length = self._sweep(active)
            if length <= tolerance:
                break
            recent.append(self.b[active])
            if len(recent) <= _EXTRAPOLATED_SWEEPS:
                continue
            sweeps_to_go = math.log(tolerance / length) / math.log(min(length / before, 0.999))
            if sweeps_to_go > 2 * self._direct_cost(active):  # Extrapolation would about halve them.
                self._solve_directly(chosen)
                return count + 10 * _EXTRAPOLATED_SWEEPS, self._sweep(active)
            self._extrapolate(active, recent)
            recent = [self.b[active]]
        return count, length

    def _sweep(self, chosen: Array) -> float:
        squared_length, intercept_step = sweep(
            self.gathered.columns, self.curvatures, self.penalty, chosen, self.b, self.scores
        )
        self.intercept_step += intercept_step
        return math.sqrt(squared_length)

    def _extrapolate(self, active: Array, recent: list[Vector]) -> None:
        """Go to the mix of the recent points whose steps cancel best, if that is lower (Bertrand and Massias, 2021)."""
        points = np.array(recent)
        steps = np.diff(points, axis=0)
        products = (steps * self.curvatures.diagonal[active]) @ steps.T
        shares = np.linalg.solve(
            products / products.trace() + _ANDERSON_RIDGE * np.eye(len(steps)), np.ones(len(steps))
        )
        mixed = shares @ points[1:] / shares.sum()
        is_past_kink = (self.penalty.l1[active] > 0) & (mixed * points[-1] <= 0)
        mixed = np.clip(np.where(is_past_kink, 0.0, mixed), self.penalty.lower[active], self.penalty.upper[active])
        self._move_if_lower(active, mixed)

    def _solve_directly(self, chosen: Array) -> None:
        """Correlated columns make sweeps crawl. A Gram matrix of the active ones and the next few finishes the job."""
        products = np.zeros(len(self.b))
        weighted_moments(self.gathered.columns, chosen, self.scores, products, np.zeros(len(self.b)))
        is_active = self.b[chosen] != 0
        urgency = np.where(is_active, np.inf, abs(products[chosen]) - self.penalty.l1[chosen])
        count = _FEWEST_WAITING + round(_FEW_MORE * np.count_nonzero(is_active))
        active = np.sort(chosen[np.argsort(-urgency)[:count]])
        weights, total_weight, means, _ = self.curvatures
        l1, lower, upper, ridge, linear = (values[active] for values in self.penalty)
        gram = self.gathered.gram(active, weights)
        gram -= np.outer(total_weight * means[active], means[active])
        gram.flat[:: len(active) + 1] += ridge
        gradient = products[active] + ridge * self.b[active] + linear
        penalty = Penalty(QuadraticPenalty.zero(len(active)), BoundedLasso(l1, lower, upper))
        best = _optimum(QuadraticModel(BlockMatrix.of(gram), self.b[active], gradient, penalty))
        self._move_if_lower(active, best)

    def _move_if_lower(self, active: Array, target: Vector) -> None:
        step = np.zeros(len(self.b))
        step[active] = target - self.b[active]
        intercept_step = -float(self.curvatures.means @ step)
        eta_step = self.gathered.linear_predictor(step, intercept_step) - self.gathered.offset
        score_step = self.curvatures.weights * eta_step
        l1, _, _, ridge, linear = self.penalty
        b = self.b.copy()
        b[active] = target
        of_penalty = l1 @ (abs(b) - abs(self.b)) + step @ (ridge * (b + self.b) / 2 + linear)
        if eta_step @ (self.scores + score_step / 2) + of_penalty < 0:
            self.b = b
            self.scores += score_step
            self.intercept_step += intercept_step

    def _move_intercept(self, step: float) -> None:
        self.intercept_step += step
        self.scores += step * self.curvatures.weights

    def _direct_cost(self, active: Array) -> float:
        """Return it in sweeps."""
        if len(active) > MOST_SOLVED_DIRECTLY:
            return math.inf
        entries = float(self.gathered.entry_counts()[active].sum())
        rows = len(self.scores)
        dense_entries = rows * np.count_nonzero(self.gathered.columns.dense_rows[active] >= 0)
        products = _PER_DENSE_PRODUCT * dense_entries**2 + _PER_SPARSE_PRODUCT * (entries - dense_entries) * entries
        return (_DIRECT_OVERHEAD + _PER_CUBED_COLUMN * len(active) ** 3 + products / rows) / (entries + rows)


def _optimum(model: QuadraticModel) -> Vector:
    """Pivots need independent columns to start from. If those that are not 0 are too many, they start from just one."""
    matrix = model.matrix.dense()
    lasso = model.penalty.nonsmooth
    b = pivoted(matrix, model.start, model.gradient, lasso, model.tolerance)
    if np.array_equal(b, model.start):
        is_kept = ~lasso.shrinks
        is_kept[(abs(b) * np.sqrt(model.diagonal)).argmax()] = True
        fewest = model.penalty.project(b * is_kept)
        b = min(b, pivoted(matrix, fewest, model.gradient_at(fewest), lasso, model.tolerance), key=model.value)
    if model.violation(b) <= model.tolerance:
        return b
    return coordinate_descent(replace(model, start=b, gradient=model.gradient_at(b)))


def _column_penalty(penalty: Penalty, positions: Array) -> ColumnPenalty:
    quadratic = penalty.quadratic
    prior_weights = quadratic.prior_weights[positions]
    ridge = quadratic.ridge[positions] + prior_weights
    linear = -prior_weights * quadratic.prior_means[positions]
    return ColumnPenalty(*(values[positions] for values in penalty.coordinatewise), ridge, linear)  # type: ignore[call-arg]


def _value(penalty: ColumnPenalty, b: Vector) -> float:
    return float(penalty.l1 @ abs(b) + b @ (penalty.ridge * b / 2 + penalty.linear))
