"""Families for more than two classes. They have several linear predictors per row."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from linkfit.arrays import Array
from linkfit.families.base import Family, Shape
from linkfit.families.links import CLogLog, Link, Logit, Probit
from linkfit_scorer.expressions.guards import above_zero
from linkfit_scorer.model import responses


def indicators(y: Array, classes: int) -> Array:
    """(classes, rows): 1 at each row's class."""
    return np.stack([y == k for k in range(classes)]).astype(np.float64)


def _softmax(eta: Array) -> Array:
    odds = np.exp(eta - eta.max(axis=0))
    return odds / odds.sum(axis=0)


@dataclass(frozen=True)
class Multinomial(Family):
    """P(y = k) = exp(eta_k) / sum_j exp(eta_j)"""

    name = "multinomial"
    links: ClassVar[dict[str, None]] = {"multinomial": None}
    is_classifier = True
    fewest_classes = 2
    has_many_classes = True
    has_slopes_by_class = True
    classes: int

    @classmethod
    def of(cls, link: Any, shape: Shape, classes: int) -> Family:
        return cls(classes)

    @property
    def predictors(self) -> int:
        return self.classes

    def loss_and_score(self, y: Array, eta: Array) -> tuple[Array, Array]:
        observed = indicators(y, self.classes)
        shifted = eta - eta.max(axis=1, keepdims=True)
        odds = np.exp(shifted)
        total = odds.sum(axis=1, keepdims=True)
        odds *= 1 / total
        odds -= observed
        shifted *= observed
        return np.log(total[:, 0]) - shifted.sum(axis=1), odds

    def curvature(self, y: Array, eta: Array, expected: bool) -> Iterator[tuple[tuple[int, int], Array]]:
        p = _softmax(eta)
        for second in range(self.classes):
            for first in range(second):
                yield (first, second), p[first] * p[second]
            yield (second, second), p[second] * (1 - p[second])

    def probabilities(self, eta: Array) -> Array:
        return _softmax(eta)

    def own_curvatures(self, y: Array, eta: Array) -> Array:
        """The diagonal of `curvature`, for eta (fits, predictors, rows). It spares the products of all pairs."""
        odds = np.exp(eta - eta.max(axis=1, keepdims=True))
        p = odds * (1 / odds.sum(axis=1, keepdims=True))
        return p * (1 - p)

    def curvature_gradient(self, y: Array, eta: Array, changes: Array) -> Array:
        """a'Wa is the variance of a over the classes. Its derivative by eta_k is p_k ((a_k - mean)^2 - variance)."""
        p = _softmax(eta)
        deviations = changes - (p * changes).sum(axis=1, keepdims=True)
        squares = (deviations * deviations).sum(axis=0)
        return p * (squares - (p * squares).sum(axis=0))

    def null_intercepts(self, shares: Array) -> Array:
        return np.log(shares[1:] / shares[0])

    def response(self, classes: tuple[str, ...], intercepts: Sequence[float]) -> responses.Response:
        return responses.Multinomial(classes)


@dataclass(frozen=True)
class Ordinal(Family):
    """P(y <= c) = F(eta_c), where eta_c = x'b + threshold_c."""

    name = "ordinal"
    links: ClassVar[dict[str, Link]] = {"ologit": Logit(), "oprobit": Probit(), "ologlog": CLogLog()}
    is_classifier = True
    fewest_classes = 3
    has_many_classes = True
    has_thresholds = True
    link: Link
    classes: int

    @classmethod
    def of(cls, link: Any, shape: Shape, classes: int) -> Family:
        return cls(link, classes)

    @property
    def predictors(self) -> int:
        return self.classes - 1

    def loss_and_score(self, y: Array, eta: Array) -> tuple[Array, Array]:
        probability, scores = self._observed(y, eta)
        are_ordered = (eta[:, :-1] - eta[:, 1:]).max(axis=1) < 0 if self.predictors > 1 else True
        return np.where(are_ordered, -np.log(probability[:, 0]), np.inf), scores

    def curvature(self, y: Array, eta: Array, expected: bool) -> Iterator[tuple[tuple[int, int], Array]]:
        """The observed curvature either way, as R's ordinal package uses. The three links make it definite."""
        _, scores = self._observed(y, eta[None])
        log_slope_derivative = self.link.log_slope_derivative(eta[None], self.link.mean(eta[None]))
        diagonal = np.maximum(scores * (scores + log_slope_derivative), 0.0)[0]
        for c in range(self.predictors):
            if c:
                yield (c - 1, c), -scores[0, c - 1] * scores[0, c]
            yield (c, c), diagonal[c]

    def curvature_gradient(self, y: Array, eta: Array, changes: Array) -> Array:
        """With s the scores and g = F'' / F', W = s s' + diag(s g), and s has the derivative W. So that of a'Wa is

        2 (s'a) W a + W (g a^2) + s g' a^2
        """
        _, scores = self._observed(y, eta[None])
        mean = self.link.mean(eta[None])
        g = self.link.log_slope_derivative(eta[None], mean)
        g_slope = self.link.log_slope_curvature(eta[None], mean)
        squares = (changes * changes).sum(axis=0)
        along_scores = (scores * changes).sum(axis=1, keepdims=True)
        multiplied = 2 * (along_scores * changes).sum(axis=0) + g * squares  # by W
        product = scores * ((scores * multiplied).sum(axis=1, keepdims=True) + g * multiplied)
        return (product + scores * g_slope * squares)[0]

    def _observed(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """Return the probability of each row's class, and the derivatives of minus its log."""
        is_upper_end = indicators(y, self.predictors)  # whether threshold c is the upper end of the row's class
        is_lower_end = indicators(y - 1, self.predictors)
        upper = self.link.mean((eta * is_upper_end).sum(axis=1, keepdims=True))
        lower = self.link.mean((eta * is_lower_end).sum(axis=1, keepdims=True))

        # These are the probabilities of the classes up to the row's, under it, from it on and over it.
        is_first = y == 0
        is_last = y == self.predictors
        up_to = np.where(is_last, 1.0, upper.mu)
        under = np.where(is_first, 0.0, lower.mu)
        from_on = np.where(is_first, 1.0, lower.complement)
        over = np.where(is_last, 0.0, upper.complement)
        # Differencing the smaller tail avoids cancellation.
        probability = above_zero(np.where(under < 0.5, up_to - under, from_on - over))
        return probability, lower.slope / probability * is_lower_end - upper.slope / probability * is_upper_end

    def null_intercepts(self, shares: Array) -> Array:
        return self.link(np.cumsum(shares)[:-1])

    def response(self, classes: tuple[str, ...], intercepts: Sequence[float]) -> responses.Response:
        return responses.Ordinal(self.link.for_scoring((0.0, 1.0)), classes, tuple(intercepts))


@dataclass(frozen=True)
class OrdinalHinge:
    """The loss of GRADIENT_DESCENT_SQERR: half the squared shortfall of each eta_c from a margin of 1 on its side."""

    predictors: int

    def loss_and_score(self, y: Array, eta: Array) -> tuple[Array, Array]:
        side, shortfall = self._shortfall(y, eta)
        return 0.5 * (shortfall * shortfall).sum(axis=1), -side * shortfall

    def curvature(self, y: Array, eta: Array, expected: bool) -> Iterator[tuple[tuple[int, int], Array]]:
        for c, shortfall in enumerate(self._shortfall(y, eta)[1]):
            yield (c, c), (shortfall > 0).astype(np.float64)

    def _shortfall(self, y: Array, eta: Array) -> tuple[Array, Array]:
        side = np.stack([np.where(y <= c, 1.0, -1.0) for c in range(self.predictors)])
        return side, np.maximum(1 - side * eta, 0.0)
