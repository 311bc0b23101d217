"""An objective as a function of the logarithms rho of its smoothing parameters."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Vector
from linkfit.engine.loss import Hessian, Point
from linkfit.fitting.family.dispersion import pearson_statistic
from linkfit.fitting.objective import Objective
from linkfit.linalg.blocks import BlockMatrix
from linkfit.solvers.smooth.penalties import SmoothnessPenalties
from linkfit.solvers.smooth.search import Search
from linkfit.solvers.smooth.working import WorkingModel
from linkfit.solvers.stopping import Stopping

_WORKING_TOLERANCE = 1e-9  # the gain in a working model's criterion that is not worth another step


class SmoothingOptimum(NamedTuple):
    rho: Vector
    point: Point  # the fit at rho
    hessian: Hessian  # of the loss, near there
    iterations: int
    converged: bool
    has_too_many_edf: bool = False  # for the working model, whose search then stopped early


@dataclass(frozen=True, eq=False)
class Smoothing:
    """A smoothing parameter exp(rho) weighs b'Sb against the deviance, so it is 2 scale / obj_reg."""

    objective: Objective
    stop: Stopping
    is_reml: bool  # If not, the criterion is GCV.
    chosen: list[tuple[int, int]]  # the smooth, and the penalty of that smooth, that each rho belongs to

    @staticmethod
    def of(objective: Objective, stop: Stopping, is_reml: bool) -> "Smoothing":
        chosen = [
            (k, penalty)
            for k, smooth in enumerate(objective.smooths)
            for penalty, scale in enumerate(smooth.given)
            if scale is None and smooth.largest_eigenvalue(penalty)
        ]
        return Smoothing(objective, stop, is_reml, chosen)

    @cached_property
    def penalties(self) -> SmoothnessPenalties:
        """A monotone smooth's are those of its eigenvectors, into which `working_model` rotates it."""
        objective = self.objective
        diagonals = np.zeros((len(self.chosen), objective.index.size))
        for of_penalty, (k, penalty) in zip(diagonals, self.chosen, strict=True):
            for positions, roughness in objective.smooths[k].by_predictor:
                of_penalty[positions] = roughness.eigenvalues[penalty]
        given = np.zeros(objective.index.size)
        without_chosen = self.at(np.full(len(self.chosen), -np.inf)).smoothness
        for smooth, scales in zip(objective.smooths, without_chosen, strict=True):
            for positions, roughness in smooth.by_predictor:
                given[positions] = roughness.total(scales)
        return SmoothnessPenalties(diagonals, 2 * given / objective.loss.multiplier)

    def at(self, rho: Vector) -> Objective:
        smoothness = list(map(list, self.objective.smoothness))
        for (k, penalty), scale in zip(self.chosen, np.exp(rho) * self.objective.loss.multiplier / 2, strict=True):
            smoothness[k][penalty] = float(scale)
        return replace(self.objective, smoothness=tuple(map(tuple, smoothness)))

    def search(self, working: WorkingModel) -> Search:
        criterion = working.reml if self.is_reml else working.gcv
        search = Search(
            criterion, working.rho_ranges(), self.penalties.alone_and_together, _WORKING_TOLERANCE, working.noise
        )
        return replace(search, hessian=working.reml_hessian, has_exact_hessian=True) if self.is_reml else search

    def working_model(self, point: Point, hessian: BlockMatrix, uses_pearson: bool = False) -> WorkingModel:
        """Return the weighted least squares that approximates the fit near `point`, on the deviance's scale."""
        objective = self.objective
        others = objective.constraints
        multiplier = objective.loss.multiplier
        b = point.coefficients.copy()
        half_squares = pearson_statistic(objective, b) / 2 if uses_pearson else point.value / multiplier
        value = half_squares + others.value(b) / multiplier
        gradient = others.smooth_gradient(point) / multiplier
        gram = others.added_to(hessian) * (1 / multiplier)
        for smooth in objective.smooths:
            for positions, (_, directions) in smooth.by_predictor:
                if directions is not None:
                    gram = gram.rotated(positions, directions)
                    b[positions] = b[positions] @ directions
                    gradient[positions] = gradient[positions] @ directions
        rows = objective.data.count if objective.family.has_dispersion else None
        return WorkingModel.of(gram, Point(b, value, gradient), self.penalties, rows)
