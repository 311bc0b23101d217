"""From linear predictors to what a model predicts. Like the links, written once for NumPy, ONNX and SQL."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import ClassVar, NamedTuple

from linkfit_scorer.model.links import Link, Operations, Value, bounded_exp


class Prediction(NamedTuple):
    value: Value  # the mean, or the label's index as a float
    probabilities: Sequence[Value] = ()


@dataclass(frozen=True)
class Regression:
    link: Link
    classes: ClassVar[tuple[str, ...]] = ()

    def predict(self, eta: Sequence[Value], xp: Operations) -> Prediction:
        return Prediction(self.link.mean(eta[0], xp))


@dataclass(frozen=True)
class Binary:
    link: Link
    classes: tuple[str, ...]
    threshold: float = 0.5

    def predict(self, eta: Sequence[Value], xp: Operations) -> Prediction:
        p1, p0 = self.link.tails(eta[0], xp)
        return Prediction(xp.where(p1 < self.threshold, 0.0, 1.0), [p0, p1])


@dataclass(frozen=True)
class Multinomial:
    classes: tuple[str, ...]

    def predict(self, eta: Sequence[Value], xp: Operations) -> Prediction:
        largest = reduce(xp.maximum, eta)
        odds = [bounded_exp(one - largest, xp) for one in eta]
        total = reduce(lambda a, b: a + b, odds)
        # Comparing eta rather than exp(eta) keeps the label free of any one library's rounding.
        return Prediction(_first_not([one < largest for one in eta[:-1]], xp), [one / total for one in odds])


@dataclass(frozen=True)
class Ordinal:
    link: Link
    classes: tuple[str, ...]
    thresholds: tuple[float, ...]

    def predict(self, eta: Sequence[Value], xp: Operations) -> Prediction:
        tails = [self.link.tails(eta[0] + threshold, xp) for threshold in self.thresholds]
        # Differencing the smaller tail avoids cancellation.
        between = [
            xp.maximum(xp.where(below < 0.5, up_to - below, at_least - above), 0.0)
            for (below, at_least), (up_to, above) in pairwise(tails)
        ]
        label = _first_not([up_to <= 0.5 for up_to, _ in tails], xp)
        return Prediction(label, [tails[0][0], *between, tails[-1][1]])


def _first_not(conditions: Sequence[Value], xp: Operations) -> Value:
    """The index of the first condition that is false, or their number if all hold."""
    index: Value = float(len(conditions))
    for position in reversed(range(len(conditions))):
        index = xp.where(conditions[position], index, float(position))
    return index


Response = Regression | Binary | Multinomial | Ordinal
