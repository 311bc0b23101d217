"""An objective as a function of the logarithms rho of its smoothing parameters."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from linkfit.arrays import Vector
from linkfit.engine.loss import Point
from linkfit.fitting.family.dispersion import pearson_statistic
from linkfit.fitting.objective import Objective
from linkfit.linalg.blocks import BlockMatrix
from linkfit.penalties.base import Penalty
from linkfit.solvers.smooth.search import Search
from linkfit.solvers.smooth.working import SmoothnessPenalty, WorkingModel
from linkfit.solvers.stopping import Stopping

WORKING_TOLERANCE = 1e-9  # the gain in a working model's criterion that is not worth another step


class SmoothingOptimum(NamedTuple):
    rho: Vector
    point: Point  # the fit at rho
    iterations: int
    converged: bool


def given_scales(objective: Objective) -> list[float | None]:
    """Return each smooth's `scale`, or None where it is to be chosen."""
    by_columns = {term.columns: term.scale for term in objective.data.training.specification.smooths}
    return [by_columns[smooth.columns] for smooth, _ in objective.design.smooths()]


@dataclass(frozen=True, eq=False)
class Smoothing:
    """A smoothing parameter exp(rho) weighs b'Sb against the deviance, so it is 2 scale / obj_reg."""

    objective: Objective
    stop: Stopping
    is_reml: bool  # If not, the criterion is GCV.

    @cached_property
    def penalties(self) -> dict[int, SmoothnessPenalty]:
        """The penalties of the smooths whose scale is to be chosen, by their position among all smooths."""
        scales = given_scales(self.objective)
        penalties = {}
        for k, (smooth, span) in enumerate(self.objective.design.smooths()):
            submatrices = self.objective.roughness(smooth, span)
            if scales[k] is None and any(matrix.any() for _, matrix in submatrices):
                positions, matrices = zip(*submatrices, strict=True)
                penalties[k] = SmoothnessPenalty(np.concatenate(positions), block_diag(*matrices))
        return penalties

    @cached_property
    def other_penalties(self) -> Penalty:
        return self._with_scales(dict.fromkeys(self.penalties, 0.0)).base_penalty

    @property
    def coefficient_count(self) -> int:
        return sum(len(penalty.positions) for penalty in self.penalties.values())

    def at(self, rho: Vector) -> Objective:
        scales = np.exp(rho) * self.objective.loss.multiplier / 2
        return self._with_scales(dict(zip(self.penalties, scales, strict=True)))

    def working_search(self, point: Point, hessian: BlockMatrix) -> Search:
        """Return a search over the criterion of the working model at `point`."""
        family = self.objective.family
        uses_pearson = self.is_reml and family.has_dispersion and not family.is_least_squares
        working = self.working_model(point, hessian, uses_pearson)
        criterion = working.reml if self.is_reml else working.gcv
        return Search(criterion, working.rho_ranges(), WORKING_TOLERANCE, working.noise)

    def working_model(self, point: Point, hessian: BlockMatrix, uses_pearson: bool = False) -> WorkingModel:
        """Return the weighted least squares that approximates the fit near `point`, on the deviance's scale."""
        objective = self.objective
        others = self.other_penalties
        multiplier = objective.loss.multiplier
        b = point.coefficients
        half_squares = pearson_statistic(objective, b) / 2 if uses_pearson else point.value / multiplier
        start = Point(b, half_squares + others.value(b) / multiplier, others.smooth_gradient(point) / multiplier)
        rows = objective.data.count if objective.family.has_dispersion else None
        return WorkingModel.of(others.added_to(hessian) * (1 / multiplier), start, list(self.penalties.values()), rows)

    def _with_scales(self, scales: dict[int, float]) -> Objective:
        smoothness = tuple(float(scales.get(k, old)) for k, old in enumerate(self.objective.smoothness))
        return replace(self.objective, smoothness=smoothness)
