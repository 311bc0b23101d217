"""All that a linear mixed model needs of the rows, from one pass. And its likelihood at one root, in general terms.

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
from linkfit.linalg.grouped import GroupedMatrix
from linkfit.solvers.mixed.moments import moment_variances
from linkfit.solvers.mixed.result import MixedFit
from linkfit.solvers.mixed.rows import MixedRows, Position, Wanted
from linkfit.solvers.mixed.search import singular_terms
from linkfit_scorer.expressions.guards import TINY

_ROUNDING = 1e-15  # of the sum of squares that a fit starts from
_CONFOUNDED = 1e-9  # the share of a random effect that the fixed ones leave, at or below their rounding
_LEAST_RESIDUAL_SHARE = 0.05  # of the variance, at the start


@dataclass(frozen=True, eq=False)
class LinearSums:
    """The response is replaced with r, its residual in the least squares fit `start`, to lose no digits to a mean."""

    start: Vector
    count: float  # of the observations
    zz: GroupedMatrix  # Z'Z
    zx: Array  # Z'[X r]
    xx: Array  # [X r]'[X r]

    @staticmethod
    def of(rows: MixedRows, least_squares: Position, gram: Array, count: float) -> "LinearSums":
        """`gram` is X'X."""
        sums = rows.sums(least_squares, Wanted(fixed=True))
        xr = -sums.fixed_scores[None]
        xx = np.block([[gram, xr.T], [xr, np.array([[2 * sums.losses.sum()]])]])
        return LinearSums(least_squares.fixed, count, sums.zwz, np.column_stack([sums.zwx, -sums.scores]), xx)

    @property
    def squares_floor(self) -> float:
        """The floor for a residual sum of squares, so that a perfect fit still has a logarithm."""
        return float(max(_ROUNDING * self.xx[-1, -1], TINY))

    def rough_root(self) -> Array:
        total_variance = max(self.xx[-1, -1], self.squares_floor) / self.count
        shares = moment_variances(self.zx[:, -1] / np.sqrt(total_variance), self.zz)
        residual_share = max(1 - shares.sum(), _LEAST_RESIDUAL_SHARE)
        return np.diag(np.sqrt(shares / residual_share))

    def is_confounded(self, term: slice) -> bool:
        """Whether the fixed effects can reproduce some effect of the term in every level.

        The restricted likelihood sees only what they leave, Z'Z - Z'X (X'X)^-1 X'Z, and is then flat in its variance.
        """
        pattern = self.zz.pattern
        zx = self.zx[:, :-1]
        explained = pattern.outer_sums(zx, Cholesky(BlockMatrix.of(self.xx[:-1, :-1])).solve(zx.T).T)[term, term]
        total = self.zz.total_block()[term, term]
        sizes = np.sqrt(total.diagonal() + TINY)
        return bool(np.linalg.eigvalsh((total - explained) / np.outer(sizes, sizes))[0] < _CONFOUNDED)


class Profiled(NamedTuple):
    deviance: float
    gradient: Array  # of half the deviance, by L
    shift: Vector  # of the fixed effects from `LinearSums.start`
    information: Cholesky  # of X'V^-1 X
    variance: float
    effects: Vector

    @property
    def fixed_covariance(self) -> Array:
        return self.variance * self.information.inverse()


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
    def noise(self, root: Array) -> float: ...

    @property
    def count(self) -> float:
        """The n of the likelihood."""
        return self.sums.count - self.reml * len(self.sums.start)

    @cached_property
    def level_information(self) -> Array:
        return self.sums.zz.mean_block()

    def __call__(self, others: Vector, root: Array) -> tuple[float, Vector, Array]:
        at = self.profiled(root)
        return at.deviance / 2, np.zeros(0), at.gradient

    def fixed_information(self, others: Vector, root: Array) -> Array:
        return np.zeros((0, 0))

    def deviance(self, log_determinant: float, squares: float, information: Cholesky) -> float:
        """`log_determinant` is that of V, and `squares` is e'V^-1 e."""
        deviance = log_determinant + self.count * (1 + np.log(2 * np.pi * squares / self.count))
        return float(deviance + information.log_determinant() if self.reml else deviance)

    def fit_at(self, root: Array, iterations: int, converged: bool) -> MixedFit:
        at = self.profiled(root)
        return MixedFit(
            fixed=self.sums.start + at.shift,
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
