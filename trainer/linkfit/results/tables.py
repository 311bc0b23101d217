"""A record's coefficients and other results as plain tables, for accessors, summaries and reports."""

from collections.abc import Iterable, Iterator
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from linkfit.arrays import Array
from linkfit.design.spellings import by_name, plain_spellings
from linkfit.results import random_effects
from linkfit.results.groups import required_groups
from linkfit.results.record import Record, Table
from linkfit.terms.effect import INTERCEPT
from linkfit_scorer.errors import ParameterError, StateError
from linkfit_scorer.names import distinct, quote, suggestion


def flat_names(record: Record) -> list[str]:
    """Return the coefficients' names. An ordinal model has its thresholds in place of the intercept."""
    design = record.design
    if record.family.has_thresholds:
        return distinct([*(f"{INTERCEPT}.{name}" for name in design.classes[:-1]), *design.names[1:]])
    return design.names


def flat(record: Record, table: Array) -> Array:
    """Turn (columns, predictors) into (flat names, classes that have coefficients of their own)."""
    return np.append(table[0], table[1:, 0])[:, None] if record.family.has_thresholds else table


def named(record: Record, table: Array) -> dict[str, Any]:
    """Return the values by name, and for a multinomial model by class first."""
    by_class = [by_name(flat_names(record), values) for values in flat(record, table).T.tolist()]
    return dict(zip(record.design.classes, by_class, strict=True)) if record.family.has_slopes_by_class else by_class[0]


def changed_coefficients(record: Record, changes: dict[str, Any]) -> Array:
    """Return the user's coefficients with these changed, where `changes` is shaped like the result of `named`."""
    design = record.design
    row_of = {name: j for j, name in enumerate(flat_names(record))}
    row_of = {spelling: row_of[name] for spelling, name in plain_spellings(row_of).items()} | row_of
    table = flat(record, design.original(record.beta)).copy()
    by_class = changes if record.family.has_slopes_by_class else {"": changes}
    for label, values in by_class.items():
        if label and (label not in design.classes or not isinstance(values, dict)):
            hint = suggestion(label, design.classes)
            raise ParameterError(f"Give a multinomial model's coefficients by class. {hint}")
        for name, value in values.items():
            if name not in row_of or not np.isfinite(value):
                raise ParameterError(f"Cannot set the coefficient {quote(name)} to {value}. {suggestion(name, row_of)}")
            table[row_of[name], design.classes.index(label) if label else 0] = value
    if not record.family.has_thresholds:
        return table
    thresholds, slopes = np.split(table, [record.family.predictors])
    if (np.diff(thresholds[:, 0]) <= 0).any():
        raise ParameterError("An ordinal model's intercepts must rise from class to class.")
    return np.vstack([thresholds.T, np.repeat(slopes, len(thresholds), axis=1)])


def coefficients(record: Record) -> Table:
    """Tabulate them, with Wald tests if the model has standard errors."""
    design = record.design
    names = flat_names(record)
    values = flat(record, design.original(record.beta))
    table: Table = {"names": names * values.shape[1], "coefficients": values.T.ravel()}
    if values.shape[1] > 1:
        table = {"class": [label for label in design.classes for _ in names], **table}
    if record.inference:
        errors = flat(record, record.inference.std_errors).T.ravel()
        own_df = record.inference.coefficient_df
        df = record.inference.degrees_of_freedom if own_df is None else own_df
        with np.errstate(all="ignore"):
            z = table["coefficients"] / errors
        tail = special.ndtr(-abs(z)) if df is None else special.stdtr(df, -abs(z))
        table |= {"std_error": errors} | ({} if own_df is None else {"df": own_df})
        table |= {"z_value": z, "p_value": 2 * tail}
    return table | {"standardized_coefficients": flat(record, design.standardized(record.beta)).T.ravel()}


def check_level(level: float) -> None:
    if not (isinstance(level, Real) and 0 < level < 1):
        raise ParameterError(f"A confidence level must be between 0 and 1, such as 0.95, not {level!r}.")


def critical_value(record: Record, level: float) -> float:
    """The half-width of a confidence interval, in standard errors."""
    check_level(level)
    if record.inference is None:
        raise StateError("This model has no standard errors. Train it with compute_p_values=True.")
    df = record.inference.degrees_of_freedom
    return float(critical_values(np.inf if df is None else df, level))


def critical_values(df: Array | float, level: float) -> Array:
    """Return the two-sided quantiles of t, or of the normal where `df` is infinite."""
    upper_share = (1 + level) / 2
    return np.where(np.isinf(df), special.ndtri(upper_share), special.stdtrit(df, upper_share))


def intervals(record: Record, level: float) -> Table:
    width: Array | float = critical_value(record, level)
    table = coefficients(record)
    if "df" in table:
        width = critical_values(table["df"], level)
    ends = {
        "lower": table["coefficients"] - width * table["std_error"],
        "upper": table["coefficients"] + width * table["std_error"],
    }
    return {name: table[name] for name in ("class", "names", "coefficients") if name in table} | ends


def covariance(record: Record) -> Array:
    if record.inference is None or record.inference.covariance is None:
        has_fixed = record.inference and record.inference.fixed_covariance is not None
        raise StateError(
            "This model has no covariance matrix. It needs compute_p_values=True and at most 1,500 coefficients."
            + (" With random=False, its random effects do not count." if has_fixed else "")
        )
    return record.inference.covariance


def coefficient_labels(record: Record) -> list[str]:
    """Name each row of the table of coefficients. As in R, a multinomial model's are "class:name"."""
    if record.family.has_slopes_by_class:
        return distinct(f"{label}:{name}" for label in record.design.classes for name in record.design.names)
    return flat_names(record)


def coefficient_places(record: Record) -> tuple[Array, Array]:
    """Return the design's column and the linear predictor of each row of the table of coefficients."""
    places = np.indices(record.beta.shape)
    return flat(record, places[0]).T.ravel(), flat(record, places[1]).T.ravel()


def is_estimated(record: Record) -> Array:
    """Return a mask of the rows of that table whose coefficient is not held at 0."""
    return record.index.positions[coefficient_places(record)] >= 0


def as_combinations(record: Record, rows: Array | slice = slice(None)) -> Array:
    """Return some rows of that table as combinations (rows, solver's vector)."""
    columns, predictors = (places[rows] for places in coefficient_places(record))
    of_beta = record.design.coefficient_rows(columns)
    matrix = np.zeros((len(columns), record.index.size))
    for k in np.unique(predictors).tolist():
        matrix[predictors == k] = record.index.combinations(of_beta[predictors == k], k)
    return matrix


def coefficient_covariance(record: Record) -> Array:
    """Return that of the user's coefficients, with NaN for one that was not estimated."""
    of_vector = covariance(record)
    matrix = as_combinations(record)
    product = matrix @ of_vector @ matrix.T
    return np.where(np.outer(is_estimated(record), is_estimated(record)), (product + product.T) / 2, np.nan)


@np.errstate(all="ignore")
def fixed_correlations(record: Record) -> Array:
    matrix = coefficient_covariance(record)
    deviations = np.sqrt(matrix.diagonal())
    return matrix / np.outer(deviations, deviations)


def variance_components(record: Record) -> Table:
    groups = required_groups(record)
    residual_variance = groups[0].residual_variance if record.family.has_dispersion else None
    return random_effects.variance_components(groups, residual_variance)


def importance(record: Record) -> Table:
    """Rank the slopes by their standardized size, summed over a multinomial's classes."""
    intercepts = len(flat_names(record)) - (len(record.design.names) - 1)
    sizes = abs(flat(record, record.design.standardized(record.beta))).sum(axis=1)[intercepts:]
    order = np.argsort(-sizes, kind="stable")
    return {
        "variable": [record.design.names[1 + j] for j in order],
        "relative_importance": sizes[order],
        "scaled_importance": sizes[order] / (sizes.max(initial=0.0) or 1.0),
        "percentage": sizes[order] / (sizes.sum() or 1.0),
    }


def derived_columns(record: Record) -> Table:
    """Tabulate the expressions that scoring computes."""
    derived = record.design.derivation.derived
    return {
        "name": [one.name for one in derived],
        "expression": [one.definition for one in derived],
        "raw_columns": [list(one.sources) for one in derived],
        "learned": ["; ".join(one.learned) for one in derived],
    }


def with_row_numbers(parts: Iterable[Table]) -> Iterator[Table]:
    """Put a column "row" first, which counts from 1, as messages do."""
    first = 1
    for part in parts:
        count = len(next(iter(part.values())))
        yield {"row": np.arange(first, first + count)} | part
        first += count
