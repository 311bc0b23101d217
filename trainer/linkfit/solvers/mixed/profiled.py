"""The likelihood of a linear mixed model, as a function of the root alone.

With V = I + Z L L' Z', the likelihood is profiled over the fixed effects b and the residual variance, as in lme4
(Bates et al., 2015). With e = y - Xb, and n the count (less the fixed effects for REML),

    deviance = log det V + n (1 + log(2 pi e'V^-1 e / n))    and for REML also  + log det X'V^-1 X

Its derivative by L L' is Z'V^-1 Z - (n / e'V^-1 e) Z'V^-1 e e'V^-1 Z,
and for REML also - Z'V^-1 X (X'V^-1 X)^-1 X'V^-1 Z.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.linalg.blocks import BlockMatrix, Cholesky
from linkfit.solvers.mixed.linear_sums import LinearSums
from linkfit.solvers.mixed.result import MixedFit
from linkfit.solvers.mixed.singularity import singular_terms


class LeastSquares(NamedTuple):
    """The generalized least squares fit of r on X."""

    information: Cholesky  # of X'V^-1 X
    shift: Vector  # of the fixed effects from `LinearSums.start`

    @staticmethod
    def of(products: Array) -> "LeastSquares":
        """`products` is [X r]'V^-1 [X r]."""
        information = Cholesky(BlockMatrix.of(products[:-1, :-1]))
        return LeastSquares(information, information.solve(products[:-1, -1]))

    @property
    def to_residuals(self) -> Vector:
        """The residuals e are [X r] times this."""
        return np.append(-self.shift, 1.0)


class Profiled(NamedTuple):
    deviance: float
    gradient: Array  # of half the deviance, by L
    least_squares: LeastSquares
    variance: float
    effects: Vector

    @property
    def fixed_covariance(self) -> Array:
        return self.variance * self.least_squares.information.inverse()


@dataclass(eq=False)
class ProfiledLikelihood(ABC):
    """A `Likelihood` of L alone."""

    sums: LinearSums
    terms: Sequence[slice]
    reml: bool

    @abstractmethod
    def profiled(self, root: Array) -> Profiled: ...

    @abstractmethod
    def conditional_covariances(self, root: Array) -> list[Array]:
        """With M = L'Z'ZL + I, return each level's block of L M^-1 L'. Its unit is the residual variance."""

    @abstractmethod
    def rounding_error(self, root: Array) -> float: ...

    @property
    def count(self) -> float:
        """The n of the likelihood."""
        return self.sums.count - self.reml * len(self.sums.start)

    @cached_property
    def level_information(self) -> Array:
        return self.sums.zz.mean_block()

    def __call__(self, parameters: Vector, root: Array) -> tuple[float, Vector, Array]:
        at = self.profiled(root)
        return at.deviance / 2, np.zeros(0), at.gradient

    def fixed_information(self, parameters: Vector, root: Array) -> Array:
        return np.zeros((0, 0))

    def deviance(self, log_determinant: float, squares: float, information: Cholesky) -> float:
        """`log_determinant` is that of V, and `squares` is e'V^-1 e."""
        deviance = log_determinant + self.count * (1 + np.log(2 * np.pi * squares / self.count))
        return float(deviance + information.log_determinant() if self.reml else deviance)

    def fit_at(self, root: Array, iterations: int, converged: bool) -> MixedFit:
        at = self.profiled(root)
        return MixedFit(
            fixed=self.sums.start + at.least_squares.shift,
            fixed_covariance=at.fixed_covariance,
            covariance=at.variance * root @ root.T,
            dispersion=at.variance,
            effects=at.effects,
            effect_covariances=[at.variance * blocks for blocks in self.conditional_covariances(root)],
            deviance=at.deviance,
            iterations=iterations,
            converged=converged,
            singular_terms=singular_terms(self, root),
        )
