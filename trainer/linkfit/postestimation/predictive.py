"""What a model says of single responses: prediction intervals, and quantile residuals."""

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
from linkfit_scorer.errors import StateError
from linkfit_scorer.names import quote

_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
_WHOLE = 1e-6  # the distance from a whole number that rounding may leave in share * trials


@dataclass(frozen=True, eq=False)
class Predictive:
    record: Record
    family: ExponentialFamily

    def __post_init__(self) -> None:
        """A family without quantiles is refused before any row is read."""
        self.family.distribution(*np.full((3, 1), 0.5))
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
        law = self.family.distribution(mean, variance, np.maximum(precisions.round(), 1.0)).law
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
            counts = np.stack([y * precisions, precisions])
            reason = "quantile residuals need whole counts, and whole trials. For a rate, use exposure_column"
            refuse(chunk, roles.y, (abs(counts - counts.round()) > _WHOLE * precisions).any(axis=0), reason)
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
    """With a t quantile this is less than the level's own, which allows for an estimated dispersion.

    For a normal response that is exact.
    """
    return float(special.ndtr(-critical_value))
