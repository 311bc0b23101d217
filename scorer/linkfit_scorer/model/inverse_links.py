"""Inverse links: what a scorer knows of a link.

Those that version 1 of the model file stores by name are written here. The trainer's links call the same lines, and
some methods, such as `unguarded_mean`, exist for them. Any other link is written in the trainer alone, and reaches
scorers as a `RecordedInverse`.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from linkfit_scorer.expressions.evaluation import evaluate
from linkfit_scorer.expressions.graph import Graph
from linkfit_scorer.expressions.guards import above_zero, away_from_zero, bounded_exp, capped_exponent
from linkfit_scorer.expressions.messages import check_graph
from linkfit_scorer.expressions.operations import Kind, Operation, Value

EtaRange = tuple[float, float]  # the lowest and the highest, both included
EVERY_ETA: EtaRange = (-math.inf, math.inf)
ETA = "eta"  # the input of a recorded inverse link
_MOST_NODES = 1000  # Scoring holds an array for each, so a file may not ask for any number of them.
_LEAST_POSITIVE = math.ulp(0.0)


class LinkTraits(NamedTuple):
    """The facts about a link that its formula does not show."""

    is_logarithm: bool = False  # so that terms multiply the mean
    is_power: bool = False  # eta is a power of the mean, so it has units, and only its relative changes matter
    has_pole: bool = False  # the mean is infinite at eta = 0
    needs_positive_eta: bool = False  # no mean has a negative eta

    @property
    def has_means_beyond_pole(self) -> bool:
        return self.has_pole and not self.needs_positive_eta


class InverseLink(ABC):
    """The mean as a function of the linear predictor eta."""

    @property
    def traits(self) -> LinkTraits:
        return LinkTraits()

    @property
    def gives_probabilities(self) -> bool:
        """Whether it has `tails`."""
        return False

    @abstractmethod
    def mean(self, eta: Value) -> Value: ...

    def tails(self, eta: Value) -> tuple[Value, Value]:
        """Return p and 1 - p, each with full relative accuracy."""
        raise ValueError("the link does not give probabilities")

    def eta_range(self, lowest_mean: float, highest_mean: float) -> EtaRange:
        """Return the values of eta that give a mean within the family's range."""
        return EVERY_ETA


class Identity(InverseLink):
    """mu = eta"""

    traits = LinkTraits(is_power=True)

    def mean(self, eta: Value) -> Value:
        return eta

    def eta_range(self, lowest_mean: float, highest_mean: float) -> EtaRange:
        return lowest_mean, highest_mean


class InverseLog(InverseLink):
    """mu = exp(eta). As a probability it stops at 1."""

    traits = LinkTraits(is_logarithm=True)
    gives_probabilities = True

    def mean(self, eta: Value) -> Value:
        return bounded_exp(eta)

    def tails(self, eta: Value) -> tuple[Value, Value]:
        p = self.mean(np.minimum(eta, 0.0))
        return p, 1.0 - p

    def eta_range(self, lowest_mean: float, highest_mean: float) -> EtaRange:
        return (-math.inf, math.log(highest_mean)) if highest_mean > 0 else EVERY_ETA


class InverseReciprocal(InverseLink):
    """mu = 1 / eta"""

    traits = LinkTraits(is_power=True, has_pole=True)

    def unguarded_mean(self, eta: Value) -> Value:
        return 1.0 / eta

    def mean(self, eta: Value) -> Value:
        return self.unguarded_mean(away_from_zero(eta))

    def eta_range(self, lowest_mean: float, highest_mean: float) -> EtaRange:
        if lowest_mean >= 0 and highest_mean > 0:
            return max(1 / highest_mean, _LEAST_POSITIVE), math.inf
        return EVERY_ETA


@dataclass(frozen=True)
class InversePower(InverseLink):
    """mu = eta^(1 / power), for eta > 0."""

    power: float

    @property
    def traits(self) -> LinkTraits:
        return LinkTraits(is_power=True, has_pole=self.power < 0, needs_positive_eta=True)

    def unguarded_mean(self, eta: Value) -> Value:
        """The mean is NaN where eta is negative."""
        return bounded_exp(np.log(eta) / self.power)

    def mean(self, eta: Value) -> Value:
        return self.unguarded_mean(above_zero(eta))

    def eta_range(self, lowest_mean: float, highest_mean: float) -> EtaRange:
        return (0.0 if self.power > 0 else _LEAST_POSITIVE), math.inf


class _Distribution(InverseLink):
    """The mean is a cumulative distribution function of eta."""

    gives_probabilities = True

    def mean(self, eta: Value) -> Value:
        return self.tails(eta)[0]


class InverseLogit(_Distribution):
    """p = 1 / (1 + exp(-eta))"""

    def tails(self, eta: Value) -> tuple[Value, Value]:
        return self.mirrored_tails(-eta)

    def mirrored_tails(self, eta: Value) -> tuple[Value, Value]:
        """Return the tails at -eta. By symmetry they are 1 - p and p at eta."""
        odds = bounded_exp(eta)
        complement = 1.0 / (1.0 + odds)
        return complement, odds * complement


# (x + 5) exp(x^2 / 2) Phi(-x) as a polynomial in t = (x - 5) / (x + 5), highest power first. It interpolates
# at 24 Chebyshev nodes, and is within 1e-15 relative for all x >= 0. Neither NumPy nor ONNX has a float64 erfc.
_NORMAL_TAIL = (
    -1.4191921893580604e-10, -7.842796363635921e-10, 1.322102962781694e-09, 9.268659037027118e-09,
    -7.068045653980906e-09, -6.740161179772032e-08, 3.87533092243584e-08, 4.334561019475754e-07,
    -3.337060350835977e-07, -2.768861633372941e-06, 3.979457180792049e-06, 1.6680843519640492e-05,
    -4.976236467507681e-05, -5.9375585163440916e-05, 0.0005448989774454366, -0.0007978694284287862,
    -0.002993376760347635, 0.02079506680331947, -0.06911863870695671, 0.16502036617018967,
    -0.31353315667128584, 0.49530561596998063, -0.6653825028900568, 0.769193049750063,
)  # fmt: skip
LARGEST_PROBIT = 37.0  # Phi(-37) is about 1e-300


class InverseProbit(_Distribution):
    """p = Phi(eta)"""

    def tails(self, eta: Value) -> tuple[Value, Value]:
        x = np.minimum(np.abs(eta), LARGEST_PROBIT)
        t = (x - 5.0) / (x + 5.0)
        series = _NORMAL_TAIL[0]
        for coefficient in _NORMAL_TAIL[1:]:
            series = series * t + coefficient
        smaller = series / (x + 5.0) * np.exp(x * x * -0.5)
        larger = 1.0 - smaller
        is_negative = eta < 0.0
        return np.where(is_negative, smaller, larger), np.where(is_negative, larger, smaller)


class InverseCLogLog(_Distribution):
    """p = 1 - exp(-h), with the cumulative hazard h = exp(eta)."""

    def hazard(self, eta: Value) -> Value:
        """It is capped, since `tails_of_hazard` takes its exponential in turn."""
        return capped_exponent(bounded_exp(eta))

    def tails_of_hazard(self, hazard: Value) -> tuple[Value, Value]:
        log_survival = -hazard
        return -np.expm1(log_survival), np.exp(log_survival)

    def tails(self, eta: Value) -> tuple[Value, Value]:
        return self.tails_of_hazard(self.hazard(eta))


@dataclass(frozen=True)
class RecordedInverse(InverseLink):
    """An inverse link as graphs of the input `ETA`. Raises ValueError if they could not score."""

    mean_graph: Graph
    tails_graph: Graph | None  # of p and 1 - p, if the mean is a probability
    valid_etas: EtaRange  # that give a mean within the range of the model's family
    stated_traits: LinkTraits

    def __post_init__(self) -> None:
        _check_formula(self.mean_graph, outputs=1)
        if self.tails_graph is not None:
            _check_formula(self.tails_graph, outputs=2)
        if not self.valid_etas[0] < self.valid_etas[1]:
            raise ValueError("the range of the linear predictor is empty")

    @property
    def traits(self) -> LinkTraits:
        return self.stated_traits

    @property
    def gives_probabilities(self) -> bool:
        return self.tails_graph is not None

    def mean(self, eta: Value) -> Value:
        return evaluate(self.mean_graph, {ETA: eta})[0]

    def tails(self, eta: Value) -> tuple[Value, Value]:
        if self.tails_graph is None:
            return super().tails(eta)
        p, complement = evaluate(self.tails_graph, {ETA: eta})
        return p, complement

    def eta_range(self, lowest_mean: float, highest_mean: float) -> EtaRange:
        return self.valid_etas


def _check_formula(graph: Graph, outputs: int) -> None:
    check_graph(graph, {ETA: Kind.NUMBER}, [Kind.NUMBER] * outputs, _MOST_NODES)
    if any(node.operation is Operation.LOOK_UP for node in graph.nodes):
        raise ValueError("the inverse link looks values up in a table")
    for value in evaluate(graph, {ETA: np.array([math.nan])}):
        if np.shape(value) != (1,) or not np.isnan(value[0]):
            raise ValueError("the inverse link must give a missing mean for a missing linear predictor")
