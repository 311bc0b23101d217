"""The quadratic model of one Newton step on the gathered columns, solved by coordinate descent (Friedman et al., 2010).

Arrays over rows are (linear predictors, rows). A multinomial has several, and each gathered column belongs to one.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.linalg.blocks import BlockMatrix
from linkfit.linalg.conjugate import conjugate_gradients
from linkfit.linalg.dense import reciprocals
from linkfit.penalties.base import Coordinatewise, Penalty
from linkfit.penalties.lasso import BoundedLasso
from linkfit.penalties.quadratic import QuadraticPenalty
from linkfit.solvers.continuation import short_of_kinks
from linkfit.solvers.inner import QuadraticModel, coordinate_descent
from linkfit.solvers.pivoting import pivoted
from linkfit.solvers.working_sets.gathered import GatheredColumns
from linkfit.solvers.working_sets.kernels import ColumnPenalty, Curvatures, sweep
from linkfit.solvers.working_sets.screening import MOST_SOLVED_DIRECTLY

_MOST_SWEEPS = 2000
_EXTRAPOLATED_SWEEPS = 5  # from which Anderson's method combines its next point
_ANDERSON_RIDGE = 1e-10  # Successive steps are nearly parallel, so their products are nearly singular.
_SLOWEST_RATE = 0.999  # at which sweeps are taken to shrink

_FEW_MORE = 1.3  # times the active columns, that a direct solve takes
_FEWEST_WAITING = 100  # further ones
_SWEEPS_PER_DIRECT_SOLVE = 50  # that it counts as, towards the limit
_MOST_CONJUGATE_STEPS = 150
_MOST_HALVINGS = 20
_SINGULAR = 1e-12  # beside the largest eigenvalue. A shift of all the intercepts changes no probability.

# What the parts of a direct solve cost, in entries that a sweep reads.
_DIRECT_OVERHEAD = 3e6
_PER_CUBED_COLUMN = 0.15
_PER_DENSE_PRODUCT = 0.06
_PER_SPARSE_PRODUCT = 10.0
_SWEEP_OVERHEAD = 4e4  # for each linear predictor


@dataclass(frozen=True, eq=False)
class RowHessians:
    """Each row's second derivatives, times its weight w. Between two classes they are -w p_k p_l."""

    own: Array  # by each linear predictor
    means: Vector  # of each gathered column under its own, or zeros if there is no free intercept
    diagonal: Vector  # their sums of squares about those means
    probabilities: Array | None = None  # of a multinomial

    def times(self, eta_step: Array, weights: Vector) -> Array:
        p = self.probabilities
        return self.own * eta_step if p is None else weights * p * (eta_step - (p * eta_step).sum(axis=0))


@dataclass(eq=False)
class ColumnModel:
    """It changes as it is solved. `scores` are the model's own at `b`."""

    gathered: GatheredColumns
    hessians: RowHessians
    penalty: ColumnPenalty
    has_free_intercepts: bool
    b: Vector
    scores: Array
    intercept_steps: Vector

    def solve(self, chosen: Array, tolerance: float, forcing: float) -> float:
        """Sweep over the chosen columns that are not 0, and then over the others, in turn. Return what is left to go.

        It is solved to the tolerance, or to the share `forcing` of the first sweep's length if that is more.
        """
        length = self._sweep(chosen)
        tolerance = max(tolerance, forcing * length)
        sweeps_left = _MOST_SWEEPS
        while length > tolerance and sweeps_left > 0:
            is_active = self.b[chosen] != 0
            sweeps, length = self._solve_active(chosen[is_active], chosen, tolerance, sweeps_left)
            sweeps_left -= sweeps + 1
            length = math.hypot(length, self._sweep(chosen[~is_active]))
        return length

    def _solve_active(self, active: Array, chosen: Array, tolerance: float, most: int) -> tuple[int, float]:
        """Return how many sweeps that took, and the last one's length."""
        recent = [np.append(self.b[active], self.intercept_steps)]
        length = math.inf
        for count in range(1, most + 1):
            before = length
            length = self._sweep(active)
            if length <= tolerance:
                break
            recent.append(np.append(self.b[active], self.intercept_steps))
            if len(recent) <= _EXTRAPOLATED_SWEEPS:
                continue
            sweeps_to_go = math.log(tolerance / length) / math.log(min(length / before, _SLOWEST_RATE))
            if sweeps_to_go > 2 * self._direct_cost(active):  # Extrapolation would about halve them.
                self._solve_directly(chosen)
                return count + _SWEEPS_PER_DIRECT_SOLVE, self._sweep(active)
            if len(active) > MOST_SOLVED_DIRECTLY and sweeps_to_go > _MOST_CONJUGATE_STEPS:
                self._solve_by_conjugate_gradients(active[self.b[active] != 0], tolerance)
                return count + _SWEEPS_PER_DIRECT_SOLVE, self._sweep(active)
            self._extrapolate(active, np.array(recent))
            recent = [np.append(self.b[active], self.intercept_steps)]
        return count, length

    def _sweep(self, chosen: Array) -> float:
        """Return the length of its steps. The classes take turns, and each one's step changes the others' scores."""
        p = self.hessians.probabilities
        if p is None:
            return math.sqrt(self._sweep_one(0, chosen))
        weighted = self.gathered.weights * p
        mean_step = np.zeros(p.shape[1])  # of eta over the classes, so far
        squared_length = 0.0
        for k, of_class in enumerate(self.gathered.by_class(chosen)):
            scores = self.scores[k]
            scores -= weighted[k] * mean_step
            before = scores.copy()
            squared_length += self._sweep_one(k, of_class)
            mean_step += (scores - before) * (p[k] / self.hessians.own[k])
            scores += weighted[k] * mean_step  # The last line takes all the steps off again.
        self.scores -= weighted * mean_step
        return math.sqrt(squared_length)

    def _sweep_one(self, k: int, chosen: Array) -> float:
        own = self.hessians.own[k]
        scores = self.scores[k]
        total = float(own.sum())
        first_step = -float(scores.sum()) / total if self.has_free_intercepts else 0.0
        scores += first_step * own
        curvatures = Curvatures(own, total, self.hessians.means, self.hessians.diagonal)
        squared_length, later_step = sweep(self.gathered.columns, curvatures, self.penalty, chosen, self.b, scores)
        self.intercept_steps[k] += first_step + later_step
        return squared_length + total * first_step**2

    def _extrapolate(self, active: Array, points: Array) -> None:
        """Go to the mix of the points whose steps cancel best, if that is lower (Bertrand and Massias, 2021)."""
        steps = np.diff(points[:, : len(active)], axis=0)
        products = (steps * self.hessians.diagonal[active]) @ steps.T
        if not products.trace():
            return
        shares = np.linalg.solve(
            products / products.trace() + _ANDERSON_RIDGE * np.eye(len(steps)), np.ones(len(steps))
        )
        mixed, intercepts = np.split(shares @ points[1:] / shares.sum(), [len(active)])
        l1, lower, upper, _, _ = self.penalty
        target = short_of_kinks(self.b[active], mixed, Coordinatewise(l1[active], lower[active], upper[active]))
        cut_off = self.hessians.means[active] * (mixed - target)
        intercepts += np.bincount(self.gathered.classes[active], cut_off, len(intercepts))
        self._move_if_lower(active, target, intercepts - self.intercept_steps)

    def _solve_directly(self, chosen: Array) -> None:
        """Correlated columns make sweeps crawl. A Gram matrix of the active ones and the next few finishes the job."""
        products, _ = self.gathered.moments(chosen, self.scores)
        is_active = self.b[chosen] != 0
        urgency = np.where(is_active, np.inf, abs(products[chosen]) - self.penalty.l1[chosen])
        count = _FEWEST_WAITING + round(_FEW_MORE * np.count_nonzero(is_active))
        taken = np.sort(chosen[np.argsort(-urgency)[:count]])

        # The intercepts are eliminated: they follow the slopes' step s by -inverse (their gradient + cross's).
        gram, cross, of_intercepts = self.blocks(taken)
        inverse = np.linalg.pinv(of_intercepts, _SINGULAR, hermitian=True) * self.has_free_intercepts
        intercept_gradients = self.scores.sum(axis=1)
        l1, lower, upper, ridge, linear = (values[taken] for values in self.penalty)
        gram -= cross @ inverse @ cross.T
        gram.flat[:: len(taken) + 1] += ridge
        gradient = products[taken] - cross @ inverse @ intercept_gradients + ridge * self.b[taken] + linear
        penalty = Penalty(QuadraticPenalty.zero(len(taken)), BoundedLasso(l1, lower, upper))
        best = _optimum(QuadraticModel(BlockMatrix.of(gram), self.b[taken], gradient, penalty))
        self._move_if_lower(taken, best, -inverse @ (intercept_gradients + (best - self.b[taken]) @ cross))

    def _solve_by_conjugate_gradients(self, active: Array, tolerance: float) -> None:
        """For too many columns to factor. They keep their signs, and the intercepts are further unknowns."""
        gathered = self.gathered
        l1, lower, upper, ridge, linear = (values[active] for values in self.penalty)
        b = self.b[active]
        means = self.hessians.means[active]
        classes = gathered.classes[active]
        totals = self.hessians.own.sum(axis=1)
        is_free = np.append((lower < b) & (b < upper), np.full(len(totals), self.has_free_intercepts))
        inverse_diagonal = is_free * reciprocals(np.append(self.hessians.diagonal[active] + ridge, totals))

        def uncentred(step: Vector) -> tuple[Vector, Vector]:
            slopes, centred_intercepts = np.split(step, [len(active)])
            return slopes, centred_intercepts - np.bincount(classes, means * slopes, len(totals))

        def centred_gradient(scores: Array, of_penalty: Vector) -> Vector:
            sums = scores.sum(axis=1)
            return np.append(gathered.moments(active, scores)[0][active] - means * sums[classes] + of_penalty, sums)

        def hessian_times(step: Vector) -> Vector:
            slopes, intercepts = uncentred(step)
            eta_step = gathered.times(np.bincount(active, slopes, len(self.b)), intercepts)
            return centred_gradient(self.hessians.times(eta_step, gathered.weights), ridge * slopes)

        gradient = centred_gradient(self.scores, ridge * b + linear + l1 * np.sign(b))
        step = conjugate_gradients(hessian_times, -gradient, inverse_diagonal, tolerance, _MOST_CONJUGATE_STEPS)
        for halvings in range(_MOST_HALVINGS):
            trial = step / 2**halvings
            target = short_of_kinks(b, b + trial[: len(active)], Coordinatewise(l1, lower, upper))
            _, intercepts = uncentred(np.append(target - b, trial[len(active) :]))
            if self._move_if_lower(active, target, intercepts):
                return

    def blocks(self, taken: Array) -> tuple[Array, Array, Array]:
        """Return the Hessian's blocks: of these columns, of them with the intercepts, and of the intercepts."""
        gathered = self.gathered
        p = self.hessians.probabilities
        roots = np.sqrt(self.hessians.own if p is None else gathered.weights * p)
        gram, cross, of_intercepts = _products(gathered.scaled(taken, roots), roots)
        if p is None:
            return gram, cross, of_intercepts
        classes = gathered.classes[taken]
        roots = np.sqrt(gathered.weights) * p
        between = _products(gathered.scaled(taken, roots), roots)
        return (
            gram * (classes[:, None] == classes) - between[0],
            cross * (classes[:, None] == np.arange(len(p))) - between[1],
            np.diag(of_intercepts.diagonal()) - between[2],
        )

    def _move_if_lower(self, moved: Array, target: Vector, intercept_steps: Vector) -> bool:
        b = self.b.copy()
        b[moved] = target
        step = b - self.b
        eta_step = self.gathered.times(step, intercept_steps)
        score_step = self.hessians.times(eta_step, self.gathered.weights)
        l1, _, _, ridge, linear = self.penalty
        of_loss = np.vdot(eta_step, self.scores + score_step / 2)
        of_penalty = l1 @ (abs(b) - abs(self.b)) + step @ (ridge * (b + self.b) / 2 + linear)
        if of_loss + of_penalty < 0:
            self.b = b
            self.scores += score_step
            self.intercept_steps += intercept_steps
        return bool(of_loss + of_penalty < 0)

    def _direct_cost(self, active: Array) -> float:
        """Return it in sweeps."""
        if len(active) > MOST_SOLVED_DIRECTLY:
            return math.inf
        entries = float(self.gathered.entry_counts()[active].sum())
        predictors, rows = self.scores.shape
        products = min(_PER_DENSE_PRODUCT * len(active) ** 2 * rows, _PER_SPARSE_PRODUCT * entries**2 / rows)
        of_sweep = entries + predictors * (rows + _SWEEP_OVERHEAD)
        return (_DIRECT_OVERHEAD + _PER_CUBED_COLUMN * len(active) ** 3 + products) / of_sweep


def _products(columns: Any, ones: Array) -> tuple[Array, Array, Array]:
    """Both are scaled by row. `columns` may be sparse, and `ones` are the intercepts' columns."""
    gram = columns @ columns.T
    return gram if isinstance(gram, np.ndarray) else gram.toarray(), columns @ ones.T, ones @ ones.T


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
