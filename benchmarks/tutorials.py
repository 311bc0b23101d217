"""The two tutorials' models on their held-out rows, beside a GLM with round bands and gradient boosting."""

import re
import tempfile
import warnings
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.metrics import log_loss, mean_poisson_deviance, roc_auc_score

import linkfit as lf

DOCS = Path(__file__).resolve().parents[1] / "docs"
BOOSTING = {"learning_rate": 0.03, "max_depth": 3, "max_iter": 1000, "early_stopping": True, "random_state": 0}


def followed(page):
    names = {}
    for example in re.findall(r"```python\n(.*?)```", (DOCS / page).read_text(), re.DOTALL):
        exec(example, names)
    return names


def cut(column, *edges):
    return f"cut({column}, c(-Inf, {', '.join(map(str, edges))}, Inf))"


def pricing():
    tutorial = followed("tariffs.md")
    past = pd.read_csv("policies.csv")
    later = pd.read_csv("later.csv")
    bands = [cut("xage", 5, 18, 35, 50), cut("income", 4000, 8000, 12000), cut("disea", 5, 10, 20), cut("mhi", 60, 80)]
    terms = " + ".join([*bands, "factor(coins) + factor(site) + female"])
    columns = ["xage", "income", "disea", "mhi", "coins", "site", "female"]
    boosted = HistGradientBoostingRegressor(loss="poisson", categorical_features=["site"], **BOOSTING)
    boosted.fit(past[columns], past["mdvis"] / past["time"], sample_weight=past["time"])
    models = {
        "fused": tutorial["frequency"],
        "its refit": tutorial["frequency"].refit(past),
        "round bands": lf.fit(f"mdvis ~ {terms} + offset(log(time))", past, family="poisson"),
    }
    rates = {name: model.predict(later, offset=False)["predict"] for name, model in models.items()}
    print("| model of visits | mean deviance | Gini index |\n| --- | --- | --- |")
    for name, rate in (rates | {"gradient boosting": boosted.predict(later[columns])}).items():
        shares = later[["time", "mdvis"]].groupby(np.asarray(rate)).sum().cumsum() / later[["time", "mdvis"]].sum()
        gini = 1 - 2 * np.trapezoid(np.append(0, shares["mdvis"]), np.append(0, shares["time"]))
        print(f"| {name} | {mean_poisson_deviance(later['mdvis'], rate * later['time']):.3f} | {gini:.3f} |")


def credit():
    model = followed("scorecards.md")["model"]
    past = pd.read_csv("applicants.csv")
    later = pd.read_csv("later.csv")
    bands = [
        cut("Seniority", 1, 5, 15),
        cut("Age", 25, 35, 50),
        cut("Amount", 500, 1000, 1500),
        cut("Expenses", 45, 75),
    ]
    bands += [cut("Price", 1000, 1500, 2000), f"addNA({cut('Income', 75, 125, 200)})"]
    terms = " + ".join([*bands, f"addNA({cut('Assets', 0, 5000)}) + addNA(Home) + addNA(Job) + Records"])
    columns = ["Seniority", "Age", "Amount", "Price", "Expenses", "Income", "Assets", "Home", "Job", "Records"]
    factors = dict.fromkeys(columns[-3:], "category")
    boosted = HistGradientBoostingClassifier(**BOOSTING).fit(past[columns].astype(factors), past["Status"] == "bad")
    models = {
        "fused": model,
        "its refit": model.refit(past),
        "round bands": lf.fit(f'I(Status == "bad") ~ {terms}', past, family="binomial"),
    }
    risks = {name: model.predict(later).iloc[:, -1] for name, model in models.items()}
    risks["gradient boosting"] = boosted.predict_proba(later[columns].astype(factors))[:, 1]
    is_bad = later["Status"] == "bad"
    print("| model | mean deviance | Gini, 2 AUC - 1 |\n| --- | --- | --- |")
    for name, risk in risks.items():
        print(f"| {name} | {2 * log_loss(is_bad, risk):.3f} | {2 * roc_auc_score(is_bad, risk) - 1:.3f} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore", lf.FitWarning)
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        pricing()
        credit()
