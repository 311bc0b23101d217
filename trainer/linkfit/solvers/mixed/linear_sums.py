"""All that a linear mixed model needs of the rows, from one pass."""

from dataclasses import dataclass

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.linalg.blocks import BlockMatrix, Cholesky
from linkfit.linalg.grouped import GroupedMatrix
from linkfit.solvers.mixed.moments import moment_variances
from linkfit.solvers.mixed.rows import MixedRows, Position
from linkfit.solvers.mixed.sums import OfEffects, OfFixed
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
        of_effects, of_fixed = rows.sums(least_squares, [OfEffects(), OfFixed()])
        # A row's loss is r^2 / 2, whose derivative is -r.
        xr = -of_fixed.scores[None]
        xx = np.block([[gram, xr.T], [xr, np.array([[2 * of_effects.losses.sum()]])]])
        zx = np.column_stack([of_fixed.zwx, -of_effects.scores])
        return LinearSums(least_squares.fixed, count, of_effects.zwz, zx, xx)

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
