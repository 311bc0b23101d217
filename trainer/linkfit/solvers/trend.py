"""What Newton's successive steps show: convergence, rounding noise, a crawl, or a way to infinity."""

import math
from typing import NamedTuple

from linkfit.arrays import Array, Vector
from linkfit.solvers.stopping import Outcome, Stopping

# Lengths in the Hessian's norm, relative to the spread of the response.
ROUNDING = 1e-6  # steps this short that fail to shrink under an exact Hessian are rounding noise
_FLAT = 1e-4  # steps this short, but long and steady in the coefficients, may head for infinity

_LONG = 0.02  # the change of one standardized coefficient
_COEFFICIENT_TOLERANCE = 1e4  # for that change, in multiples of the tolerance for the whole step

_MOVING_SHARE = 0.1  # of the largest change, from which a coefficient is named as one that diverges

# Ratios of a step to the one before it.
_STEADY = 0.7  # On the way to infinity each step is as long as the last.
_NOT_SHRINKING = 0.9
_SAFETY = 3  # Steps that shrink by the ratio r leave r / (1 - r) of the last, which is below 3 r up to r = 2 / 3.

_FLAT_STEPS = 3  # in a row, before the rows are asked whether they are separated
_CRAWLING = 0.7  # the ratio of successive steps under exact Hessians, at which those no longer help
_CRAWLING_STEPS = 5  # in a row, before BFGS updates take over
_SECANT_STEPS = 15  # for which they then do


class Step(NamedTuple):
    """The sizes of a proposed step."""

    length: float  # in the Hessian's norm
    ratio: float  # of that to the last step's
    is_exact: bool  # the Hessian, which is also from the step's own start
    unpenalized: Vector  # the size of each coefficient's change, or 0 if a penalty keeps it finite
    unsettled_change: float  # the largest of the coefficients' changes that exceed the tolerance, or 0 if none does
    is_last: bool

    @staticmethod
    def of(
        change: Vector, length: float, last_length: float, is_exact: bool, is_unpenalized: Array, stop: Stopping
    ) -> "Step":
        ratio = length / last_length if 0 < last_length < math.inf else 1.0
        left_over = length * min(1.0, _SAFETY * ratio)  # roughly the distance to the optimum after this step
        # The Hessian's norm overlooks the coefficient of a few rows among many, so its own change must be small too.
        sizes = abs(change)
        largest = sizes.max(initial=0.0) if stop.is_scale_free and stop.tolerance < ROUNDING else 0.0
        unsettled_change = largest if largest > _COEFFICIENT_TOLERANCE * stop.tolerance else 0.0
        is_last = left_over <= stop.tolerance and not unsettled_change
        return Step(length, ratio, is_exact, sizes * is_unpenalized, unsettled_change, is_last)

    @property
    def moving(self) -> Array:
        """A mask of the coefficients that carry the step."""
        return self.unpenalized > _MOVING_SHARE * self.unpenalized.max()

    @property
    def outcome_at_rest(self) -> Outcome:
        """If no further step can be taken."""
        return Outcome.CONVERGED if self.length < ROUNDING and self.unsettled_change < _LONG else Outcome.STALLED


class Trend(NamedTuple):
    last: Step | None = None
    flat_steps: int = 0
    crawling_steps: int = 0
    secant_steps: int = 0  # that are left before the next fresh Hessian
    may_diverge: bool = False
    is_rounding: bool = False

    def after(self, step: Step, can_separate: bool) -> "Trend":
        longest = step.unpenalized.max()
        is_long = longest > _LONG
        is_steady = self.last is None or longest > _STEADY * self.last.unpenalized.max()
        is_flat = step.is_exact and step.length < _FLAT and is_long and is_steady
        flat_steps = self.flat_steps + 1 if is_flat else 0

        # On the way to infinity steps are slow too, and only exact Hessians show that.
        is_crawling = step.is_exact and step.ratio > _CRAWLING and not (can_separate and is_long)
        crawling_steps = self.crawling_steps + 1 if is_crawling else 0

        # Rounding in the many rows can hide that the change of a few rows' coefficient is still shrinking.
        is_shrinking = 0 < step.unsettled_change < (self.last.unsettled_change / 2 if self.last else math.inf)
        return Trend(
            last=step,
            flat_steps=flat_steps,
            crawling_steps=crawling_steps,
            secant_steps=_SECANT_STEPS if crawling_steps == _CRAWLING_STEPS else max(self.secant_steps - 1, 0),
            may_diverge=flat_steps >= _FLAT_STEPS or (step.length < ROUNDING and is_long),
            is_rounding=step.is_exact and step.length < ROUNDING and step.ratio > _NOT_SHRINKING and not is_shrinking,
        )
