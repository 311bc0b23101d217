"""Inverse links for scoring.

They use only arithmetic and the few functions of `Operations`, so the same lines compute with NumPy
and, given another `xp`, write the ONNX graph and the SQL query.
"""

from collections.abc import Callable
from dataclasses import dataclass

from linkfit_scorer.model.guards import FLOAT64, Operations, Value, above_zero, away_from_zero, guarded, safe_exponent

__all__ = ["LARGEST_EXPONENT", "LARGEST_PROBIT", "TINY", "Link", "Operations", "Value", "bounded_exp"]

LARGEST_EXPONENT, TINY = FLOAT64


def bounded_exp(x: Value, xp: Operations) -> Value:
    return xp.exp(guarded(safe_exponent, x, xp))


def _logit(eta: Value, xp: Operations) -> tuple[Value, Value]:
    odds_against = bounded_exp(-eta, xp)
    p = 1.0 / (1.0 + odds_against)
    return p, odds_against * p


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
LARGEST_PROBIT = 37.0


def _probit(eta: Value, xp: Operations) -> tuple[Value, Value]:
    x = xp.minimum(xp.abs(eta), LARGEST_PROBIT)
    t = (x - 5.0) / (x + 5.0)
    series = _NORMAL_TAIL[0]
    for coefficient in _NORMAL_TAIL[1:]:
        series = series * t + coefficient
    tail = series / (x + 5.0) * xp.exp(x * x * -0.5)
    below, body = eta < 0.0, 1.0 - tail
    return xp.where(below, tail, body), xp.where(below, body, tail)


def _cloglog(eta: Value, xp: Operations) -> tuple[Value, Value]:
    hazard = bounded_exp(eta, xp)
    survival = bounded_exp(-hazard, xp)
    small = xp.minimum(hazard, 0.03)  # 1 - exp(-h) cancels for small h, where its Taylor series does not
    series = 1.0
    for k in range(8, 1, -1):
        series = 1.0 - small / float(k) * series
    return xp.where(hazard < 0.03, small * series, 1.0 - survival), survival


def _log_probability(eta: Value, xp: Operations) -> tuple[Value, Value]:
    p = bounded_exp(xp.minimum(eta, 0.0), xp)
    return p, 1.0 - p


_PROBABILITIES: dict[str, Callable[[Value, Operations], tuple[Value, Value]]] = {
    "logit": _logit,
    "probit": _probit,
    "cloglog": _cloglog,
    "log": _log_probability,
}


@dataclass(frozen=True)
class Link:
    name: str
    power: float = 1.0  # of the "power" link

    @property
    def gives_probabilities(self) -> bool:
        return self.name in _PROBABILITIES

    def mean(self, eta: Value, xp: Operations) -> Value:
        match self.name:
            case "identity":
                return eta
            case "log":
                return bounded_exp(eta, xp)
            case "inverse":
                return 1.0 / guarded(away_from_zero, eta, xp)
            case "power":
                return bounded_exp(xp.log(guarded(above_zero, eta, xp)) / self.power, xp)
        return self.tails(eta, xp)[0]

    def tails(self, eta: Value, xp: Operations) -> tuple[Value, Value]:
        """p and 1 - p, each with full relative accuracy."""
        return _PROBABILITIES[self.name](eta, xp)
