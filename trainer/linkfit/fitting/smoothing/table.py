"""The table of a fit's smooths. Coefficients at a bound, or that the lasso has set to 0, take no part in it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.fitting.objective import Objective
from linkfit.fitting.smooth_penalties import PenalizedSmooth, as_given
from linkfit.inference.smooth_tests import DegreesOfFreedom, Information, Test, variance_test, wald_test
from linkfit.penalties.base import Penalty
from linkfit.results.record import Table
from linkfit.terms.smooths.effects import CurveEffect
from linkfit.terms.smooths.random import RandomSmooth


@dataclass(frozen=True, eq=False)
class FittedSmooths:
    objective: Objective
    penalty: Penalty
    beta: Vector
    information: Information  # of all the coefficients

    def table(self) -> Table:
        smooths = self.objective.design.smooths
        return {
            "smooth": [smooth.name for smooth in smooths],
            "knots": [one.effect.knot_count if isinstance(one.effect, CurveEffect) else None for one in smooths],
            "scale": list(map(as_given, self.objective.smoothness)),
            "edf": [degrees.effective for degrees in self._degrees],
            "reference_df": [degrees.reference for degrees in self._degrees],
        }

    @property
    def total_df(self) -> float:
        """The model's degrees of freedom, in which a smooth counts by its edf and not by its coefficients."""
        in_smooths = sum(len(self._free_positions(smooth)) for smooth in self.objective.smooths)
        return int(self._is_free.sum()) - in_smooths + sum(degrees.effective for degrees in self._degrees)

    def tests(self, dispersion: float, residual_df: float | None, robust_covariance: Array | None) -> Table:
        """Test that each smooth is zero."""
        tests = [self._test(k, dispersion, robust_covariance) for k in range(len(self._degrees))]
        return {
            "chi_square": [float(np.mean(test.statistics)) if test else math.nan for test in tests],
            "p_value": [test.p_value(residual_df) if test else math.nan for test in tests],
        }

    def _test(self, k: int, dispersion: float, robust_covariance: Array | None) -> Test | None:
        smooth = self.objective.smooths[k]
        positions = self._free_positions(smooth)
        if not len(positions):
            return Test((0.0,), np.ones(1), np.ones(1))
        if not dispersion > 0:
            return None
        if isinstance(smooth.smooth.effect, RandomSmooth):
            return self._variance_test(positions, dispersion)
        if robust_covariance is not None:
            return self._robust_test(k, positions, robust_covariance)
        if smooth.has_null_penalty and smooth.is_diagonal:
            return _model_based_test(*self._without_null_penalty(k), positions, dispersion)
        if _is_penalized_throughout(smooth, self.objective.smoothness[k]):
            return self._variance_test(positions, dispersion)
        return _model_based_test(self._free_information, self.beta[self._is_free], positions, dispersion)

    def _variance_test(self, positions: Array, dispersion: float) -> Test:
        return variance_test(
            self._free_information, self.beta[self._is_free], positions, self._free_penalty, dispersion
        )

    def _robust_test(self, k: int, positions: Array, covariance: Array) -> Test:
        among_all = np.flatnonzero(self._is_free)[positions]
        information = self._free_information.of_data.block(positions)
        its_covariance = covariance[np.ix_(among_all, among_all)]
        return wald_test(self.beta[among_all], its_covariance, information, self._degrees[k].reference)

    def _without_null_penalty(self, k: int) -> tuple[Information, Vector]:
        """Return the free coefficients' information, and their Newton step's end, without smooth k's last penalty.

        A test that took two chosen weights for known would reject over twice as often as it should.
        """
        smooth = self.objective.smooths[k]
        null_ridge = np.zeros(len(self.beta))
        for positions, roughness in smooth.by_predictor:
            null_ridge[positions] = 2 * self.objective.smoothness[k][-1] * roughness.eigenvalues[-1]
        lighter = Penalty(self.penalty.quadratic.plus_ridge(-null_ridge), self.penalty.nonsmooth)
        multiplier = self.objective.loss.multiplier
        penalized = lighter.added_to(self.information.of_data * multiplier) * (1 / multiplier)
        free = Information(self.information.of_data, penalized).subset(self._is_free)
        gradient = (null_ridge * self.beta)[
            self._is_free
        ] / multiplier  # that of the lighter objective, with its sign changed
        return free, self.beta[self._is_free] + free.cholesky.solve(gradient)

    @cached_property
    def _degrees(self) -> list[DegreesOfFreedom]:
        free = self._free_information
        return [
            free.random_degrees_of_freedom(self._free_positions(smooth), self._free_penalty)
            if isinstance(smooth.smooth.effect, RandomSmooth)
            else free.degrees_of_freedom(self._free_positions(smooth))
            for smooth in self.objective.smooths
        ]

    @cached_property
    def _is_free(self) -> Array:
        face = self.penalty.nonsmooth.face(self.beta)
        return face.is_free if face else np.ones(len(self.beta), bool)

    @cached_property
    def _free_information(self) -> Information:
        return self.information if self._is_free.all() else self.information.subset(self._is_free)

    @cached_property
    def _free_penalty(self) -> Vector:
        return self.penalty.quadratic.diagonal[self._is_free] / self.objective.loss.multiplier

    def _free_positions(self, smooth: PenalizedSmooth) -> Array:
        """Return those of the smooth's free coefficients, among all the free ones."""
        return np.flatnonzero(np.isin(np.flatnonzero(self._is_free), smooth.positions))


def _model_based_test(information: Information, beta: Vector, positions: Array, dispersion: float) -> Test:
    covariance = dispersion * information.inverse_columns(positions)[positions]
    reference_df = information.degrees_of_freedom(positions).reference
    return wald_test(beta[positions], covariance, information.of_data.block(positions), reference_df)


def _is_penalized_throughout(smooth: PenalizedSmooth, scales: tuple[float, ...]) -> bool:
    return smooth.is_diagonal and all(roughness.total(scales).all() for _, roughness in smooth.by_predictor)
