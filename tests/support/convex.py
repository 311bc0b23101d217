"""The optimum of a structured fit, by a general convex solver that shares nothing with linkfit."""

import cvxpy as cp
import numpy as np
import pandas as pd

BANDS = [f"b{k}" for k in range(8)]
TERMS = ["band", "zone", "x", "z"]
RESPONSES = {"gaussian": "real", "poisson": "count", "binomial": "flag"}


def policies(n=400, seed=0):
    """`band` is ordered, rises in steps and dips once. `zone` has no order, and `z` no effect."""
    random = np.random.default_rng(seed)
    band, zone = random.integers(8, size=n), random.integers(5, size=n)
    x = 2 + 3 * random.normal(size=n)
    eta = np.array([0, 0, 0.5, 0.5, 0.1, 0.9, 0.9, 0.9])[band] + np.array([0, -0.6, 0, -0.6, 0.5])[zone] - 0.1 * x
    offset = random.normal(0, 0.2, n)
    return pd.DataFrame({
        "band": pd.Categorical.from_codes(band, BANDS, ordered=True),
        "zone": np.array(list("abcde"))[zone],
        "x": x,
        "z": 0.1 * x + random.normal(size=n),
        "w": random.uniform(0.5, 2, n),
        "o": offset,
        "real": eta + offset + random.normal(size=n),
        "count": random.poisson(np.exp(eta + offset)),
        "flag": 1 * (2 * eta + offset > random.logistic(size=n)),
    })  # fmt: skip


def columns_of(rows, names):
    def column(name):
        term, _, level = name.partition(".")
        return np.ones(len(rows)) if name == "Intercept" else rows[term] == level if level else rows[term]

    return np.column_stack([np.asarray(column(name), float) for name in names])


def constraint_table(*constraints):
    """Each constraint is its type and `{name: value}`."""
    entries = [(*entry, kind, k) for k, (kind, values) in enumerate(constraints) for entry in values.items()]
    return pd.DataFrame(entries, columns=["names", "values", "types", "constraint_numbers"])


def optimum(rows, names, family, lambda_, alpha, zone_order=None, **structure):
    """Return the coefficients with these names, for the weights `w`, the offset `o` and standardized numbers."""
    beta = cp.Variable(len(names))
    of = dict(zip(names, beta, strict=True))
    levels = {"band": BANDS, "zone": zone_order or list("abcde")}
    chains = {term: cp.hstack([of.get(f"{term}.{level}", 0.0) for level in levels[term]]) for term in levels}

    penalty = 0
    for term in TERMS:
        if term in structure.get("fused", ()):
            shrunk = cp.diff(chains[term])
        elif term in levels:
            shrunk = cp.hstack([of[name] for name in names if name.startswith(f"{term}.")])
        else:
            shrunk = of[term] * weighted_sd(rows[term], rows["w"])
        is_group = structure.get("grouped") and term not in structure.get("fused", ())
        size = np.sqrt(shrunk.size) * cp.norm2(cp.vec(shrunk, "F")) if is_group else cp.sum(cp.abs(shrunk))
        penalty += alpha * size + (1 - alpha) * cp.sum_squares(shrunk) / 2

    constraints = [of[name] == value for name, value in structure.get("fixed", {}).items()]
    for term, direction in structure.get("monotone", {}).items():
        rises = cp.diff(chains[term]) if term in levels else of[term]
        constraints.append(rises >= 0 if direction == "up" else rises <= 0)
    if "linear_constraints" in structure:
        for (_, kind), part in structure["linear_constraints"].groupby(["constraint_numbers", "types"]):
            total = sum(value * of.get(name, 1.0) for name, value in zip(part["names"], part["values"], strict=True))
            constraints.append(total == 0 if kind == "Equal" else total <= 0)

    eta = columns_of(rows, names) @ beta + rows["o"].to_numpy()
    cumulant = {"gaussian": cp.square(eta) / 2, "poisson": cp.exp(eta), "binomial": cp.logistic(eta)}[family]
    losses = cumulant - cp.multiply(rows[RESPONSES[family]].to_numpy(float), eta)
    loss = rows["w"].to_numpy() @ losses / rows["w"].sum()
    problem = cp.Problem(cp.Minimize(len(rows) * (loss + lambda_ * penalty)), constraints)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-11)
    return beta.value


def weighted_sd(values, weights):
    variance = np.average((values - np.average(values, weights=weights)) ** 2, weights=weights)
    return np.sqrt(variance * len(values) / (len(values) - 1))
