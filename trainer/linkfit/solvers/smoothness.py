"""Chooses smoothing parameters on a working linear model, from its Gram matrix alone (as mgcv's bam does).

The model's residual sum of squares is residual + 2 gradient'(b - start) + (b - start)' gram (b - start), and
smooth j adds exp(rho_j) b'S_j b.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.gram import Cholesky, Gram
from linkfit.solvers.small import minimize

_RANGE = 25.0  # of rho about its natural size; beyond it a smooth is a straight line, or free, to rounding
_TOLERANCE = 1e-9


class Wiggle(NamedTuple):
    """One smooth's penalty, over all the coefficients that it touches."""

    positions: Array
    matrix: Array


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """Reduced to the smooths' coefficients: minimize total - 2 b'right + b' gram b."""

    gram: Array
    right: Vector
    total: float
    others: int  # the coefficients that were eliminated
    rows: int
    has_dispersion: bool
    penalties: list[Array]
    ranks: Array

    @staticmethod
    def of(
        gram: Gram,
        gradient: Vector,
        start: Vector,
        residual: float,
        wiggles: Sequence[Wiggle],
        rows: int,
        has_dispersion: bool,
    ) -> "WorkingModel":
        own = np.concatenate([wiggle.positions for wiggle in wiggles])
        other = np.ones(gram.size, bool)
        other[own] = False
        picks = np.zeros((gram.size, len(own)))
        picks[own, np.arange(len(own))] = 1.0
        columns, solve = gram @ picks, gram.solver(other)
        through = solve(columns[other])
        reduced = columns[own] - columns[other].T @ through
        slope, b = gradient[own] - gradient[other] @ through, start[own]
        total = residual - gradient[other] @ solve(gradient[other]) - 2 * slope @ b + b @ reduced @ b
        penalties = [np.zeros(reduced.shape) for _ in wiggles]
        for penalty, wiggle in zip(penalties, wiggles, strict=True):
            inside = np.flatnonzero(np.isin(own, wiggle.positions))
            penalty[np.ix_(inside, inside)] = wiggle.matrix
        ranks = np.array([np.linalg.matrix_rank(wiggle.matrix, hermitian=True, rtol=1e-14) for wiggle in wiggles])
        return WorkingModel(
            reduced, reduced @ b - slope, total, int(other.sum()), rows, has_dispersion, penalties, ranks
        )

    def choose(self, criterion: str, start: Vector | None) -> Vector:
        """The best rho. The first time, a coarse scan picks the start, since the criteria can have several minima."""
        score = self._reml if criterion == "REML" else self._gcv
        natural = np.log([self.gram.diagonal()[s.diagonal() > 0].sum() / s.trace() + 1e-300 for s in self.penalties])
        if start is None:
            start = min((natural + shift for shift in range(-6, 13, 2)), key=lambda rho: score(rho)[0])
            for unit in np.eye(len(natural)):
                trials = [start, *(start + unit * (natural + shift - start) for shift in range(-6, 13, 2))]
                start = min(trials, key=lambda rho: score(rho)[0])

        def bounded(rho: Vector) -> tuple[float, Vector]:
            inside = np.clip(rho, natural - _RANGE, natural + _RANGE)
            value, gradient = score(inside)
            return value, np.where(inside == rho, gradient, 0.0)

        return np.clip(minimize(bounded, start, _TOLERANCE).x, natural - _RANGE, natural + _RANGE)

    def _solved(self, rho: Vector) -> tuple[list[Array], Array, Vector, float]:
        weighted = [np.exp(one) * penalty for one, penalty in zip(rho, self.penalties, strict=True)]
        factor = Cholesky(Gram.of(self.gram + sum(weighted)))
        return weighted, factor.inverse(), factor.solve(self.right), factor.log_determinant()

    def _reml(self, rho: Vector) -> tuple[float, Vector]:
        """Minus twice the restricted log-likelihood, with the dispersion profiled out if it is unknown."""
        weighted, inverse, b, log_determinant = self._solved(rho)
        squares = self.total - b @ self.right
        fit, rate = self._profiled(squares, self.rows - self.others - len(b) + self.ranks.sum())
        gradient = np.array([rate * (b @ s @ b) + (inverse * s).sum() for s in weighted]) - self.ranks
        return fit + log_determinant - self.ranks @ rho, gradient

    def _gcv(self, rho: Vector) -> tuple[float, Vector]:
        """n log GCV; or, if the dispersion is known, n UBRE."""
        weighted, inverse, b, _ = self._solved(rho)
        pull = sum(weighted) @ b
        fit, rate = self._profiled(self.total - b @ self.right - b @ pull, self.rows)
        influence = inverse @ self.gram
        edf, sandwich = self.others + influence.trace(), influence @ inverse
        left = max(self.rows - edf, 1e-6)
        cost, cost_rate = (
            (-2 * self.rows * np.log(left), 2 * self.rows / left) if self.has_dispersion else (2 * edf, 2.0)
        )
        return fit + cost, np.array(
            [2 * rate * (pull @ inverse @ s @ b) - cost_rate * (sandwich * s).sum() for s in weighted]
        )

    def _profiled(self, squares: float, count: float) -> tuple[float, float]:
        """The term that measures fit, and its derivative by the sum of squares."""
        if not self.has_dispersion:
            return squares, 1.0
        squares = max(squares, 0.0) + 1e-13 * abs(self.total) + 1e-300
        return count * np.log(squares), count / squares
