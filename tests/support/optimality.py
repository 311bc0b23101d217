"""The optimality conditions of the elastic net, written out in NumPy."""

import numpy as np
from scipy.special import expit

MEANS = {"gaussian": np.asarray, "binomial": expit, "poisson": np.exp}


def drawn_response(random, family, eta):
    if family == "gaussian":
        return random.normal(eta)
    return random.poisson(np.exp(eta)) if family == "poisson" else random.binomial(1, expit(eta))


def worst_violation(x, y, model, weights=None, offset=0.0):
    """The largest along the path of a model with `standardize=False`, whose columns are those of x."""
    params = model.actual_params
    path = model.regularization_path()
    weights = np.full(len(y), 1 / len(y)) if weights is None else weights / weights.sum()
    worst = 0.0
    for lambda_, alpha, named in zip(path["lambdas"], path["alphas"], path["coefficients"], strict=True):
        b = np.array([value for name, value in named.items() if name != "Intercept"])
        factors = np.array([params["penalty_factors"].get(name, 1.0) for name in named if name != "Intercept"])
        residuals = weights * (MEANS[params["family"]](x @ b + named.get("Intercept", 0.0) + offset) - y)
        gradient = x.T @ residuals + lambda_ * factors * (1 - alpha) * b
        l1 = lambda_ * factors * alpha
        at_zero = np.maximum((-gradient if params["non_negative"] else abs(gradient)) - l1, 0.0)
        violation = np.where(b != 0, abs(gradient + l1 * np.sign(b)), at_zero)
        worst = max(worst, violation.max(), abs(residuals.sum()) * params["intercept"])
    return worst
