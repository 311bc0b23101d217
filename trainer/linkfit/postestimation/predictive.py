"""What a model says of single responses: their prediction intervals, and their residuals."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from linkfit.arrays import Array
from linkfit.columns.roles import Roles, refuse, uniform
from linkfit.data.chunk import Chunk
from linkfit.families.base import ExponentialFamily
from linkfit.results.evaluation import residuals, responses
from linkfit.results.record import Record
from linkfit.results.scoring import ChunkScorer
from linkfit_scorer.errors import StateError, UnsupportedError
from linkfit_scorer.names import quote

_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
_WHOLE = 0.01  # the distance from a whole number that the rounding of a share or a rate may leave in its count


@dataclass(frozen=True, eq=False)
class Predictive:
    record: Record
    family: ExponentialFamily

    def __post_init__(self) -> None:
        if not self.family.has_quantiles:
            raise UnsupportedError(
                f"Family {quote(self.family.name)} has no quantiles here, which prediction intervals and quantile "
                "residuals need. A quasi-likelihood has none, and a Tweedie power must be 0, 2, 3, or between 1 and 2."
            )
        if self.record.facts.get("is_fixed_part"):
            raise UnsupportedError(
                "Prediction intervals and quantile residuals must allow for the random effects, which random=False "
                "and a fixed part lack. For a new group, give the whole model a level that it has not seen."
            )
        if "dispersion" not in self.record.facts and self.family.has_dispersion:
            raise StateError("Quantiles need the dispersion, which a model made from given coefficients lacks.")

    @property
    def _dispersion(self) -> float:
        return float(self.record.facts.get("dispersion", 1.0))

    @np.errstate(all="ignore")
    def limits(self, eta: Array, eta_variances: Array, weights: Array | None, tail: float) -> dict[str, Array]:
        """The response is taken to have the family's shape, with the variance E[Var(y | mu)] + Var(mu).

        `tail` is the probability beyond each limit.
        """
        precisions = self._precisions(weights, len(eta))
        mean, variance_of_mean, variance_function = self._moments(eta, eta_variances)
        variance = self._dispersion * variance_function / precisions + variance_of_mean
        law = self.family.distribution(mean, variance, precisions).law
        return {"lower": law.ppf(np.array(tail)), "upper": law.ppf(np.array(1 - tail))}

    def _moments(self, eta: Array, eta_variances: Array) -> tuple[Array, Array, Array]:
        """Return E[mu], Var(mu) and E[V(mu)] for a normal eta.

        Under a power link, a normal eta has tails in which there is no mean. So the delta method stands in.
        """
        family = self.family
        if not family.is_scale_free:
            mean = family.link.mean(eta)
            return mean.mu, mean.slope**2 * eta_variances, family.variance(mean)
        at_nodes = family.link.mean(eta + np.sqrt(eta_variances) * _NODES[:, None])
        shares = _NODE_WEIGHTS / _NODE_WEIGHTS.sum()
        expected = shares @ at_nodes.mu
        variances = family.variance(at_nodes) + np.zeros(at_nodes.mu.shape)
        return expected, shares @ (at_nodes.mu - expected) ** 2, shares @ variances

    @np.errstate(all="ignore")
    def quantile_residuals(self, chunk: Chunk, scorer: ChunkScorer, roles: Roles, seed: int) -> Array:
        """They are standard normal if the model is right (Dunn and Smyth, 1996)."""
        family = self.family
        y = responses(chunk, roles.y, self.record.design.classes)
        has_response = ~np.isnan(y)
        refuse(
            chunk,
            roles.y,
            has_response & ~family.support.holds(y),
            f"family {quote(family.name)} needs {family.support}",
        )
        precisions = self._precisions(roles.weights_of(chunk), chunk.count)
        if family.is_discrete:
            is_fractional = _is_fractional(y * precisions)
            if family.support.highest == 1:
                is_fractional |= _is_fractional(precisions)
            reason = "quantile residuals need whole counts. For a rate, give its exposure as the weights"
            refuse(chunk, roles.y, is_fractional, f"{reason}, or give counts and an exposure_column")
        mean = family.link.mean(scorer.eta(chunk)[0])
        variance = self._dispersion * family.variance(mean) / precisions
        distribution = family.distribution(mean.mu, variance, precisions)
        scores = distribution.normal_scores(y, uniform(chunk.row_positions(), seed))
        return np.where(np.isnan(y + mean.mu + precisions), np.nan, scores)

    def _precisions(self, weights: Array | None, count: int) -> Array:
        """A row of weight 0 has no distribution."""
        if weights is None or not self.record.weights_are_precisions:
            return np.ones(count)
        return np.where(weights > 0, weights, np.nan)


def residuals_by_chunk(
    record: Record, scorer: ChunkScorer, roles: Roles, kind: str, seed: int = 0
) -> Callable[[Chunk], Array]:
    family = record.family
    assert isinstance(family, ExponentialFamily)
    if kind == "quantile":
        return partial(Predictive(record, family).quantile_residuals, scorer=scorer, roles=roles, seed=seed)
    return partial(residuals, scorer=scorer, family=family, roles=roles, kind=kind)


def tail_probability(critical_value: float) -> float:
    """Return the probability to leave beyond each limit, when the dispersion is treated as known.

    A normal response's exact limits are at t standard deviations, and not at z. A normal distribution has them at the
    probability Phi(-t), which is a little below the level's own. The other families are widened in the same way.
    """
    return float(special.ndtr(-critical_value))


def _is_fractional(counts: Array) -> Array:
    return abs(counts - counts.round()) > _WHOLE
