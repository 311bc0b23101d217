"""Marginal means, and the contrasts between them. Both are averaged on the link scale, as in emmeans."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from linkfit.arrays import Array
from linkfit.families.base import ExponentialFamily
from linkfit.inference.multiplicity import holm, tukey
from linkfit.limits import check_memory
from linkfit.postestimation.delta_method import Estimates
from linkfit.postestimation.model_matrix import means_and_slopes, of_solver_vector
from linkfit.postestimation.reference_grid import ReferenceGrid, reference_grid
from linkfit.postestimation.requirements import require_dense_columns, required_covariance, warn_if_separated
from linkfit.progress import warn
from linkfit.results import tables
from linkfit.results.curves import check_scale
from linkfit.results.fixed_part import fixed_part
from linkfit.results.mean_limits import mean_limits
from linkfit.results.record import Record, Table
from linkfit_scorer.errors import ParameterError, UnsupportedError
from linkfit_scorer.names import distinct, listing, quote

_ROUNDING = 1e-13
_ADJUSTMENTS = ("tukey", "holm", "none")


class WantedMeans(NamedTuple):
    """Which means are asked for."""

    column: str
    by: str | Sequence[str] | None = None
    at: Mapping[str, Any] | None = None
    offset: bool = True


def marginal_means(record: Record, wanted: WantedMeans, level: float, scale: str) -> Table:
    tables.check_level(level)
    check_scale(scale)
    record, grid = _grid(record, wanted, "marginal_means")
    _warn_of_unknown(grid.is_estimable, "mean")
    return means_table(record, grid, level, scale)


def means_table(record: Record, grid: ReferenceGrid, level: float, scale: str) -> Table:
    """`record` has no random effects. If it has no covariance, there are no errors."""
    of_beta = record.design.combinations_of(grid.rows)
    eta = np.where(grid.is_estimable, (of_beta @ record.beta).T + grid.offsets, np.nan)
    if not isinstance(record.family, ExponentialFamily):
        if scale == "link":
            raise UnsupportedError('The means of multinomial and ordinal models are given only with scale="response".')
        return _labelled(grid.labels(), _probabilities(record, grid, eta, level))
    on_link = Estimates(eta[0], record.index.combinations(of_beta), record.inference)
    margins = on_link.margins(level)
    if scale == "link":
        results = {"estimate": eta[0], "std_error": on_link.std_errors}
        return _labelled(grid.labels(), results | {"lower": eta[0] - margins, "upper": eta[0] + margins})
    means, slopes = means_and_slopes(record.family, eta, classes=0)
    results = {"estimate": means[0], "std_error": abs(slopes[0, 0]) * on_link.std_errors}
    return _labelled(grid.labels(), results | mean_limits(record.model, eta[0], margins))


@np.errstate(all="ignore")
def _probabilities(record: Record, grid: ReferenceGrid, eta: Array, level: float) -> Table:
    """Give each class a row. Its limits are symmetric on the logit scale, so that they stay between 0 and 1."""
    classes = record.design.classes
    by_class, slopes = means_and_slopes(record.family, eta, len(classes))
    gradients = np.concatenate([of_solver_vector(record, one.T[:, :, None] * grid.rows[:, None]) for one in slopes])
    estimates = Estimates(by_class.ravel(), gradients, record.inference)
    p = estimates.values
    margins = estimates.margins(level) / (p * (1 - p))
    return {
        "class": np.repeat(np.array(classes, object), len(grid.rows)),
        "estimate": p,
        "std_error": estimates.std_errors,
        "lower": special.expit(special.logit(p) - margins),
        "upper": special.expit(special.logit(p) + margins),
    }


def contrasts(record: Record, wanted: WantedMeans, adjust: str) -> Table:
    """Compare every pair of the column's values. Each value of `by`, and each class, is a family of its own."""
    if adjust not in _ADJUSTMENTS:
        raise ParameterError(
            f"adjust cannot be {quote(adjust)}. Choose from {listing(_ADJUSTMENTS)}. A column goes in by=."
        )
    record, grid = _grid(record, wanted, "contrasts")
    compared = grid.focal[0]
    count = len(compared)
    if count < 2:
        raise ParameterError(f"{quote(wanted.column)} has one value in the grid. Give at least two with `at`.")
    first, second = np.triu_indices(count, 1)
    check_memory(8 * 3 * len(first) * record.index.size, f"{len(first):,} contrasts", "Choose levels with `at`.")
    shown = [f"{value:.10g}" if isinstance(value, float) else str(value) for value in compared.shown.tolist()]
    names = np.array([f"{shown[i]} - {shown[j]}" for i, j in zip(first, second, strict=True)], object)
    _, *by_labels = grid.labels().items()

    of_beta = record.design.combinations_of(grid.rows)
    offsets = np.where(grid.is_comparable, grid.offsets, np.nan)
    _warn_of_unknown(grid.is_comparable, "contrast")
    # An ordinal model's eta rises with P(y <= class). As in emmeans, a positive difference is to mean higher classes.
    sign = -1.0 if record.family.has_thresholds else 1.0
    parts = []
    for predictor, of_class in _compared_predictors(record).items():
        gradients = record.index.combinations(of_beta, predictor)
        eta = of_beta @ record.beta[:, predictor] + offsets
        for start in range(0, len(eta), count):
            i, j = start + first, start + second
            of_differences = gradients[i] - gradients[j]
            differences = Estimates(sign * (eta[i] - eta[j]), of_differences, record.inference)
            # Fused or fixed levels leave nothing to test.
            has_test = abs(of_differences).max(axis=1, initial=0.0) > _ROUNDING * abs(gradients).max(initial=0.0)
            results = {
                "contrast": names,
                **{name: np.full(len(names), label, object) for name, label in of_class.items()},
                "estimate": differences.values,
                "std_error": differences.std_errors,
                "statistic": np.where(has_test, differences.statistics, np.nan),
                "p_value": np.where(has_test, _adjusted(differences, count, adjust), np.nan),
            }
            table = _labelled({name: labels[i] for name, labels in by_labels}, results)
            parts.append({"contrast": names} | table)
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _compared_predictors(record: Record) -> dict[int, dict[str, str]]:
    """A multinomial model has the log odds of each class against its first. An ordinal model's predictors agree."""
    if record.family.has_slopes_by_class:
        return {k: {"class": label} for k, label in enumerate(record.design.classes) if k}
    return {0: {}}


def _adjusted(differences: Estimates, means: int, adjust: str) -> Array:
    if adjust == "tukey" and means > 2:
        return tukey(differences.statistics, means, differences.df)
    return holm(differences.p_values) if adjust == "holm" else differences.p_values


def _grid(record: Record, wanted: WantedMeans, question: str) -> tuple[Record, ReferenceGrid]:
    warn_if_separated(record, question)
    record = fixed_part(record)
    required_covariance(record, question)
    require_dense_columns(record, question)
    if not isinstance(wanted.at, Mapping | None) or not isinstance(wanted.column, str):
        raise ParameterError('Give one column by its name, further ones as `by`, and `at` as {"column": values}.')
    by = [wanted.by] if isinstance(wanted.by, str) else list(wanted.by or ())
    return record, reference_grid(record, [wanted.column, *by], wanted.at or {}, wanted.offset)


def _warn_of_unknown(is_known: Array, what: str) -> None:
    if not is_known.all():
        warn(
            f"Some {what}s cannot be estimated, and are left empty. They average over levels that no training row has "
            "together, or that were dropped as collinear. Choose other levels with `by` or `at`."
        )


def _labelled(labels: Mapping[str, Array], results: Table) -> Table:
    """Repeat the labels for each class. A column that is called like a result is renamed."""
    length = len(results["estimate"])
    repeated = (np.resize(values, length) for values in labels.values())
    return dict(zip(distinct(labels, taken=results), repeated, strict=True)) | results
