"""Laplace's approximation to the likelihood of a generalized mixed model, with its exact gradient.

With v at its conditional modes, A = Z'WZ and M = L'AL + I, minus the log-likelihood is

    (loss + |v|^2 / 2) / dispersion  +  log det M / 2  -  the saturated log-likelihood

W is the observed curvature, as in glmmTMB. Under a canonical link that is also the expected one, which lme4 takes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.solvers.mixed.family_parameter import Distribution, FamilyParameter, Partials, Theta
from linkfit.solvers.mixed.modes import ROW_ROUNDING, ModeFinder, Modes
from linkfit.solvers.mixed.quadrature import Correction, quadrature_correction
from linkfit.solvers.mixed.rows import MixedRows, Position, Sums, Wanted


@dataclass(frozen=True, eq=False)
class LaplaceLikelihood:
    """A `Likelihood`. Its fixed effects and its L are measured in `eta_unit`."""

    rows: MixedRows
    terms: Sequence[slice]
    parameter: FamilyParameter
    start: Vector  # the fixed effects of a fit without groups
    eta_unit: float  # a moderate change of eta
    quadrature_points: int

    @cached_property
    def sums_at_start(self) -> Sums:
        return self.rows.sums(self._start_position, Wanted(floored=True, fixed=True))

    @cached_property
    def level_information(self) -> Array:
        return self.sums_at_start.zwz.mean_block() * self.eta_unit**2

    def noise(self, root: Array) -> float:
        working_weight = self.sums_at_start.zwz.level_blocks()[0].trace().sum()
        return ROW_ROUNDING * float(working_weight) * self.eta_unit**2

    def fixed_effects(self, others: Vector) -> Vector:
        return others[: len(self.start)] * self.eta_unit

    def distribution(self, others: Vector) -> Distribution:
        return self.parameter.at(others[len(self.start) :])

    def modes(self, others: Vector, root: Array) -> Modes | None:
        return self._finder.find(self.distribution(others).family, self.fixed_effects(others), root * self.eta_unit)

    def modes_at_optimum(self, others: Vector, root: Array) -> Modes | None:
        self._finder.return_to_best()
        return self.modes(others, root)

    @np.errstate(all="ignore")
    def __call__(self, others: Vector, root: Array) -> tuple[float, Vector, Array]:
        modes = self.modes(others, root)
        if modes is not None:
            value, by_fixed, by_root, partials = self._at(modes, root * self.eta_unit, self.distribution(others))
            by_parameter = self.parameter.gradient(others[len(self.start) :], partials)
            by_others = np.concatenate([by_fixed * self.eta_unit, by_parameter])
            if np.isfinite(value + by_others.sum() + by_root.sum()):
                return value, by_others, by_root * self.eta_unit
        return np.inf, np.zeros(len(others)), np.zeros(root.shape)

    def _at(self, modes: Modes, root: Array, distribution: Distribution) -> tuple[float, Vector, Array, Partials]:
        """Return the value, and its derivatives by the fixed effects b, by L and by the family's parameters.

        Write c = s / dispersion + a for the value's derivative by each row's eta, where `Sums` defines s and a.
        The modes solve L'Z's + v = 0, and so move with every parameter. The value's derivative by them is
        h = L'Z'c + v / dispersion. With d = M^-1 h, the chain rule gives

            by b:      X'c - X'WZ L d
            by L:      A L M^-1 + (Z'c - A L d) v' - Z's d'
            by theta:  its derivative with the modes held, - (d Z's / d theta)' L d
        """
        pattern = self.rows.pattern
        dispersion = distribution.dispersion
        v = modes.spherical
        correction = self._correction(modes, root, dispersion)
        inverse = modes.factor.selected_inverse().times_blocks(1 + correction.by_half_log_determinants)
        covariances = inverse.sandwiched(root.T).blocks
        wanted = Wanted(effects=False, fixed=True, conditional_covariances=covariances, theta=self._estimates_theta)
        sums = self.rows.sums(modes.position, wanted)._replace(scores=modes.sums.scores, zwz=modes.sums.zwz)

        scaled_loss = modes.penalized_loss / dispersion
        value = scaled_loss + modes.factor.log_determinant / 2 - distribution.saturated + correction.value
        by_effects = sums.scores / dispersion + sums.determinant_scores
        d = modes.factor.solve(pattern.transformed(root.T, by_effects) + v / dispersion + correction.by_modes)
        # The modes are a tiny Newton step short of exact, and log det M would show that.
        value -= d @ (pattern.transformed(root.T, sums.scores) + v)
        root_d = pattern.transformed(root, d)
        by_fixed = sums.fixed_scores / dispersion + sums.determinant_fixed_scores - root_d @ sums.zwx
        within_determinant = sums.zwz.trace_gradient(root, inverse)
        through_effects = pattern.outer_sums(by_effects - sums.zwz @ root_d, v) - pattern.outer_sums(sums.scores, d)
        by_theta = correction.by_theta
        if sums.theta:
            value -= sums.theta.saturated
            by_theta += sums.theta.by_loss + sums.theta.by_determinant - sums.theta.by_scores @ root_d
        self._finder.remember(modes.position, sums, value)
        return (
            value,
            by_fixed + correction.by_fixed,
            within_determinant + through_effects + correction.by_root,
            Partials(correction.by_log_dispersion - scaled_loss, by_theta),
        )

    def _correction(self, modes: Modes, root: Array, dispersion: float) -> Correction:
        if self.quadrature_points == 1:
            return Correction()
        points = self.quadrature_points
        return quadrature_correction(self.rows, modes, root.item(), dispersion, points, self._estimates_theta)

    def fixed_information(self, others: Vector, root: Array) -> Array:
        """With the random effects integrated out, it is (X'WX - X'WZ L M^-1 L' Z'WX) / dispersion."""
        unknown = np.full((len(self.start), len(self.start)), np.nan)
        modes = self.modes(others, root)
        if modes is None:
            return unknown
        sums = self.rows.sums(modes.position, Wanted(floored=True, fixed=True, gram=True))
        root = root * self.eta_unit
        factor = sums.zwz.sandwiched(root).factor_plus_identity()
        if factor is None:
            return unknown
        cross = self.rows.pattern.transformed(root.T, sums.zwx)
        return (sums.xwx - cross.T @ factor.solve(cross)) * self.eta_unit**2 / self.distribution(others).dispersion

    @property
    def _estimates_theta(self) -> bool:
        return isinstance(self.parameter, Theta)

    @property
    def _start_position(self) -> Position:
        return Position(self.parameter.at(self.parameter.start).family, self.start, np.zeros(self.rows.pattern.size))

    @cached_property
    def _finder(self) -> ModeFinder:
        return ModeFinder(self.rows, self._start_position, self.sums_at_start, self.eta_unit)
