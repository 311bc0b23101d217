"""The table of an analysis of deviance. A term's sum of squares is the deviance that it removes from a submodel."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from linkfit.arrays import Vector
from linkfit.design.design import Design
from linkfit.fitting.anova.submodels import Effects, submodel_fitter
from linkfit.fitting.fitted import Fitted
from linkfit.parameters import ANOVAParams
from linkfit.progress import report, warn
from linkfit.results.record import Record, Table
from linkfit_scorer.model.columns import Categorical
from linkfit_scorer.names import listing

Columns = tuple[str, ...]


class _Residual(NamedTuple):
    deviance: float
    df: int

    @property
    def mean_square(self) -> float:
        return np.float64(self.deviance) / self.df if self.df > 0 else np.nan


def anova_table(params: ANOVAParams, whole: Fitted) -> Table:
    record = whole.record
    terms = _terms_as_written(whole)
    names = [":".join(term) for term in terms]
    fit_with = submodel_fitter(params.as_glm(), whole)
    df = np.zeros(len(terms))
    sums_of_squares = np.zeros(len(terms))
    for k, name in enumerate(names):
        report(f"Testing {name}", k / len(terms))
        others = _adjusted_for(k, terms, params.type)
        without = fit_with(others)
        within = fit_with(others | {k})
        df[k] = within.rank - without.rank
        sums_of_squares[k] = max(without.deviance - within.deviance, 0.0) if df[k] > 0 else 0.0

    short = [name for name, term, has in zip(names, terms, df, strict=True) if has < _nominal_df(record.design, term)]
    if short:
        warn(
            f"Empty cells or aliasing cost degrees of freedom in {listing(short)}. Only their estimable part is tested."
        )
    if record.actual["lambda_"] or params.non_negative:
        warn("With a penalty or bounds, the tests are only approximate.")
    full = fit_with(frozenset(range(len(terms))))
    # `prior` has shifted the record's intercept away from the best fit.
    deviance = full.deviance if params.prior else record.metrics["train"]["residual_deviance"]
    residual = _Residual(deviance, whole.objective.data.count - full.rank)
    if residual.df <= 0:
        warn("There are no residual degrees of freedom, so there is no F test. Lower highest_interaction_term.")

    with np.errstate(all="ignore"):
        table = {
            "term": [*names, "Residuals"],
            "df": np.append(df, residual.df).astype(int),
            "ss": np.append(sums_of_squares, residual.deviance),
            "ms": np.append(sums_of_squares / df, residual.mean_square),
        }
        tests = _tests(record, df, sums_of_squares, residual)
    shown = [name for name in tests if params.compute_p_values or "p_value" not in name]
    return table | {name: np.append(tests[name], np.nan) for name in shown}


def _terms_as_written(whole: Fitted) -> list[Columns]:
    """Return each effect's columns in the user's order, since an effect lists its factors first."""
    terms = whole.objective.data.training.specification.parametric
    by_columns = {frozenset(term.columns): term.columns for term in reversed(terms)}
    return [by_columns[frozenset(effect.columns)] for effect in whole.record.design.effects]


def _adjusted_for(tested: int, terms: list[Columns], sums_type: int) -> Effects:
    """Type I adjusts for the earlier terms, type II for those that do not contain the tested one, type III for all."""
    if sums_type == 1:
        return frozenset(range(tested))
    if sums_type == 2:
        return frozenset(k for k, term in enumerate(terms) if not set(terms[tested]) <= set(term))
    return frozenset(range(len(terms))) - {tested}


def _nominal_df(design: Design, term: Columns) -> int:
    columns = [design.inputs[name] for name in term]
    return math.prod(len(column.levels) - 1 for column in columns if isinstance(column, Categorical))


def _tests(record: Record, df: Vector, sums_of_squares: Vector, residual: _Residual) -> dict[str, Vector]:
    f = sums_of_squares / df / residual.mean_square
    chi_square = np.where(df > 0, sums_of_squares / record.facts["dispersion"], np.nan)
    chi_square_p_value = special.chdtrc(df, chi_square)
    # The mean deviance is a poor estimate of the dispersion, above all on rare counts, so the fit's own is used.
    scaled_f_p_value = special.fdtrc(df, residual.df, chi_square / df)
    return {
        "f": f,
        "p_value": scaled_f_p_value if record.family.has_dispersion else chi_square_p_value,
        "f_p_value": special.fdtrc(df, residual.df, f),
        "chi_square": chi_square,
        "chi_square_p_value": chi_square_p_value,
        "partial_eta_squared": sums_of_squares / (sums_of_squares + residual.deviance),
    }
