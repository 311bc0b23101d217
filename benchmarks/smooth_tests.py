"""How often the test of a smooth rejects at 5% and at 1% when its true effect is zero, beside mgcv's on the same rows.

Each model has one smooth with a real effect, and then the one that is tested, of noise.
"""

import argparse
import json
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import linkfit as lf

ROWS = 300
LEVELS = (0.05, 0.01)
# The tested term, and whether `select` is on.
TERMS = {
    "s": ("s(z, bs='cr', k=10)", False),
    "s, select": ("s(z, bs='cr', k=10)", True),
    "cyclic": ("s(z, bs='cc', k=10)", False),
    "te": ("te(z, v)", False),
    "ti": ("s(z, bs='cr', k=5) + ti(x, z)", False),
    "by": ("f + s(z, by=f, bs='cr', k=6)", False),
    "re": ("s(g, bs='re')", False),
}
FAMILIES = ("gaussian", "binomial", "poisson")
MGCV = """
arguments <- commandArgs(trailingOnly = TRUE)
frames <- read.csv(arguments[1], stringsAsFactors = TRUE)
p_value <- function(frame) {
  model <- mgcv::gam(as.formula(arguments[2]), arguments[3], frame, method = "REML", select = arguments[4] == "True")
  tail(summary(model)$s.table[, "p-value"], 1)
}
cat(jsonlite::toJSON(unname(sapply(split(frames, frames$draw), p_value)), digits = NA))
"""


def drawn(family, seed):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({name: random.uniform(size=ROWS) for name in "xzv"})
    frame["f"] = random.choice(["a", "b"], ROWS)
    frame["g"] = random.choice([f"g{k}" for k in range(30)], ROWS)
    eta = np.sin(6 * frame["x"])
    responses = {
        "gaussian": random.normal(eta),
        "binomial": (eta > random.logistic(size=ROWS)).astype(int),
        "poisson": random.poisson(np.exp(eta)),
    }
    return frame.assign(y=responses[family], draw=seed)


def p_values(family, term, select, draws):
    """Return linkfit's and mgcv's. R runs while linkfit does."""
    formula = f"y ~ s(x, bs='cr', k=10) + {term}"
    frames = [drawn(family, seed) for seed in range(draws)]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "frames.csv"
        pd.concat(frames).to_csv(path, index=False)
        command = ["Rscript", "-e", MGCV, path, formula, family, str(select)]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as mgcv:
            models = (lf.fit(formula, frame, family=family, select=select, threads=1) for frame in frames)
            ours = [model.smooth_summary()["p_value"].iloc[-1] for model in models]
            return np.array(ours), np.array(json.loads(mgcv.communicate()[0]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=600, help="for each term and family")
    parser.add_argument("--families", nargs="+", default=FAMILIES, choices=FAMILIES)
    parser.add_argument("--terms", nargs="+", default=list(TERMS), choices=TERMS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| term | family | linkfit at 5% | mgcv at 5% | linkfit at 1% | mgcv at 1% |")
    for name in arguments.terms:
        for family in arguments.families:
            both = p_values(family, *TERMS[name], arguments.draws)
            shares = [f"{(p < level).mean():.1%}" for level in LEVELS for p in both]
            print(f"| {name} | {family} | {' | '.join(shares)} |", flush=True)


if __name__ == "__main__":
    main()
