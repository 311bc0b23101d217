"""The table of an analysis of deviance. A term's sum of squares is the deviance that it removes from a submodel."""

import math
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import special

from linkfit.arrays import Array, Vector
from linkfit.design.design import Design
from linkfit.fitting.fitted import Fitted
from linkfit.fitting.submodels import fit_submodels
from linkfit.parameters import ANOVAParams
from linkfit.progress import warn
from linkfit.results.record import Record, Table
from linkfit_scorer.model.columns import Categorical
from linkfit_scorer.names import listing

Columns = tuple[str, ...]
Terms = frozenset[int]  # positions in the table


class _Residual(NamedTuple):
    deviance: float
    df: int

    @property
    def mean_square(self) -> float:
        return np.float64(self.deviance) / self.df if self.df > 0 else np.nan


def anova_table(params: ANOVAParams, whole: Fitted) -> Table:
    record = whole.record
    effects_by_term = _effects_by_term(whole)
    terms = list(effects_by_term)
    names = list(map(whole.objective.data.training.specification.coding.term_name, terms))
    adjusted_for = [_adjusted_for(k, terms, params.type) for k in range(len(terms))]
    all_terms = frozenset(range(len(terms)))
    needed = list(dict.fromkeys([all_terms, *adjusted_for, *(others | {k} for k, others in enumerate(adjusted_for))]))
    masks = [_columns_of(record.design, [effects_by_term[terms[k]] for k in positions]) for positions in needed]
    submodels = dict(zip(needed, fit_submodels(params.as_glm(), whole, masks), strict=True))

    df = np.zeros(len(terms))
    sums_of_squares = np.zeros(len(terms))
    for k, others in enumerate(adjusted_for):
        without = submodels[others]
        within = submodels[others | {k}]
        df[k] = within.rank - without.rank
        sums_of_squares[k] = max(without.deviance - within.deviance, 0.0) if df[k] > 0 else 0.0

    nominal_df = [sum(_nominal_df(record.design, effect) for effect in effects_by_term[term]) for term in terms]
    short = [name for name, has, nominal in zip(names, df, nominal_df, strict=True) if has < nominal]
    if short:
        warn(
            f"Empty cells or aliasing cost degrees of freedom in {listing(short)}. Only their estimable part is tested."
        )
    if record.actual["lambda_"] or params.non_negative:
        warn("With a penalty or bounds, the tests are only approximate.")
    full = submodels[all_terms]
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


def _effects_by_term(whole: Fitted) -> dict[Columns, list[int]]:
    """A term's variables are in the user's order. One with a basis, such as poly(x, 3), has several effects."""
    terms = whole.objective.data.training.specification.parametric
    by_columns = {frozenset(term.columns): term.variables for term in reversed(terms)}
    effects: dict[Columns, list[int]] = {}
    for position, effect in enumerate(whole.record.design.effects):
        effects.setdefault(by_columns[frozenset(effect.columns)], []).append(position)
    return effects


def _columns_of(design: Design, effects_by_term: list[list[int]]) -> Array:
    """Return a mask of the intercept and of these effects' columns."""
    is_wanted = np.arange(len(design.names)) == 0
    for effect in chain.from_iterable(effects_by_term):
        is_wanted[design.spans[effect]] = True
    return is_wanted


def _adjusted_for(tested: int, terms: list[Columns], sums_type: int) -> Terms:
    """Type I adjusts for the earlier terms, type II for those that do not contain the tested one, type III for all."""
    if sums_type == 1:
        return frozenset(range(tested))
    if sums_type == 2:
        return frozenset(k for k, term in enumerate(terms) if not set(terms[tested]) <= set(term))
    return frozenset(range(len(terms))) - {tested}


def _nominal_df(design: Design, effect: int) -> int:
    columns = [design.inputs[name] for name in design.effects[effect].columns]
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
