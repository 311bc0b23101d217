"""Finds the conditional modes: the spherical effects v that minimize loss + |v|^2 / 2, given all else."""

from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.families.base import ExponentialFamily
from linkfit.linalg.grouped import Factorization
from linkfit.solvers.mixed.rows import MixedRows, Position, Sums, Wanted

# In u, as multiples of a moderate change of eta.
_TOLERANCE = 1e-10  # of a Newton step
_LONGEST_STEP = 3.0
_FARTHEST_START = 100.0  # from the last modes; a predicted start that is further off is not trusted

_MOST_STEPS = 100
_MOST_OUT_OF_RANGE = 15  # steps of one part; with more, its mode lies on the edge of the family's range
_SUM_ROUNDING = 1e-11  # of a sum of losses, relative to itself
ROW_ROUNDING = 1e-14  # of a row's loss, relative to its working weight


class Modes(NamedTuple):
    position: Position
    root: Array
    spherical: Vector  # v
    penalized_loss: float
    sums: Sums  # of the effects alone
    factor: Factorization  # of M = L'Z'WZ L + I, with the observed W

    def are_for(self, family: ExponentialFamily, fixed: Vector, root: Array) -> bool:
        at = self.position
        return at.family == family and np.array_equal(at.fixed, fixed) and np.array_equal(self.root, root)


class ModeFinder:
    """Each search begins from what the rows' losses, taken to second order where they were last expanded, predict."""

    def __init__(self, rows: MixedRows, start: Position, sums: Sums, eta_unit: float) -> None:
        """`sums` are those at the start, with X's."""
        self._rows = rows
        self._eta_unit = eta_unit
        self._last: Modes | None = None
        self._expanded_at = start
        self._expansion = sums
        self._best = np.inf, start, sums

    def remember(self, position: Position, sums: Sums, value: float) -> None:
        """`value` is minus the log-likelihood there."""
        self._expanded_at = position
        self._expansion = sums
        if value < self._best[0]:
            self._best = value, position, sums

    def return_to_best(self) -> None:
        """A loss that is not convex can have several modes, and a later start may have led to others."""
        _, position, sums = self._best
        if position is not self._expanded_at:
            self._expanded_at = position
            self._expansion = sums
            self._last = None

    @np.errstate(all="ignore")
    def find(self, family: ExponentialFamily, fixed: Vector, root: Array) -> Modes | None:
        """Should the prediction be far off or lead nowhere, start from 0, and then from the last modes."""
        last = self._last
        if last and last.are_for(family, fixed, root):
            return last
        starts = [self._predicted(fixed, root), np.zeros(self._rows.pattern.size), last and last.spherical]
        for start in starts:
            if start is not None and (modes := self._newton(family, fixed, root, start)):
                self._last = modes
                return modes
        return None

    def _predicted(self, fixed: Vector, root: Array) -> Vector | None:
        pattern = self._rows.pattern
        last = self._expanded_at
        sums = self._expansion
        factor = sums.zwz.sandwiched(root).factor_plus_identity() if last.effects.any() else None
        if factor is None:
            return None
        working_response = sums.zwz @ last.effects - sums.scores - sums.zwx @ (fixed - last.fixed)  # as Z'W times it
        predicted = factor.solve(pattern.transformed(root.T, working_response))
        distance = abs(pattern.transformed(root, predicted) - last.effects).max()
        return predicted if distance < _FARTHEST_START * self._eta_unit else None

    def _newton(self, family: ExponentialFamily, fixed: Vector, root: Array, start: Vector) -> Modes | None:
        """The effects fall into independent parts, which are the columns here. Each halves its steps on its own.

        With one group, every level is such a part. Otherwise there is just one.
        """
        pattern = self._rows.pattern
        parts = 1 if pattern.cells else pattern.shapes[0].levels
        spherical = start.reshape(-1, parts)
        step = np.zeros(spherical.shape)
        least = np.full(parts, np.inf)
        out_of_range = np.zeros(parts, int)
        for _ in range(_MOST_STEPS):
            trial = spherical + step
            position = Position(family, fixed, pattern.transformed(root, trial.ravel()))
            sums = self._rows.sums(position, Wanted())
            values = sums.losses + (trial * trial).sum(axis=0) / 2
            is_better = np.isfinite(values) & (values <= least + self._allowance(values, sums))
            spherical = np.where(is_better, trial, spherical)
            least = np.where(is_better, values, least)
            out_of_range += ~np.isfinite(values)
            if not np.isfinite(least).all() or out_of_range.max() > _MOST_OUT_OF_RANGE:
                return None
            if not is_better.all():  # The others wait, since a part outside the family's range has no curvature.
                step = np.where(is_better, 0.0, step / 2)
                continue

            observed = sums.zwz.sandwiched(root).factor_plus_identity()
            factor = observed or self._floored_factor(position, root)
            if factor is None:
                return None
            gradient = pattern.transformed(root.T, sums.scores) + trial.ravel()
            step = -factor.solve(gradient).reshape(-1, parts)
            change = abs(pattern.transformed(root, step.ravel())).reshape(-1, parts).max(axis=0) / self._eta_unit
            decrement = abs(gradient.reshape(-1, parts) * step).sum(axis=0)
            if not np.isfinite(change).all():
                return None
            if ((change < _TOLERANCE) | (decrement < _TOLERANCE**2)).all():
                modes = Modes(position, root, spherical.ravel(), float(least.sum()), sums, factor)
                return modes if factor is observed else None
            step /= np.maximum(change / _LONGEST_STEP, 1.0)
        return None

    def _floored_factor(self, position: Position, root: Array) -> Factorization | None:
        """Away from the modes, a loss that is not convex can curve downwards. This still leads downhill."""
        return self._rows.sums(position, Wanted(floored=True)).zwz.sandwiched(root).factor_plus_identity()

    def _allowance(self, values: Vector, sums: Sums) -> Vector:
        """Return how much rounding can add to each part's value."""
        by_level = [abs(blocks.trace()) for blocks in sums.zwz.level_blocks()]
        working_weights = by_level[0] if len(by_level) == 1 else by_level[0].sum()
        return _SUM_ROUNDING * (1 + abs(values)) + ROW_ROUNDING * working_weights * self._eta_unit**2
