"""A record's coefficients and other results as plain tables, for accessors, summaries and reports."""

from typing import Any

import numpy as np
from scipy import special

from linkfit.arrays import Array
from linkfit.results.record import Record, Table
from linkfit.terms.effect import INTERCEPT
from linkfit.terms.smooths.effects import Smooth
from linkfit_scorer.errors import ParameterError, StateError
from linkfit_scorer.names import distinct, quote, suggestion


def flat_names(record: Record) -> list[str]:
    """An ordinal model has its thresholds in place of the intercept."""
    design = record.design
    if record.family.has_thresholds:
        return distinct([*(f"{INTERCEPT}.{name}" for name in design.classes[:-1]), *design.names[1:]])
    return design.names


def flat(record: Record, table: Array) -> Array:
    """(columns, predictors) as (flat names, classes with coefficients of their own)."""
    return np.append(table[0], table[1:, 0])[:, None] if record.family.has_thresholds else table


def named(record: Record, table: Array) -> dict[str, Any]:
    sets = [dict(zip(flat_names(record), values, strict=True)) for values in flat(record, table).T.tolist()]
    return dict(zip(record.design.classes, sets, strict=True)) if record.family.has_slopes_by_class else sets[0]


def unnamed(record: Record, changes: dict[str, Any]) -> Array:
    """The coefficients on the user's scale with these changed, where `changes` is shaped like `named`'s result."""
    design, names = record.design, {name: j for j, name in enumerate(flat_names(record))}
    table = flat(record, design.original(record.beta)).copy()
    sets = changes if record.family.has_slopes_by_class else {"": changes}
    for label, own in sets.items():
        if label and (label not in design.classes or not isinstance(own, dict)):
            raise ParameterError(
                f"Give a multinomial model's coefficients by class. {suggestion(label, design.classes)}"
            )
        for name, value in own.items():
            if name not in names or not np.isfinite(value):
                raise ParameterError(f"Cannot set the coefficient {quote(name)} to {value}. {suggestion(name, names)}")
            table[names[name], design.classes.index(label) if label else 0] = value
    if not record.family.has_thresholds:
        return table
    count = record.family.predictors
    if (np.diff(table[:count, 0]) <= 0).any():
        raise ParameterError("An ordinal model's intercepts must rise from class to class.")
    return np.vstack([table[:count].T, np.repeat(table[count:], count, axis=1)])


def coefficients(record: Record) -> Table:
    """With standard errors, if the model has them."""
    design, names = record.design, flat_names(record)
    values = flat(record, design.original(record.beta))
    table: Table = {"names": names * values.shape[1], "coefficients": values.T.ravel()}
    if values.shape[1] > 1:
        table = {"class": [label for label in design.classes for _ in names], **table}
    if record.inference:
        errors, df = flat(record, record.inference.std_errors).T.ravel(), record.inference.degrees_of_freedom
        with np.errstate(all="ignore"):
            z = table["coefficients"] / errors
        table |= {
            "std_error": errors,
            "z_value": z,
            "p_value": 2 * (special.ndtr(-abs(z)) if df is None else special.stdtr(df, -abs(z))),
        }
    return table | {"standardized_coefficients": flat(record, design.standardized(record.beta)).T.ravel()}


def critical_value(record: Record, level: float) -> float:
    """The half-width of a confidence interval, in standard errors."""
    if not 0 < level < 1:
        raise ParameterError(f"A confidence level must be between 0 and 1, such as 0.95, not {level}.")
    if record.inference is None:
        raise StateError("This model has no standard errors. Train it with compute_p_values=True.")
    df = record.inference.degrees_of_freedom
    return float(special.ndtri((1 + level) / 2) if df is None else special.stdtrit(df, (1 + level) / 2))


def intervals(record: Record, level: float) -> Table:
    width, table = critical_value(record, level), coefficients(record)
    ends = {
        "lower": table["coefficients"] - width * table["std_error"],
        "upper": table["coefficients"] + width * table["std_error"],
    }
    return {name: table[name] for name in ("class", "names", "coefficients") if name in table} | ends


def covariance(record: Record) -> Array:
    if record.inference is None or record.inference.covariance is None:
        raise StateError(
            "This model has no covariance matrix. It needs compute_p_values=True and at most 1,500 coefficients."
        )
    return record.inference.covariance


def importance(record: Record) -> Table:
    sizes = abs(flat(record, record.design.standardized(record.beta))).sum(axis=1)[
        1 - len(record.design.names) or len(flat_names(record)) :
    ]
    order = np.argsort(-sizes, kind="stable")
    return {
        "variable": [record.design.names[1 + j] for j in order],
        "relative_importance": sizes[order],
        "scaled_importance": sizes[order] / (sizes.max(initial=0.0) or 1.0),
        "percentage": sizes[order] / (sizes.sum() or 1.0),
    }


def find_smooth(record: Record, name: str) -> tuple[Smooth, slice]:
    smooths = {smooth.name: (smooth, span) for smooth, span in record.design.smooths()}
    if name not in smooths:
        raise ParameterError(f"There is no smooth {quote(name)}. {suggestion(name, smooths)}")
    return smooths[name]


def curve(record: Record, name: str, at: Any, points: int, level: float) -> Table:
    """A smooth's share of the linear predictor, by default on a grid over its knots, with a pointwise band."""
    smooth, span = find_smooth(record, name)
    knots = smooth.knots.reshape(len(smooth.knots), -1)
    if at is None:
        axes = np.linspace(
            knots.min(axis=0), knots.max(axis=0), points if knots.shape[1] == 1 else round(1600 ** (1 / knots.shape[1]))
        ).T
        at = np.stack([axis.ravel() for axis in np.meshgrid(*axes)], axis=1)
    values = dict(zip(smooth.columns, np.asarray(at, float).reshape(-1, knots.shape[1]).T, strict=True))
    basis, parts = smooth.basis(values), []
    for k in range(record.beta.shape[1] if record.family.has_slopes_by_class else 1):
        effect, own = basis @ record.beta[span, k], record.index.positions[span, k]
        errors = np.full(len(basis), np.nan)
        if record.inference and record.inference.covariance is not None:
            used = basis[:, own >= 0]
            errors = np.sqrt(
                abs(((used @ covariance(record)[np.ix_(own[own >= 0], own[own >= 0])]) * used).sum(axis=1))
            )
        width = critical_value(record, level) * errors if record.inference else errors
        label = (
            {"class": np.full(len(basis), record.design.classes[k], object)}
            if record.family.has_slopes_by_class
            else {}
        )
        own_columns = label | {"effect": effect, "std_error": errors, "lower": effect - width, "upper": effect + width}
        parts.append(dict(zip(distinct(values, own_columns), values.values(), strict=True)) | own_columns)
    return {column: np.concatenate([part[column] for part in parts]) for column in parts[0]}
