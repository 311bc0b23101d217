"""The distribution of a response with a given mean and variance, for its quantiles and its tail probabilities.

A prediction's variance also holds the uncertainty of its mean. So a count's or a share's may exceed its family's.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import special

from linkfit.arrays import Array

_LEAST_EXCESS = 1e-8  # of a count's variance over its mean, as a share; with less, it is a Poisson's to eight digits
_SPREAD = 9.0  # standard deviations, beyond which a Poisson number of claims adds nothing
_MOST_TERMS = 400  # of the sum over that number


class Law(Protocol):
    """The part of a frozen distribution of SciPy's that is needed here."""

    def logcdf(self, y: Array) -> Array: ...
    def logsf(self, y: Array) -> Array: ...
    def ppf(self, share: Array) -> Array: ...


class Distribution(NamedTuple):
    law: Law
    step: Any = 0.0  # from a value that has a probability of its own to just below it

    @np.errstate(all="ignore")
    def normal_scores(self, y: Array, uniforms: Array) -> Array:
        """Return Phi^-1(u), for a u between P(Y < y) and P(Y <= y). Each tail is taken from its own end."""
        below = y - self.step
        log_share = np.log(uniforms)
        log_rest = np.log1p(-uniforms)
        lower_tail = np.logaddexp(log_rest + self.law.logcdf(below), log_share + self.law.logcdf(y))
        upper_tail = np.logaddexp(log_rest + self.law.logsf(below), log_share + self.law.logsf(y))
        return np.where(lower_tail < upper_tail, special.ndtri_exp(lower_tail), -special.ndtri_exp(upper_tail))


def normal(mean: Array, variance: Array) -> Distribution:
    from scipy import stats  # It takes most of a second to load.

    return Distribution(stats.norm(mean, np.sqrt(variance)))


def gamma(mean: Array, variance: Array) -> Distribution:
    from scipy import stats

    return Distribution(stats.gamma(mean**2 / variance, scale=variance / mean))


def inverse_gaussian(mean: Array, variance: Array) -> Distribution:
    from scipy import stats

    shape = mean**3 / variance
    return Distribution(stats.invgauss(mean / shape, scale=shape))


def counts(mean: Array, variance: Array, exposure: Array) -> Distribution:
    """The response is a count over its exposure. That count is a negative binomial, whose limit is the Poisson."""
    from scipy import stats

    excess = np.maximum(variance * exposure / mean - 1, _LEAST_EXCESS)
    of_count = stats.nbinom(mean * exposure / excess, 1 / (1 + excess))
    return Distribution(_Rates(of_count, exposure), step=1 / exposure)


def shares(mean: Array, variance: Array, weights: Array) -> Distribution:
    trials = np.maximum(weights.round(), 1.0)
    return Distribution(_Shares(mean, trials, np.minimum(mean * (1 - mean) / variance, trials)), step=1 / trials)


def compound_poisson(mean: Array, variance: Array, power: float) -> Distribution:
    """Only 0 has a probability of its own, and only there does the least step change a number."""
    dispersion = variance / mean**power
    rate = mean ** (2 - power) / (dispersion * (2 - power))
    shape = (2 - power) / (power - 1)
    return Distribution(_CompoundPoisson(rate, shape, mean / (rate * shape)), step=np.finfo(float).tiny)


@dataclass(frozen=True, eq=False)
class _Rates:
    of_count: Law
    exposure: Array

    def logcdf(self, y: Array) -> Array:
        return self.of_count.logcdf(np.round(y * self.exposure))

    def logsf(self, y: Array) -> Array:
        return self.of_count.logsf(np.round(y * self.exposure))

    def ppf(self, share: Array) -> Array:
        return self.of_count.ppf(share) / self.exposure


@dataclass(frozen=True, eq=False)
class _Shares:
    """The binomial of `effective` trials, stretched over the real ones. With fewer, a share varies more."""

    mean: Array
    trials: Array
    effective: Array

    def logcdf(self, y: Array) -> Array:
        successes, failures = self._beta_parameters(y)
        return np.log(
            np.select([successes <= 0, failures <= 0], [0.0, 1.0], special.betaincc(successes, failures, self.mean))
        )

    def logsf(self, y: Array) -> Array:
        successes, failures = self._beta_parameters(y)
        return np.log(
            np.select([successes <= 0, failures <= 0], [1.0, 0.0], special.betainc(successes, failures, self.mean))
        )

    def _beta_parameters(self, y: Array) -> tuple[Array, Array]:
        """P(X > k) = I(mean; k + 1, n - k). The stretch is about k + 1/2, the edge between two counts."""
        count = np.round(y * self.trials)
        edge = (count + 0.5) * self.effective / self.trials
        return np.where(count < 0, 0.0, edge + 0.5), np.where(count >= self.trials, 0.0, self.effective - edge + 0.5)

    def ppf(self, share: Array) -> Array:
        """Bisect for the least count whose probability reaches the share."""
        too_few = np.full(len(self.mean), -1.0)
        enough = self.trials + np.zeros(len(self.mean))
        for _ in range(int(np.nanmax(enough, initial=1.0)).bit_length() + 1):
            middle = np.ceil((too_few + enough) / 2)
            reaches = self.logcdf(middle / self.trials) >= np.log(share)
            too_few = np.where(reaches, too_few, middle)
            enough = np.where(reaches, middle, enough)
        return np.where(np.isnan(self.effective), np.nan, abs(enough) / self.trials)


@dataclass(frozen=True, eq=False)
class _CompoundPoisson:
    """The sum of a Poisson number of gamma claims."""

    rate: Array
    shape: float
    scale: Array

    def logcdf(self, y: Array) -> Array:
        return np.where(y < 0, -np.inf, np.log(self._cdf(np.maximum(y, 0.0) / self.scale, self.rate)))

    def logsf(self, y: Array) -> Array:
        upper_tail = self._over_claims(special.gammaincc, np.maximum(y, 0.0) / self.scale, self.rate)
        return np.where(y < 0, 0.0, np.log(upper_tail))

    def ppf(self, share: Array) -> Array:
        from scipy.optimize.elementwise import find_root

        share = share + np.zeros(len(self.rate))
        quantiles = np.where(np.isnan(self.rate), np.nan, 0.0)
        is_positive = share > np.exp(-self.rate)
        share = share[is_positive]
        rate = self.rate[is_positive]
        # By Cantelli's inequality, no quantile lies further above the mean than this.
        deviation = np.sqrt(rate * self.shape * (1 + self.shape))
        highest = rate * self.shape + deviation * np.sqrt(share / (1 - share))
        found = find_root(
            lambda x, rate, share: self._cdf(x, rate) - share,
            (np.zeros(len(rate)), highest),
            args=(rate, share),
            tolerances={"xrtol": 1e-10},
        )
        quantiles[is_positive] = found.x * self.scale[is_positive]
        return quantiles

    def _cdf(self, x: Array, rate: Array) -> Array:
        return np.exp(-rate) + self._over_claims(special.gammainc, x, rate)

    def _over_claims(self, tail: Any, x: Array, rate: Array) -> Array:
        """Return the sum of P(N = n) tail(n shape, x) for n >= 1.

        The numbers that matter lie between the rate and the likeliest number given x. Where the terms change slowly,
        every so many stand for their neighbours too.
        """
        likeliest = rate ** (1 / (1 + self.shape)) * (x / self.shape) ** (self.shape / (1 + self.shape))
        least = np.minimum(rate, likeliest)
        most = np.maximum(rate, likeliest)
        first = np.maximum(np.floor(least - _SPREAD * np.sqrt(least)), 1.0)
        last = most + _SPREAD * (np.sqrt(most) + 1)
        stride = np.maximum(np.floor(np.sqrt(first / (1 + self.shape)) / 2), np.ceil((last - first) / _MOST_TERMS))
        total = np.where(np.isnan(last), np.nan, 0.0)
        claims = first
        while len(rows := np.flatnonzero(claims <= last)):
            n = claims[rows]
            probability = np.exp(special.xlogy(n, rate[rows]) - rate[rows] - special.gammaln(n + 1))
            total[rows] += stride[rows] * probability * tail(n * self.shape, x[rows])
            claims = claims + stride
        return total
