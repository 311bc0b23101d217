"""Mixed models written out in full, from the textbook's formulas and SciPy's densities."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats
from scipy.linalg import block_diag

import linkfit as lf

INVERSE_LINKS = {
    "identity": lambda eta: eta,
    "log": np.exp,
    "inverse": lambda eta: 1 / eta,
    "root": np.square,
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(eta)),
}


def study(n=360, seed=0, subjects=12, items=8):
    """Subjects crossed with items, and classes nested in schools under labels that each school uses again."""
    random = np.random.default_rng(seed)
    codes = {name: random.integers(count, size=n) for name, count in [("subject", subjects), ("item", items)]}
    codes |= {"school": random.integers(6, size=n), "room": random.integers(4, size=n), "f": random.integers(3, size=n)}
    x = random.normal(1.0, 1.0, n)
    z = random.normal(size=n)

    def effect(levels, sd):
        return random.normal(0, sd, levels.max() + 1)[levels]

    signal = 0.3 * x + effect(codes["subject"], 0.6) + effect(codes["item"], 0.5) + effect(codes["subject"], 0.3) * x
    signal += effect(codes["school"], 0.4) + effect(4 * codes["school"] + codes["room"], 0.4)
    signal += effect(3 * codes["item"] + codes["f"], 0.3) + effect(codes["item"], 0.3) * x * z
    mild = signal / 4
    count = random.poisson(np.exp(2 + mild) * random.gamma(6, 1 / 6, n))
    rows = pd.DataFrame({name: [f"{name[0]}{code:02}" for code in values] for name, values in codes.items()})
    return rows.assign(
        x=x,
        z=z,
        w=random.integers(1, 4, n),
        y=signal + random.normal(0, 0.7, n),
        flag=(signal - 1 > random.logistic(size=n)).astype(int),
        share=random.binomial(8, special.expit(mild - 1.5)) / 8,
        trials=8,
        count=count,
        positive=random.gamma(20, 50 * np.exp(mild) / 20),
        amount=random.gamma(2 * random.poisson(np.exp(0.5 + 2 * mild)) + 1e-300, 3.0).round(6),
    )


def fit(formula, rows, **params):
    with warnings.catch_warnings(action="ignore", category=lf.FitWarning):
        return lf.HGLM(**params).train(formula=formula, training_frame=rows)


def column(rows, name):
    """The values behind a name such as Intercept, x, f.f01, x_z or x_f.f01."""
    if name == "Intercept":
        return np.ones(len(rows))
    variables, _, level = name.partition(".")
    parts = [rows[one] if rows[one].dtype.kind in "fi" else rows[one] == level for one in variables.split("_")]
    return np.prod(np.array(parts, float), axis=0)


def levels_in(rows, group):
    return rows[group.split(":")].astype(object).agg(lambda row: ":".join(map(str, row)), axis=1)


class Estimates(NamedTuple):
    fixed: np.ndarray
    covariances: list  # by group
    dispersion: float
    theta: float


class WrittenOut:
    """Its effects run over the groups, then their levels, then each level's effects."""

    def __init__(self, model, rows):
        self.model = model
        self.x = np.column_stack([column(rows, name) for name in model.coef()])
        self.levels = {group: list(model.coefs_random(group)) for group in model.groups()}
        self.z = np.column_stack([
            (levels_in(rows, group) == level) * column(rows, name)
            for group, levels in self.levels.items()
            for level in levels
            for name in model.coefs_random_names(group)
        ])  # fmt: skip
        covariances = [model.matrix_T(group).to_numpy() for group in self.levels]
        fixed = np.array(list(model.coef().values()))
        self.found = Estimates(fixed, covariances, model.dispersion(), model.actual_params["theta"])

    def flat(self, accessor):
        return np.array([v for g in self.levels for by_effect in accessor(g).values() for v in by_effect.values()])

    def root(self, at):
        roots = [vectors * np.sqrt(abs(values)) for values, vectors in map(np.linalg.eigh, at.covariances)]
        return block_diag(*(np.kron(np.eye(len(n)), root) for n, root in zip(self.levels.values(), roots, strict=True)))

    def marginal_covariance(self, at, precisions=1.0):
        loadings = self.z @ self.root(at)
        return loadings @ loadings.T + at.dispersion * np.eye(len(self.z)) / precisions

    def gaussian(self, at, y, reml=False, precisions=1.0):
        covariance = self.marginal_covariance(at, precisions)
        residuals = y - self.x @ at.fixed
        deviance = np.linalg.slogdet(2 * np.pi * covariance)[1] + residuals @ np.linalg.solve(covariance, residuals)
        if reml:
            deviance += np.linalg.slogdet(self.x.T @ np.linalg.solve(covariance, self.x) / (2 * np.pi))[1]
        return -deviance / 2

    def laplace(self, at, log_density, step):
        """`log_density(at, eta)` is each row's. Its derivatives come from five points, `step` apart."""
        root = self.root(at)
        loadings = self.z @ root
        spherical = np.linalg.lstsq(root, self.flat(self.model.coefs_random), rcond=1e-6)[0]
        for _ in range(6):
            eta = self.x @ at.fixed + loadings @ spherical
            densities = np.array([log_density(at, eta + k * step) for k in (-2, -1, 0, 1, 2)])
            slopes = np.array([1, -8, 0, 8, -1]) @ densities / (12 * step)
            curvatures = np.array([1, -16, 30, -16, 1]) @ densities / (12 * step**2)
            hessian = loadings.T * curvatures @ loadings + np.eye(len(root))
            spherical = spherical + np.linalg.solve(hessian, loadings.T @ slopes - spherical)
        value = densities[2].sum() - (spherical @ spherical + np.linalg.slogdet(hessian)[1]) / 2
        return value, root @ spherical, (root @ np.linalg.solve(hessian, root.T)).diagonal()

    def neighbours(self, free=()):
        """Yield estimates a little to either side of the found ones. `free` names "dispersion" or "theta"."""
        found = self.found
        errors = self.model.coef_with_p_values()["std_error"].to_numpy()
        for sign in (0.02, -0.02):
            yield from (found._replace(fixed=found.fixed + sign * step) for step in np.diag(errors))
            yield from (found._replace(**{name: getattr(found, name) * (1 + sign / 10)}) for name in free)
            for k, covariance in enumerate(found.covariances):
                deviations = np.sqrt(covariance.diagonal())
                for i, j in np.argwhere(covariance):  # Effect i gains a little of effect j.
                    mixing = np.eye(len(covariance))
                    mixing[i, j] += sign / 2 * deviations[i] / deviations[j]
                    changed = [*found.covariances[:k], mixing @ covariance @ mixing.T, *found.covariances[k + 1 :]]
                    yield found._replace(covariances=changed)


def log_density(family, y, mu, dispersion, theta, trials=1):
    match family:
        case "gaussian":
            return stats.norm.logpdf(y, mu, np.sqrt(dispersion))
        case "binomial":
            return stats.binom.logpmf(np.round(y * trials), trials, mu)
        case "poisson":
            return stats.poisson.logpmf(y, mu)
        case "negativebinomial":
            return stats.nbinom.logpmf(y, 1 / theta, 1 / (1 + theta * mu))
        case "gamma":
            return stats.gamma.logpdf(y, 1 / dispersion, scale=mu * dispersion)
    # At the power 1.5, a Tweedie variable is the sum of a Poisson number of exponential claims.
    rate = 2 * np.sqrt(mu) / dispersion
    claims = np.arange(1, 120)[:, None]
    series = stats.poisson.logpmf(claims, rate) + stats.gamma.logpdf(y + (y == 0), claims, scale=mu / rate)
    return np.where(y == 0, -rate, special.logsumexp(series, axis=0))
