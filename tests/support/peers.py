"""The same models in statsmodels, as an independent answer."""

import warnings

import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf

import linkfit as lf
from tests.support.tables import mixed

ROWS = mixed(300)
_families = sm.families
_links = _families.links

# A response, our parameters, and statsmodels' family.
PEERS = {
    "gaussian": ("real", {}, _families.Gaussian()),
    "probit": ("flag", {"family": "binomial", "link": "probit"}, _families.Binomial(_links.Probit())),
    "poisson": ("count", {"family": "poisson"}, _families.Poisson()),
    "gamma": ("positive", {"family": "gamma"}, _families.Gamma()),
    "negativebinomial": ("count", {"family": "negativebinomial", "theta": 0.4}, _families.NegativeBinomial(alpha=0.4)),
    "tweedie": (
        "amount",
        {"family": "tweedie", "tweedie_variance_power": 1.5, "tweedie_link_power": 0},
        _families.Tweedie(var_power=1.5),
    ),
}


def peer_fit(name, terms, rows=ROWS, weights=None, offset=None, **options):
    response, _, family = PEERS[name]
    weights = None if weights is None else np.asarray(rows[weights], float)
    with warnings.catch_warnings(action="ignore"):
        model = smf.glm(f"{response} ~ {terms}", rows, family=family, var_weights=weights, offset=offset)
        return model.fit(tol=1e-13, **options)


def our_fit(name, terms, rows=ROWS, **params):
    response, own_params, _ = PEERS[name]
    return lf.fit(f"{response} ~ {terms}", rows, **own_params, **params)
