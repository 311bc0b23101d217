"""Seeded tables, and a short way to fit them."""

import warnings

import numpy as np
import pandas as pd

import linkfit as lf

X = ["a", "b", "colour", "size"]

# A response and parameters for each family and link.
FAMILIES = {
    "gaussian": ("real", {"family": "gaussian"}),
    "gaussian-log": ("positive", {"family": "gaussian", "link": "log"}),
    "binomial": ("flag", {"family": "binomial"}),
    "probit": ("flag", {"family": "binomial", "link": "probit"}),
    "cloglog": ("flag", {"family": "binomial", "link": "cloglog"}),
    "quasibinomial": ("share", {"family": "quasibinomial"}),
    "fractionalbinomial": ("share", {"family": "fractionalbinomial"}),
    "poisson": ("count", {"family": "poisson"}),
    "quasipoisson": ("count", {"family": "quasipoisson"}),
    "negativebinomial": ("count", {"family": "negativebinomial", "theta": 0.4}),
    "gamma": ("positive", {"family": "gamma"}),
    "gamma-log": ("positive", {"family": "gamma", "link": "log"}),
    "inversegaussian": ("positive", {"family": "inversegaussian"}),
    "tweedie": ("amount", {"family": "tweedie", "tweedie_variance_power": 1.5, "tweedie_link_power": 0}),
    "tweedie-root": ("positive", {"family": "tweedie", "tweedie_variance_power": 3, "tweedie_link_power": 0.5}),
    "multinomial": ("grade", {"family": "multinomial"}),
    "ologit": ("grade", {"family": "ordinal"}),
    "oprobit": ("grade", {"family": "ordinal", "link": "oprobit"}),
    "ologlog": ("grade", {"family": "ordinal", "link": "ologlog"}),
}


def mixed(n=500, seed=0):
    random = np.random.default_rng(seed)
    a, u = random.normal(size=n), random.uniform(size=n)
    b, colour = 50 + 10 * (0.5 * a + random.normal(size=n)), random.choice(3, n, p=[0.5, 0.3, 0.2])
    group = random.integers(25, size=n)
    eta = 0.3 * a - 0.02 * (b - 50) + np.array([0, 0.3, -0.3])[colour] + 0.3 * np.sin(6 * u)
    eta += np.random.default_rng(1).normal(0, 0.3, 25)[group]
    count = random.poisson(np.exp(eta + 0.5) * random.gamma(4, 1 / 4, n))
    return pd.DataFrame({
        "a": a,
        "b": b,
        "u": u,
        "colour": np.array(["blue", "green", "red"])[colour],
        "size": random.choice(["large", "small"], n),
        "group": [f"g{k}" for k in group],
        "w": random.integers(1, 4, n),
        "exposure": np.log(random.uniform(0.5, 2, n)),
        "real": 2 * eta + random.normal(size=n),
        "positive": random.gamma(8, np.exp(eta / 2 + 1) / 8),
        "flag": (2 * eta > random.logistic(size=n)).astype(int),
        "share": random.binomial(10, 1 / (1 + np.exp(-eta))) / 10,
        "count": count,
        "amount": random.gamma(2 * count + 1e-300, 1.0).round(6),
        "grade": np.array(["g1", "g2", "g3", "g4"])[np.digitize(2 * eta + random.logistic(size=n), [-1, 0, 1.2])],
    })  # fmt: skip


def with_gaps(rows):
    rows = rows.copy()
    for step, name in ((11, "a"), (13, "colour"), (17, "u")):
        rows.loc[rows.index[::step], name] = None
    return rows


def fit(rows, y="real", x=X, kind=None, validation=None, **params):
    """Unpenalized unless the parameters say otherwise. Warnings stay in `model.warnings`."""
    kind = kind or (lf.GAM if "gam_columns" in params else lf.HGLM if "group_column" in params else lf.GLM)
    if kind is lf.GLM and not params.get("lambda_search"):
        params = {"lambda_": 0} | params
    with warnings.catch_warnings(action="ignore", category=lf.FitWarning):
        return kind(**params).train(x, y, rows, validation_frame=validation)


def flat(coefficients):
    values = list(coefficients.values())
    return np.concatenate(list(map(flat, values))) if isinstance(values[0], dict) else np.array(values)


def numbers(predicted):
    return (predicted if predicted.shape[1] == 1 else predicted.iloc[:, 1:]).to_numpy(float)


def warned(model, *words):
    return any(all(word in warning for word in words) for warning in model.warnings)


def one_of_each(rows):
    """A model of each algorithm."""
    return {
        "glm": fit(
            rows,
            "count",
            family="poisson",
            offset_column="exposure",
            compute_p_values=True,
            interactions=["a", "colour"],
        ),
        "gam": fit(rows, "flag", ["colour"], family="binomial", gam_columns=["u", ["a", "b"]]),
        "anova": fit(rows, "real", ["colour", "size", "a"], lf.ANOVAGLM),
        "hglm": fit(rows, "real", ["a", "colour"], group_column="group", random_columns=["a"]),
    }
