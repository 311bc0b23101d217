"""The raw columns that cost a row most. The same lines run on arrays and are recorded for exports."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Protocol

import numpy as np

from linkfit_scorer.errors import ParameterError, UnsupportedError
from linkfit_scorer.expressions.operations import Value
from linkfit_scorer.model.derivation import Derivation
from linkfit_scorer.model.terms import Term
from linkfit_scorer.names import quote

MOST_REASONS = 20
NO_REASON = -1.0
_NOTHING = 1e-9  # A smaller cost is rounding.


class Explainable(Protocol):
    """What reasons need of a `Model`."""

    @property
    def terms(self) -> tuple[Term, ...]: ...
    @property
    def derivation(self) -> Derivation: ...
    @property
    def best_contributions(self) -> Mapping[str, float]: ...
    @property
    def higher_is_better(self) -> bool: ...


def check_reasons(model: Explainable, top: object) -> None:
    if isinstance(top, bool) or not isinstance(top, Integral) or not 1 <= int(top) <= MOST_REASONS:
        raise ParameterError(f"Ask for 1 to {MOST_REASONS} reasons, not {quote(top)}.")
    if not model.best_contributions:
        raise UnsupportedError(
            "Reasons need each column's best value in training, which this model does not hold. A newly trained model "
            "of dense columns and at most two classes does, and so does its scorecard."
        )


def reason_names(top: int) -> list[str]:
    return [f"reason{rank}" for rank in range(1, top + 1)]


def contributions_by_column(model: Explainable, data: Mapping[str, Value]) -> dict[str, Value]:
    """Return each raw column's share of the one linear predictor. A term of several is split equally among them."""
    shares: dict[str, Value] = {}
    for term in model.terms:
        sources = model.derivation.sources_of(term.columns)
        value = term.evaluate(data)
        share = value if len(sources) == 1 else value / len(sources)
        for name in sources:
            shares[name] = shares[name] + share if name in shares else share
    return shares


def ranked_reasons(model: Explainable, data: Mapping[str, Value], top: int) -> list[Value]:
    """Return each reason as a position in `best_contributions`, or NO_REASON. Of equal costs, the first leads."""
    shares = contributions_by_column(model, data)
    sign = -1.0 if model.higher_is_better else 1.0
    costs = [(shares[name] - best) * sign for name, best in model.best_contributions.items()]
    reasons = []
    for _ in range(top):
        largest, position = _largest(costs, first=0)
        reasons.append(np.where(largest > _NOTHING, position, NO_REASON))
        costs = [np.where(position == float(k), 0.0, cost) for k, cost in enumerate(costs)]
    return reasons


def _largest(costs: Sequence[Value], first: int) -> tuple[Value, Value]:
    """Return the largest cost and its position. Halves are compared, so that an export nests only a few levels."""
    if len(costs) == 1:
        return costs[0], float(first)
    half = len(costs) // 2
    left, left_position = _largest(costs[:half], first)
    right, right_position = _largest(costs[half:], first + half)
    return np.maximum(left, right), np.where(left < right, right_position, left_position)
