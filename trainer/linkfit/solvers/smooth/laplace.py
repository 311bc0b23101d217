"""The Laplace approximation to the restricted likelihood, as mgcv's gam(method="REML") has it (Wood, 2011).

With b the penalized fit at rho, D its deviance and H the Hessian of D / 2 there, the criterion is

    D + b'Sb + log det(H + S) - log det+ S

If the dispersion is unknown it is profiled out, which turns the first two terms into a multiple of log(D + b'Sb).
Unlike the working model's criterion, this one knows that H changes with b, and so with rho.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.loss import Hessian, Point, ShardedLoss
from linkfit.linalg.blocks import Cholesky
from linkfit.penalties.base import Penalty
from linkfit.solvers.inner import cholesky_or_admm
from linkfit.solvers.newton import MODERATE_HESSIAN, Newton, loosened
from linkfit.solvers.smooth.working import SmoothnessPenalty
from linkfit.solvers.stopping import Fit, Outcome, Stopping
from linkfit_scorer.expressions.guards import TINY

_NEWTON = Newton(cholesky_or_admm, MODERATE_HESSIAN)
_DIFFERENCE = 1e-4  # in rho, for the change of H
_GRADIENT_NOISE = 1e-6  # of that difference; where a smooth is straight, nothing else is left of its gradient
_SCAN_TOLERANCE = 1e-6  # of a fit whose value alone is wanted


@dataclass(eq=False)
class LaplaceCriterion:
    loss: ShardedLoss
    penalty_at: Callable[[Vector], Penalty]  # on the scale of the loss
    penalties: list[SmoothnessPenalty]
    stop: Stopping
    scaled_deviance: float | None  # (D + b'Sb) / dispersion at the best dispersion, or None if that is known to be 1
    point: Point  # the last fit, from which the next one starts
    hessian: Hessian
    _is_identified: Array = field(init=False)
    _ranks: Array = field(init=False)

    def __post_init__(self) -> None:
        # A factor that keeps all its levels for an elastic net has a direction in which the determinant is 0.
        typical = np.log([self.hessian.matrix.diagonal().max() / one.matrix.max() for one in self.penalties])
        penalty = self.penalty_at(typical - math.log(self.loss.multiplier))
        self._is_identified = ~penalty.added_to(self.hessian.matrix).collinear()
        self._ranks = np.array([len(one.spectrum()[0]) for one in self.penalties])

    def __call__(self, rho: Vector, with_gradient: bool = True) -> tuple[float, Vector]:
        penalty = self.penalty_at(rho)
        fit = self.fit(rho, self.stop.tolerance if with_gradient else _SCAN_TOLERANCE)
        if fit.outcome not in (Outcome.CONVERGED, Outcome.DIVERGING):
            return math.inf, np.zeros(len(rho))
        b = fit.coefficients
        cholesky = self._cholesky(penalty, self.hessian)
        deviance = max(2 * penalty.objective(fit.point) / self.loss.multiplier, TINY)
        value = (
            deviance if self.scaled_deviance is None else self.scaled_deviance * math.log(deviance)
        ) + cholesky.log_determinant()
        value -= self._ranks @ rho
        if not with_gradient:
            return value, np.zeros(0)
        rate = 1.0 if self.scaled_deviance is None else self.scaled_deviance / deviance
        gradient = -self._ranks.astype(float)
        for j, (positions, matrix) in enumerate(self.penalties):
            weighted = np.zeros((len(b), len(positions)))
            weighted[positions] = math.exp(rho[j]) * matrix
            solved = np.zeros(weighted.shape)
            solved[self._is_identified] = cholesky.solve(weighted[self._is_identified])
            gradient[j] += rate * (b @ weighted @ b[positions]) + solved[positions].trace()
            moved = b - _DIFFERENCE * solved @ b[positions]  # since db / d rho_j = -(H + S)^-1 S_j b
            change = self._cholesky(penalty, self.loss.hessian(moved)).log_determinant() - cholesky.log_determinant()
            gradient[j] += change / _DIFFERENCE
        return value, np.where(abs(gradient) > _GRADIENT_NOISE, gradient, 0.0)

    def fit(self, rho: Vector, tolerance: float) -> Fit:
        fit = _NEWTON.minimize(
            self.loss, self.penalty_at(rho), self.point, loosened(self.stop, tolerance), self.hessian
        )
        if fit.outcome in (Outcome.CONVERGED, Outcome.DIVERGING):
            (self.point,) = self.loss.at([fit.coefficients])
            self.hessian = self.loss.hessian(self.point.coefficients)
        return fit

    def _cholesky(self, penalty: Penalty, hessian: Hessian) -> Cholesky:
        """Factor H + S."""
        return Cholesky(penalty.added_to(hessian.matrix).subset(self._is_identified) * (1 / self.loss.multiplier))
