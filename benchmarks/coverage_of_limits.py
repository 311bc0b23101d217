"""How often 95% limits and intervals hold the truth, by seeded simulation. It prints the table of docs/inference.md.

python benchmarks/coverage_of_limits.py [--draws 1000] [case ...]
"""

import argparse
import warnings
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import linkfit as lf
from linkfit.inference.multiplicity import tukey

ROWS = 300
TRIALS = 400  # Many, since limits on a coarse grid of shares must cover more than they claim.
GROUPS = 50
GROUP_SD = 0.4
SLOPES = {"x": 0.3, "f.b": 0.4, "f.c": -0.3}
LEVELS = np.array([0.0, 0.4, -0.3])


def same(eta):
    return eta


def tweedie(random, mu):
    claims = random.poisson(mu**0.5 / 0.5)
    return random.gamma(claims + 1e-300, 0.5 * mu**0.5)


def choice(random, probabilities):
    passed = random.uniform(size=(len(probabilities), 1)) > probabilities.cumsum(axis=1)
    return np.array(["k0", "k1", "k2"])[passed.sum(axis=1)]


def ordered(eta):
    return np.diff(special.expit(eta[:, None] + [-np.inf, -0.5, 0.8, np.inf]), axis=1)


def unordered(eta):
    return special.softmax(eta[:, None] * [0, 1, 1], axis=1)


def shares(random, mu):
    return random.binomial(TRIALS, mu) / TRIALS


def varying_shares(random, mu):
    return random.beta(8 * mu, 8 * (1 - mu))


POWER = {"tweedie_variance_power": 1.5, "tweedie_link_power": 0}
# Each has its parameters, its intercept, its mean as a function of eta, and its response given the mean.
CASES = {
    "gaussian": ({}, 0, same, lambda random, mu: random.normal(mu)),
    "binomial": ({}, 0, special.expit, lambda random, mu: random.binomial(1, mu)),
    "binomial, firth": ({"firth": True}, 0, special.expit, lambda random, mu: random.binomial(1, mu)),
    "binomial, shares": ({"weights_column": "trials"}, 0, special.expit, shares),
    "quasibinomial": ({}, 0, special.expit, varying_shares),
    "fractionalbinomial": ({}, 0, special.expit, varying_shares),
    "poisson": ({}, 4.5, np.exp, lambda random, mu: random.poisson(mu)),
    "quasipoisson": ({}, 2, np.exp, lambda random, mu: 3 * random.poisson(mu / 3)),
    "negativebinomial": ({}, 4.5, np.exp, lambda random, mu: random.poisson(random.gamma(5, mu / 5))),
    "gamma": ({"link": "log"}, 1, np.exp, lambda random, mu: random.gamma(3, mu / 3)),
    "inversegaussian": ({"link": "log"}, 0, np.exp, lambda random, mu: random.wald(mu, 5)),
    "tweedie": (POWER, 1.5, np.exp, tweedie),
    "multinomial": ({}, 0, unordered, choice),
    "ordinal": ({}, 0, ordered, choice),
}
CASES |= {f"{name}, GAM": CASES[name] for name in ("gaussian", "binomial", "poisson", "gamma")}
CASES |= {f"{name}, HGLM": CASES[name] for name in ("gaussian", "binomial", "poisson", "gamma")}
COLUMNS = ("Wald", "profile", "marginal means", "Tukey", "marginal effects", "mean", "prediction")


def one_draw(case, seed):
    """Return the share of each kind of interval that holds the truth."""
    params, intercept, mean_of, respond = CASES[case]
    family = case.split(",")[0]
    is_additive = case.endswith("GAM")
    is_mixed = case.endswith("HGLM")
    random = np.random.default_rng(seed)
    codes = np.arange(ROWS) % 3
    groups = np.arange(ROWS) * GROUPS // ROWS
    rows = pd.DataFrame({"x": random.normal(size=ROWS), "f": np.array(list("abc"))[codes], "trials": TRIALS})
    rows = rows.assign(u=random.uniform(size=ROWS), g=groups)
    curve = 0.5 * np.sin(2 * np.pi * rows["u"].to_numpy()) * is_additive
    rest = intercept + SLOPES["x"] * rows["x"].to_numpy() + curve
    eta = rest + LEVELS[codes] + random.normal(0, GROUP_SD, GROUPS)[groups] * is_mixed
    rows["y"] = respond(random, mean_of(eta))

    formula = "y ~ x + f" + " + s(u)" * is_additive + " + (1 | g)" * is_mixed
    if case == "gaussian, HGLM":
        params = {"reml": True, "df_method": "satterthwaite"}
    model = lf.fit(formula, rows, family=family, **params)
    held = {}

    def share_within(table, truth):
        table = table.dropna()
        return np.mean((table["lower"] <= truth) & (truth <= table["upper"]))

    wald = model.confint(names=["x", "f"])
    true_slopes = wald["names"].map(SLOPES).to_numpy()
    held["Wald"] = share_within(wald, true_slopes)
    if not is_mixed or seed % 4 == 0:  # Its profiles take far longer.
        held["profile"] = share_within(model.confint(0.95, "profile", rows, names=["x", "f"]), true_slopes)

    at = {"x": 0.5} | ({"u": 0.4} if is_additive else {})
    at_grid = intercept + SLOPES["x"] * 0.5 + 0.5 * np.sin(2 * np.pi * 0.4) * is_additive + LEVELS
    held["marginal means"] = share_within(model.marginal_means("f", at=at), mean_of(at_grid).T.ravel())
    held["Tukey"] = tukey_holds(model)

    def average(fixed_eta):
        """A mixed model's effects are to hold for the population of groups."""
        shifts = GROUP_SD * special.ndtri((np.arange(200) + 0.5) / 200) if is_mixed else np.zeros(1)
        return mean_of(np.add.outer(fixed_eta, shifts).ravel()).mean(axis=0)

    fixed_eta = rest + LEVELS[codes]
    slope = (average(fixed_eta + 1e-6) - average(fixed_eta - 1e-6)) / 2e-6 * SLOPES["x"]
    differences = [average(rest + level) - average(rest) for level in LEVELS[1:]]
    effects = model.marginal_effects(rows)
    held["marginal effects"] = share_within(effects[effects["term"] != "u"], np.ravel([slope, *differences]))

    if family not in ("multinomial", "ordinal"):
        held["mean"] = share_within(model.predict(rows, interval=0.95, random=False), mean_of(fixed_eta))
    with suppress(lf.UnsupportedError):  # Classes and quasi-likelihoods have none.
        new_responses = respond(random, mean_of(eta))
        held["prediction"] = share_within(model.predict(rows, interval=0.95, kind="prediction"), new_responses)
    return held


def tukey_holds(model):
    """Whether no contrast of a family is further from its truth than the studentized range allows."""
    table = model.contrasts("f").head(3)
    truth = LEVELS[[0, 0, 1]] - LEVELS[[1, 2, 2]]
    statistics = ((table["estimate"] - truth) / table["std_error"]).to_numpy()
    # The table's p-values are of differences from 0, so its own adjustment is applied to those from the truth.
    df = model.record.inference.degrees_of_freedom or np.inf
    return tukey(statistics, 3, np.full(3, df)).min() > 0.05


def coverage(draws, case):
    warnings.simplefilter("ignore", lf.FitWarning)
    shares_held = defaultdict(list)
    for seed in range(draws):
        for name, share in one_draw(case, seed).items():
            shares_held[name].append(share)
    cells = (f"{100 * np.mean(shares_held[name]):.1f}" if name in shares_held else "" for name in COLUMNS)
    return f"| {case} | {' | '.join(cells)} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--draws", type=int, default=1000)
    arguments = parser.parse_args()
    print(f"| family | {' | '.join(COLUMNS)} |\n|{' --- |' * (len(COLUMNS) + 1)}")
    with ProcessPoolExecutor() as pool:
        for line in pool.map(partial(coverage, arguments.draws), arguments.cases):
            print(line, flush=True)
