"""Finds the conditional modes: the spherical effects v that minimize loss + |v|^2 / 2, given all else."""

from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.families.base import ExponentialFamily
from linkfit.linalg.grouped import Factorization
from linkfit.solvers.mixed.rows import MixedRows, Position
from linkfit.solvers.mixed.sums import EffectSums, FixedSums, OfEffects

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
    sums: EffectSums
    factor: Factorization  # of M = L'Z'WZ L + I, with the observed W

    def are_for(self, family: ExponentialFamily, fixed: Vector, root: Array) -> bool:
        at = self.position
        return at.family == family and np.array_equal(at.fixed, fixed) and np.array_equal(self.root, root)


class Taylor(NamedTuple):
    """The rows' losses to second order about a position. They predict the modes for other parameters."""

    position: Position
    of_effects: EffectSums
    of_fixed: FixedSums
    value: float = np.inf  # of minus the log-likelihood there


class ModeFinder:
    """It remembers where the likelihood was last evaluated, and begins each search from what that predicts."""

    def __init__(self, rows: MixedRows, start: Taylor, eta_unit: float) -> None:
        self._rows = rows
        self._eta_unit = eta_unit
        self._latest = start
        self._best = start
        self._last_modes: Modes | None = None

    def remember(self, taylor: Taylor) -> None:
        self._latest = taylor
        if taylor.value < self._best.value:
            self._best = taylor

    def return_to_best(self) -> None:
        """A loss that is not convex can have several modes, and a later start may have led to others."""
        if self._latest is not self._best:
            self._latest = self._best
            self._last_modes = None

    @np.errstate(all="ignore")
    def find(self, family: ExponentialFamily, fixed: Vector, root: Array) -> Modes | None:
        """Should the prediction be far off or lead nowhere, start from 0, and then from the last modes."""
        last_modes = self._last_modes
        if last_modes and last_modes.are_for(family, fixed, root):
            return last_modes
        starts = [self._predicted(fixed, root), np.zeros(self._rows.pattern.size)]
        starts += [last_modes.spherical] if last_modes else []
        for start in starts:
            if start is not None and (modes := self._newton(family, fixed, root, start)):
                self._last_modes = modes
                return modes
        return None

    def _predicted(self, fixed: Vector, root: Array) -> Vector | None:
        pattern = self._rows.pattern
        about, sums, of_fixed, _ = self._latest
        factor = _factored(sums, root) if about.effects.any() else None
        if factor is None:
            return None
        # This is Z'W times the working response.
        right_side = sums.zwz @ about.effects - sums.scores - of_fixed.zwx @ (fixed - about.fixed)
        predicted = factor.solve(pattern.transformed(root.T, right_side))
        distance = abs(pattern.transformed(root, predicted) - about.effects).max()
        return predicted if distance < _FARTHEST_START * self._eta_unit else None

    def _newton(self, family: ExponentialFamily, fixed: Vector, root: Array, start: Vector) -> Modes | None:
        """The effects fall into independent parts, which are the columns here. Each halves its steps on its own.

        With one group, every level is such a part. Otherwise there is just one.
        """
        pattern = self._rows.pattern
        parts = 1 if pattern.cells else pattern.shapes[0].levels
        spherical = start.reshape(-1, parts)
        step = np.zeros(spherical.shape)
        best_values = np.full(parts, np.inf)
        out_of_range = np.zeros(parts, int)
        for _ in range(_MOST_STEPS):
            trial = spherical + step
            position = Position(family, fixed, pattern.transformed(root, trial.ravel()))
            (sums,) = self._rows.sums(position, [OfEffects()])
            values = sums.losses + (trial * trial).sum(axis=0) / 2
            is_better = np.isfinite(values) & (values <= best_values + self._rounding_error(values, sums))
            spherical = np.where(is_better, trial, spherical)
            best_values = np.where(is_better, values, best_values)
            out_of_range += ~np.isfinite(values)
            if not np.isfinite(best_values).all() or out_of_range.max() > _MOST_OUT_OF_RANGE:
                return None
            if not is_better.all():  # The others wait, since a part outside the family's range has no curvature.
                step = np.where(is_better, 0.0, step / 2)
                continue

            observed = _factored(sums, root)
            factor = observed or self._floored_factor(position, root)
            if factor is None:
                return None
            gradient = pattern.transformed(root.T, sums.scores).reshape(-1, parts) + spherical
            step, is_stationary = self._step(factor, gradient, root)
            if is_stationary:
                if observed is None:  # A point that curves downwards in some direction is no mode.
                    return None
                return Modes(position, root, spherical.ravel(), float(best_values.sum()), sums, observed)
        return None

    def _step(self, factor: Factorization, gradient: Array, root: Array) -> tuple[Array, bool]:
        """Return Newton's step, shortened in the parts where it is long, and whether it is negligible in all."""
        step = -factor.solve(gradient.ravel()).reshape(gradient.shape)
        change_of_effects = self._rows.pattern.transformed(root, step.ravel()).reshape(gradient.shape)
        lengths = abs(change_of_effects).max(axis=0) / self._eta_unit
        decrements = abs(gradient * step).sum(axis=0)
        is_negligible = (lengths < _TOLERANCE) | (decrements < _TOLERANCE**2)
        return step / np.maximum(lengths / _LONGEST_STEP, 1.0), bool(is_negligible.all())

    def _floored_factor(self, position: Position, root: Array) -> Factorization | None:
        """Away from the modes, a loss that is not convex can curve downwards. This still leads downhill."""
        (sums,) = self._rows.sums(position, [OfEffects()], floored=True)
        return _factored(sums, root)

    def _rounding_error(self, values: Vector, sums: EffectSums) -> Vector:
        """Return how much rounding can add to each part's value."""
        of_levels = abs(sums.zwz.level_blocks()[0].trace())
        working_weights = of_levels if len(values) > 1 else of_levels.sum()
        return _SUM_ROUNDING * (1 + abs(values)) + ROW_ROUNDING * working_weights * self._eta_unit**2


def _factored(sums: EffectSums, root: Array) -> Factorization | None:
    return sums.zwz.sandwiched(root).factor_plus_identity()
