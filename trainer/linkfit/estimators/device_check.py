"""Fits a few small models on the CPU and on a GPU, and measures how far the two disagree."""

import math
import time
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from linkfit.arrays import Vector
from linkfit.estimators.fit import fit
from linkfit.families.binomial import Binomial
from linkfit.families.classes import Multinomial, Ordinal
from linkfit.families.continuous import Gamma
from linkfit.families.counts import Poisson
from linkfit.families.tweedie import Tweedie
from linkfit.progress import FitWarning

# A GPU adds in another order, so a solver may stop a step sooner or later. A wrong sum shows far above this.
TOLERANCE = 1e-6

_ROWS = 1500  # So few that the CPU's fits do not wait for Numba to compile.
_GROUPS = 20


class TrialModel(NamedTuple):
    name: str
    formula: str
    params: Mapping[str, Any]


TRIAL_MODELS = (
    TrialModel("linear, with factors", "height ~ x * region + group", {"weights_column": "weight"}),
    TrialModel("logistic, clustered", "event ~ x + region", {"family": Binomial.name, "cluster_column": "group"}),
    TrialModel("probit", "event ~ x + region", {"family": Binomial.name, "link": "probit"}),
    TrialModel(
        "Tweedie, with an offset",
        "cost ~ x + region + offset(log_exposure)",
        {"family": Tweedie.name, "tweedie_variance_power": 1.5, "tweedie_link_power": 0, "weights_column": "weight"},
    ),
    TrialModel("unordered classes", "grade ~ x + region", {"family": Multinomial.name}),
    TrialModel("ordered classes", "grade ~ x + region", {"family": Ordinal.name}),
    TrialModel("gamma, with a smooth", "size ~ x + s(u, k=6)", {"family": Gamma.name, "link": "log"}),
    TrialModel("tensor product", "height ~ region + te(x, u, k=4)", {}),
    TrialModel("mixed Poisson", "claims ~ x + (1 | group)", {"family": Poisson.name}),
    # A pure lasso would not do: a factor's coefficients are then not unique, and rounding picks among them.
    TrialModel(
        "elastic net path",
        "event ~ x + u + region + group",
        {"family": Binomial.name, "alpha": 0.5, "lambda_search": True, "nlambdas": 8},
    ),
)


class Comparison(NamedTuple):
    model: str
    difference: float  # the largest, as a share of the CPU's value where that exceeds 1
    cpu_seconds: float
    gpu_seconds: float
    error: str | None = None  # that ended the fit on the GPU

    @property
    def agrees(self) -> bool:
        return self.difference <= TOLERANCE


def compare_devices() -> Iterator[Comparison]:
    rows = _simulated_rows()
    for model in TRIAL_MODELS:
        on_cpu, cpu_seconds = _timed_estimates(model, rows, "cpu")
        try:
            on_gpu, gpu_seconds = _timed_estimates(model, rows, "cuda")
        except Exception as error:  # Whatever it is, it is a finding, and the other models may tell more.
            yield Comparison(model.name, math.inf, cpu_seconds, math.nan, f"{type(error).__name__}: {error}")
        else:
            yield Comparison(model.name, largest_difference(on_cpu, on_gpu), cpu_seconds, gpu_seconds)


def largest_difference(on_cpu: Vector, on_gpu: Vector) -> float:
    """Return max |gpu - cpu| / max(1, |cpu|). It is infinite if a value is missing on only one device."""
    is_estimated = ~np.isnan(on_cpu)
    if not np.array_equal(is_estimated, ~np.isnan(on_gpu)):
        return math.inf
    differences = np.abs(on_gpu - on_cpu) / np.maximum(1.0, np.abs(on_cpu))
    return float(differences[is_estimated].max())


def _timed_estimates(model: TrialModel, rows: pd.DataFrame, device: str) -> tuple[Vector, float]:
    """Return the coefficients, predictions and standard errors end to end, and the seconds that the fit took.

    The Hessian only steers a solver, so a wrong one shows in nothing but the standard errors.
    """
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        fitted = fit(model.formula, rows, device=device, **model.params)
    seconds = time.perf_counter() - start
    estimates = [fitted.record.beta, fitted.predict(rows).select_dtypes(float).to_numpy()]
    if fitted.record.inference is not None:
        estimates.append(fitted.record.inference.std_errors)
    return np.concatenate([values.ravel() for values in estimates]), seconds


def _simulated_rows() -> pd.DataFrame:
    """Return a response for each family, all from one linear predictor."""
    generator = np.random.default_rng(0)
    x = generator.normal(size=_ROWS)
    u = generator.uniform(size=_ROWS)
    region = generator.integers(3, size=_ROWS)
    group = generator.integers(_GROUPS, size=_ROWS)
    group_effects = generator.normal(0, 0.4, _GROUPS)
    log_exposure = generator.normal(0, 0.2, _ROWS)
    eta = 0.4 * x + 0.5 * np.cos(5 * u) + 0.3 * (region - 1) + group_effects[group]
    claims = generator.poisson(np.exp(eta + log_exposure))
    grade = np.digitize(eta + generator.logistic(size=_ROWS), [-0.7, 0.7])
    columns = {
        "x": x,
        "u": u,
        "region": np.array(["east", "north", "west"])[region],
        "group": [f"g{number}" for number in group],
        "weight": generator.integers(1, 4, _ROWS),
        "log_exposure": log_exposure,
        "height": eta + generator.normal(size=_ROWS),
        "event": generator.binomial(1, special.expit(eta)),
        "claims": claims,
        "cost": generator.gamma(2.0 * claims),
        "size": generator.gamma(5.0, np.exp(eta) / 5),
        "grade": np.array(["a", "b", "c"])[grade],
    }
    return pd.DataFrame(columns)
