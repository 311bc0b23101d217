"""From linear predictors to what a model predicts. The same lines run on arrays and are recorded for exports."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import ClassVar, NamedTuple

import numpy as np

from linkfit_scorer.expressions.guards import bounded_exp
from linkfit_scorer.expressions.operations import Value
from linkfit_scorer.model.links import Link


class Prediction(NamedTuple):
    value: Value  # the mean, or the label's index as a float
    probabilities: Sequence[Value] = ()


@dataclass(frozen=True)
class Regression:
    """The prediction is the mean."""

    link: Link
    classes: ClassVar[tuple[str, ...]] = ()

    def predict(self, eta: Sequence[Value]) -> Prediction:
        return Prediction(self.link.inverse.mean(eta[0]))


@dataclass(frozen=True)
class Binary:
    """The label is the second class when its probability is at least the threshold."""

    link: Link
    classes: tuple[str, ...]
    threshold: float = 0.5

    def predict(self, eta: Sequence[Value]) -> Prediction:
        p1, p0 = self.link.inverse.tails(eta[0])
        return Prediction(np.where(p1 < self.threshold, 0.0, 1.0), [p0, p1])


@dataclass(frozen=True)
class Multinomial:
    """P(y = k) = exp(eta_k) / sum_j exp(eta_j). The label is the first class of highest probability."""

    classes: tuple[str, ...]

    def predict(self, eta: Sequence[Value]) -> Prediction:
        largest = reduce(np.maximum, eta)
        odds = [bounded_exp(one - largest) for one in eta]
        total = reduce(lambda a, b: a + b, odds)
        # Comparing eta rather than exp(eta) keeps the label free of any one library's rounding.
        return Prediction(_first_not([one < largest for one in eta[:-1]]), [one / total for one in odds])


@dataclass(frozen=True)
class Ordinal:
    """P(y <= c) = F(eta + thresholds[c]). The label is the first class at which that exceeds 1/2."""

    link: Link
    classes: tuple[str, ...]
    thresholds: tuple[float, ...]

    def predict(self, eta: Sequence[Value]) -> Prediction:
        tails = [self.link.inverse.tails(eta[0] + threshold) for threshold in self.thresholds]
        # Differencing the smaller tail avoids cancellation.
        between = [
            np.maximum(np.where(below < 0.5, up_to - below, at_least - above), 0.0)
            for (below, at_least), (up_to, above) in pairwise(tails)
        ]
        label = _first_not([up_to <= 0.5 for up_to, _ in tails])
        return Prediction(label, [tails[0][0], *between, tails[-1][1]])


def _first_not(conditions: Sequence[Value]) -> Value:
    """The index of the first condition that is false, or their number if all hold."""
    index: Value = float(len(conditions))
    for position in reversed(range(len(conditions))):
        index = np.where(conditions[position], index, float(position))
    return index


Response = Regression | Binary | Multinomial | Ordinal
