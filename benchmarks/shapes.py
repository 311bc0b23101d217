"""Draws shapes of data at random, fits each beside the peers that can, and lists those on which a peer wins.

The workloads are shapes that were tuned for. This looks for a cliff between them.
"""

import argparse
import json
import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from fitting import contest, fastest_peer
from workloads import Matrix, Workload, path_params

_MOST_VALUES = 2e7  # of rows times columns times classes, which keeps a peer's fit within seconds
_FAMILIES = {"binomial": 0.4, "gaussian": 0.2, "poisson": 0.2, "multinomial": 0.2}
_PENALTIES = ("none", "ridge", "elastic net", "lasso path", "ridge path")


class Shape(NamedTuple):
    rows: int
    columns: int
    levels: Sequence[int] = ()  # of each factor
    words: int = 0  # in a row of a sparse matrix


def _between(random, low, high):
    """Draw a whole number, evenly on the log scale."""
    return round(math.exp(random.uniform(math.log(low), math.log(high))))


def _drawn_size(random, form, classes):
    between = partial(_between, random)
    rows = between(300, 5000) if form == "dense matrix" else between(3000, 500_000 / math.sqrt(classes))
    most_columns = max(_MOST_VALUES / rows / classes, 3)
    if form == "dense matrix":
        return Shape(rows, between(min(200, most_columns), min(20_000, most_columns)))
    if form == "sparse matrix":
        words = between(5, min(80, max(most_columns, 6)))
        return Shape(rows, between(500, 100_000 / classes), words=words)
    if form == "frame":
        return Shape(rows, between(2, min(600, most_columns, rows / 10)))
    columns = between(2, min(30, most_columns, rows / 10))
    return Shape(rows, columns, [between(3, rows / 10 / classes + 4) for _ in range(random.integers(1, 5))])


def _drawn_params(random, family, penalty, shape, is_dense_matrix):
    """A matrix of many dense columns needs the stronger penalties."""
    single = {"family": family, "standardize": False}
    ridge = _between(random, 1, 30) * (shape.columns / 30 if is_dense_matrix else 1) / shape.rows
    net = (1 if is_dense_matrix else 0.1) / math.sqrt(shape.rows)
    return {
        "none": single | {"lambda_": 0},
        "ridge": single | {"alpha": 0, "lambda_": round(ridge, 9)},
        "elastic net": single | {"alpha": 0.5, "lambda_": round(net, 9)},
        "lasso path": path_params(family, 1, 50, 0.01),
        "ridge path": path_params(family, 0, 30, 1e-4),
    }[penalty]


def drawn_shape(random):
    """Return a description, a workload, and the peers that can fit it."""
    family = str(random.choice(list(_FAMILIES), p=list(_FAMILIES.values())))
    classes = _between(random, 3, 50) if family == "multinomial" else 1
    correlation = float(random.choice([0, 0.5, 0.9, 0.99]))
    form = random.choice(["frame", "factors", "dense matrix", "sparse matrix"])
    rows, columns, levels, words = shape = _drawn_size(random, form, classes)
    is_identified = 30 * classes * (columns + 5 * sum(levels)) < rows and not words
    penalty = random.choice(_PENALTIES if is_identified else _PENALTIES[1:])
    params = _drawn_params(random, family, penalty, shape, form == "dense matrix")

    if form.endswith("matrix"):
        active = min(columns // 10 + 1, 2000 if words else 30)
        workload = Matrix(rows, columns, params, active, 0.4 if words else 0.2, words, correlation, classes)
    else:
        factors = {f"f{k}": size for k, size in enumerate(levels)}
        effect = min(0.3, 1 / math.sqrt(columns + len(levels)))
        workload = Workload("GLM", rows, columns, factors, params, effect, classes=classes, correlation=correlation)
    details = [f"{classes} classes"] * (classes > 1) + [f"levels {levels}"] * bool(levels)
    details += [f"{words} entries to a row" if words else f"correlation {correlation:g}"]
    description = f"{family}, {penalty}, {form} of {rows:,} by {columns:,}, {', '.join(details)}"
    return description, workload, _peers_for(family, penalty, columns + sum(levels))


def _peers_for(family, penalty, width):
    if penalty.endswith("path") or penalty == "elastic net":
        return ["glmnet", "adelie"]
    peers = ["glmnet", "scikit-learn L-BFGS"]
    return [*peers, "glum"] if family != "multinomial" and width < 2000 else peers


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("numbers", nargs="*", type=int, help="only these of the shapes")
    parser.add_argument("--count", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cap", type=int, default=20, help="seconds for each contender")
    parser.add_argument("--json", type=Path, help="also write the figures here")
    args = parser.parse_args()
    results = {}
    ratios = {}
    for number in args.numbers or range(args.count):
        description, workload, peers = drawn_shape(np.random.default_rng([args.seed, number]))
        title = f"{number}: {description}"
        print(title, flush=True)
        own = results[title] = contest(workload, peers, cap=args.cap, budget=0.5)
        if peer := fastest_peer(own):
            ratios[title, peer] = own[peer]["seconds"] / own["linkfit"].get("seconds", math.inf)
        if args.json:
            args.json.write_text(json.dumps(results, indent=1) + "\n")
    print(
        f"\nOver {len(ratios)} shapes, the median ratio to the fastest peer is {np.median(list(ratios.values())):.2g}."
    )
    for (title, peer), ratio in sorted(ratios.items(), key=lambda item: item[1]):
        if ratio < 1:
            print(f"{peer} wins, at {ratio:.2f}, on {title}")


if __name__ == "__main__":
    main()
