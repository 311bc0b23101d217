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
from linkfit.solvers.mixed.modes import ROW_ROUNDING, ModeFinder, Modes, Taylor
from linkfit.solvers.mixed.quadrature import Correction, quadrature_correction
from linkfit.solvers.mixed.rows import MixedRows, Position
from linkfit.solvers.mixed.sums import OfDeterminant, OfEffects, OfFixed, OfGram, OfTheta, Summand


@dataclass(eq=False)
class LaplaceLikelihood:
    """A `Likelihood`. Its fixed effects and its L are measured in `eta_unit`.

    Each evaluation leaves its modes behind, as the start for the next.
    """

    rows: MixedRows
    terms: Sequence[slice]
    parameter: FamilyParameter
    start: Vector  # the fixed effects of a fit without groups
    eta_unit: float  # a moderate change of eta
    quadrature_points: int

    @cached_property
    def at_start(self) -> Taylor:
        position = Position(
            self.parameter.at(self.parameter.start).family, self.start, np.zeros(self.rows.pattern.size)
        )
        return Taylor(position, *self.rows.sums(position, [OfEffects(), OfFixed()], floored=True))

    @cached_property
    def level_information(self) -> Array:
        return self.at_start.of_effects.zwz.mean_block() * self.eta_unit**2

    def rounding_error(self, root: Array) -> float:
        working_weight = self.at_start.of_effects.zwz.level_blocks()[0].trace().sum()
        return ROW_ROUNDING * float(working_weight) * self.eta_unit**2

    def fixed_effects(self, parameters: Vector) -> Vector:
        return parameters[: len(self.start)] * self.eta_unit

    def distribution(self, parameters: Vector) -> Distribution:
        return self.parameter.at(parameters[len(self.start) :])

    def modes(self, parameters: Vector, root: Array) -> Modes | None:
        return self._finder.find(
            self.distribution(parameters).family, self.fixed_effects(parameters), root * self.eta_unit
        )

    def modes_at_optimum(self, parameters: Vector, root: Array) -> Modes | None:
        self._finder.return_to_best()
        return self.modes(parameters, root)

    @np.errstate(all="ignore")
    def __call__(self, parameters: Vector, root: Array) -> tuple[float, Vector, Array]:
        modes = self.modes(parameters, root)
        if modes is not None:
            value, by_fixed, by_root, partials = self._value_and_gradient(modes, self.distribution(parameters))
            by_parameter = self.parameter.gradient(parameters[len(self.start) :], partials)
            by_others = np.concatenate([by_fixed * self.eta_unit, by_parameter])
            if np.isfinite(value + by_others.sum() + by_root.sum()):
                return value, by_others, by_root * self.eta_unit
        return np.inf, np.zeros(len(parameters)), np.zeros(root.shape)

    def _value_and_gradient(self, modes: Modes, distribution: Distribution) -> tuple[float, Vector, Array, Partials]:
        """Return the value, and its derivatives by the fixed effects b, by L and by the family's parameters.

        Write c = s / dispersion + a for the value's derivative by each row's eta, where `sums.py` defines s and a.
        The modes solve g = L'Z's + v = 0, and so move with every parameter. The value's derivative by them is
        h = L'Z'c + v / dispersion. With d = M^-1 h, the chain rule gives

            by b:      X'c - X'WZ L d
            by L:      A L M^-1 + (Z'c - A L d) v' - Z's d'
            by theta:  its derivative with the modes held, - (d Z's / d theta)' L d

        Newton's method leaves a tiny g, and one more step would change the value by -d'g.

        Quadrature adds a correction to the value, to h and to each derivative. It depends on each level's M too, which
        changes the weight of that level's log M, and so multiplies its M^-1 in a and in A L M^-1.
        """
        pattern = self.rows.pattern
        dispersion = distribution.relative_dispersion
        root = modes.root
        v = modes.spherical
        _, scores, zwz = modes.sums
        correction = self._correction(modes, dispersion)
        weighted_inverse = modes.factor.selected_inverse().times_blocks(1 + correction.by_half_log_determinants)
        covariances = weighted_inverse.sandwiched(root.T).blocks
        summands: list[Summand] = [OfFixed(), OfDeterminant(covariances, self._estimates_theta)]
        summands += [OfTheta()] if self._estimates_theta else []
        of_fixed, of_determinant, *of_theta = self.rows.sums(modes.position, summands)

        zc = scores / dispersion + of_determinant.by_effects
        xc = of_fixed.scores / dispersion + of_determinant.by_fixed
        h = pattern.transformed(root.T, zc) + v / dispersion + correction.by_modes
        g = pattern.transformed(root.T, scores) + v
        d = modes.factor.solve(h)
        root_d = pattern.transformed(root, d)

        scaled_loss = modes.penalized_loss / dispersion
        value = scaled_loss + modes.factor.log_determinant / 2 - distribution.saturated + correction.value - d @ g
        by_fixed = xc - root_d @ of_fixed.zwx + correction.by_fixed
        through_effects = pattern.outer_sums(zc - zwz @ root_d, v) - pattern.outer_sums(scores, d)
        by_root = zwz.trace_gradient(root, weighted_inverse) + through_effects + correction.by_root
        by_theta = of_determinant.by_theta + correction.by_theta
        for saturated, rows_by_theta, scores_by_theta in of_theta:
            value -= saturated
            by_theta += rows_by_theta - scores_by_theta @ root_d

        self._finder.remember(Taylor(modes.position, modes.sums, of_fixed, value))
        return value, by_fixed, by_root, Partials(correction.by_log_dispersion - scaled_loss, by_theta)

    def _correction(self, modes: Modes, dispersion: float) -> Correction:
        if self.quadrature_points == 1:
            return Correction()
        points = self.quadrature_points
        return quadrature_correction(self.rows, modes, dispersion, points, self._estimates_theta)

    def fixed_information(self, parameters: Vector, root: Array) -> Array:
        """With the random effects integrated out, it is (X'WX - X'WZ L M^-1 L' Z'WX) / dispersion."""
        unknown = np.full((len(self.start), len(self.start)), np.nan)
        modes = self.modes(parameters, root)
        if modes is None:
            return unknown
        of_effects, of_fixed, xwx = self.rows.sums(modes.position, [OfEffects(), OfFixed(), OfGram()], floored=True)
        factor = of_effects.zwz.sandwiched(modes.root).factor_plus_identity()
        if factor is None:
            return unknown
        cross = self.rows.pattern.transformed(modes.root.T, of_fixed.zwx)
        information = (xwx - cross.T @ factor.solve(cross)) / self.distribution(parameters).relative_dispersion
        return information * self.eta_unit**2

    @property
    def _estimates_theta(self) -> bool:
        return isinstance(self.parameter, Theta)

    @cached_property
    def _finder(self) -> ModeFinder:
        return ModeFinder(self.rows, self.at_start, self.eta_unit)
