"""The Laplace approximation to the restricted likelihood, as mgcv's gam(method="REML") has it (Wood, 2011).

With b the penalized fit at rho, D its deviance and H the observed Hessian of D / 2 there, the criterion is

    D + b'Sb + log det(H + S) - log det+ S

If the dispersion is unknown it is profiled out, which turns the first two terms into a multiple of log(D + b'Sb).

Unlike the working model's criterion, this one knows that H changes with b, and so with rho. With P = (H + S)^-1 held
fixed, that adds (d tr(P H) / db)' db / d rho_j to the gradient. One pass over the rows gives it for every penalty.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.loss import Hessian, Point, ShardedLoss
from linkfit.engine.shard import Pair
from linkfit.families.base import ExponentialFamily
from linkfit.linalg.blocks import BlockMatrix, Cholesky
from linkfit.penalties.base import Penalty
from linkfit.solvers.inner import cholesky_or_admm
from linkfit.solvers.newton import MODERATE_HESSIAN, Newton, loosened
from linkfit.solvers.smooth.penalties import SmoothnessPenalties
from linkfit.solvers.stopping import Fit, Outcome, Stopping
from linkfit_scorer.expressions.guards import TINY

_NEWTON = Newton(cholesky_or_admm, MODERATE_HESSIAN)
_SCAN_TOLERANCE = 1e-6  # of a fit whose value alone is wanted


@dataclass(eq=False)
class LaplaceCriterion:
    loss: ShardedLoss
    other_penalties: Penalty  # on the scale of the loss
    penalties: SmoothnessPenalties
    stop: Stopping
    scaled_deviance: float | None  # (D + b'Sb) / dispersion at the best dispersion, or None if that is known to be 1
    point: Point  # the last fit, from which the next one starts
    hessian: Hessian
    _is_identified: Array = field(init=False)

    def __post_init__(self) -> None:
        # A factor that keeps all its levels for an elastic net has a direction in which the determinant is 0.
        # Any positive penalty on the smooths' coefficients shows which directions those are.
        stand_in = self.hessian.matrix.diagonal().max() * self.penalties.is_penalized
        self._is_identified = ~self.other_penalties.added_to(self.hessian.matrix).plus(stand_in).collinear()

    def __call__(self, rho: Vector, with_gradient: bool = True) -> tuple[float, Vector]:
        fit = self.fit(rho, self.stop.tolerance if with_gradient else _SCAN_TOLERANCE)
        if fit.outcome not in (Outcome.CONVERGED, Outcome.DIVERGING):
            return math.inf, np.zeros(len(rho))
        penalty = self._penalty_at(rho)
        deviance = max(2 * penalty.objective(fit.point) / self.loss.multiplier, TINY)
        of_fit = deviance if self.scaled_deviance is None else self.scaled_deviance * math.log(deviance)
        observed = penalty.added_to(observed_hessian(self.loss, self.hessian))
        cholesky = Cholesky(observed.subset(self._is_identified) * (1 / self.loss.multiplier))
        value = of_fit + cholesky.log_determinant() - self.penalties.log_determinant(rho)
        if not with_gradient:
            return value, np.zeros(0)
        rate = 1.0 if self.scaled_deviance is None else self.scaled_deviance / deviance
        return value, self._gradient(rho, cholesky, rate)

    def fit(self, rho: Vector, tolerance: float) -> Fit:
        stop = loosened(self.stop, tolerance)
        fit = _NEWTON.minimize(self.loss, self._penalty_at(rho), self.point, stop, self.hessian)
        if fit.outcome in (Outcome.CONVERGED, Outcome.DIVERGING):
            (self.point,) = self.loss.at([fit.coefficients])
            self.hessian = self.loss.hessian(self.point.coefficients)
        return fit

    def _gradient(self, rho: Vector, cholesky: Cholesky, rate: float) -> Vector:
        """`cholesky` factors H + S, and `rate` is the derivative of the criterion by D + b'Sb."""
        kept = self._is_identified
        inverse = cholesky.inverse_in_blocks()
        b = self.point.coefficients[kept]
        weighted = self.penalties.weighted(rho)[:, kept]
        at_fixed_hessian = weighted @ (rate * b * b + inverse.diagonal) - self.penalties.shares(rho).sum(axis=1)

        directions = np.zeros((len(inverse.dense_positions) + 1, len(kept)))
        directions[:, kept] = inverse.directions()
        trace_gradient = self.loss.plain_sum().curvature_gradient(self.point.coefficients, directions)[kept]
        return at_fixed_hessian - (weighted * b) @ cholesky.solve(trace_gradient)  # since db / d rho_j = -P dS_j b

    def _penalty_at(self, rho: Vector) -> Penalty:
        others = self.other_penalties
        return Penalty(others.quadratic.plus_ridge(self.loss.multiplier * self.penalties.total(rho)), others.nonsmooth)


def observed_hessian(loss: ShardedLoss, floored: Hessian) -> BlockMatrix:
    """Solvers keep each row's curvature above a floor. This takes back what that added."""
    family = loss.row_loss
    if not isinstance(family, ExponentialFamily) or family.is_canonical or family.is_least_squares:
        return floored.matrix
    return floored.matrix + replace(loss, row_loss=_AddedByFloor(family)).hessian(floored.at).matrix * -1.0


@dataclass(frozen=True)
class _AddedByFloor:
    family: ExponentialFamily
    predictors = 1

    def loss_and_score(self, y: Array, eta: Array) -> tuple[Array, Array]:
        return self.family.loss_and_score(y, eta)

    def curvature(self, y: Array, eta: Array, expected: bool) -> Iterator[tuple[Pair, Array]]:
        floored = self.family.expansion(y, eta[0], floored=True).curvature
        observed = self.family.expansion(y, eta[0], floored=False).curvature
        yield (0, 0), floored - observed
