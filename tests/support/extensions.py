"""Two links and a family that linkfit does not have. As a script, this lists them, then fits and saves some models.

It needs a process of its own, since the choices of a parameter are fixed when its module is imported.
"""

import json
import sys
from pathlib import Path
from typing import ClassVar

import numpy as np
from scipy.special import xlogy

from linkfit.families.base import ExponentialFamily, Support, log_ratio
from linkfit.families.links import Link, Log, Mean
from linkfit_scorer.expressions.guards import bounded_exp, capped_exponent
from linkfit_scorer.model.inverse_links import LinkTraits

CASES = {
    "sqrt": ("count", {"family": "poisson", "link": "sqrt"}),
    "loglog": ("answer", {"family": "binomial", "link": "loglog"}),
    "geometric": ("count", {"family": "geometric"}),
}


class SquareRoot(Link):
    name = "sqrt"
    bounds = (0.0, np.inf)
    traits = LinkTraits(is_power=True, needs_positive_eta=True)

    def __call__(self, mu):
        return np.sqrt(mu)

    def mean(self, eta):
        return Mean(eta * eta, 2 * eta)

    def log_slope_derivative(self, eta, mean):
        return 1 / eta

    def log_slope_curvature(self, eta, mean):
        return -1 / (eta * eta)


class LogLog(Link):
    name = "loglog"
    bounds = (0.0, 1.0)

    def __call__(self, mu):
        return -np.log(-np.log(mu))

    def mean(self, eta):
        rate = capped_exponent(bounded_exp(-eta))
        mu = np.exp(-rate)
        return Mean(mu, rate * mu, -np.expm1(-rate))

    def log_slope_derivative(self, eta, mean):
        return mean.slope / mean.mu - 1

    def log_slope_curvature(self, eta, mean):
        return -mean.slope / mean.mu


class Geometric(ExponentialFamily):
    name = "geometric"
    links: ClassVar = {"log": Log()}
    support = Support(0.0)

    def variance(self, mean):
        return mean.mu * (1 + mean.mu)

    def variance_slope(self, mean):
        return 1 + 2 * mean.mu

    def variance_curvature(self, mean):
        return 2.0

    def half_deviance(self, y, mean):
        return y * log_ratio(y, mean.mu) - (1 + y) * log_ratio(1 + y, 1 + mean.mu)

    def likelihood_constant(self, y, weights):
        return (weights * (xlogy(y, y) - xlogy(1 + y, 1 + y))).sum()


def table():
    from tests.support.tables import mixed

    rows = mixed()
    return rows.assign(answer=np.where(rows["flag"], "yes", "no"))


def list_extensions():
    from linkfit.families.binomial import Binomial
    from linkfit.families.counts import Poisson

    Poisson.links["sqrt"] = SquareRoot()
    Binomial.links["loglog"] = LogLog()
    from linkfit.families.catalog import FAMILIES

    FAMILIES[Geometric.name] = Geometric


def save_models(folder):
    """Beside each model go the answers of its reloaded copy, and the number of passes that the kernel ran."""
    from unittest import mock

    import linkfit as lf
    from linkfit.engine.cpu import backend, single_pass
    from tests.support import scorers
    from tests.support.tables import fit, numbers, with_gaps

    backend.MOST_WRITTEN = 0
    rows = table()
    for name, (y, params) in CASES.items():
        with mock.patch.object(single_pass, "loss_and_gradient", wraps=single_pass.loss_and_gradient) as kernel:
            fitted = fit(rows, y, compute_p_values=True, **params)
        model = lf.load(fitted.save(folder / f"{name}.linkfit"))
        scorers.assert_agree(model, with_gaps(rows[:40]), folder)
        answers = {
            "kernel_passes": kernel.call_count,
            "std_errors": model.coef_with_p_values()["std_error"].tolist(),
            "means": numbers(model.predict(rows))[:, -1].tolist(),
            "lower": model.predict(rows, interval=0.95)["lower"].tolist(),
        }
        (folder / f"{name}.json").write_text(json.dumps(answers))


if __name__ == "__main__":
    list_extensions()
    save_models(Path(sys.argv[1]))
