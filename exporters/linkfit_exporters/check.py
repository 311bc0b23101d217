"""Compares what an export gives on the probe rows with the NumPy scorer. Every row must agree."""

import datetime
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from linkfit_exporters.probes import Table, eta_has_response_units
from linkfit_scorer.errors import InternalError, UnsupportedError
from linkfit_scorer.expressions.operations import Operation
from linkfit_scorer.model.columns import Array, Numeric
from linkfit_scorer.model.model import Model, Rows
from linkfit_scorer.model.responses import Multinomial, Ordinal
from linkfit_scorer.model.terms import Radial, Varying
from linkfit_scorer.names import listing

# Libraries round exp and log differently, and SQLite may read a literal's last bit differently.
_FLOAT64_RESULT_ERROR = 1e-11
_FLOAT64_ETA_ERROR = 1e-12  # relative to the sizes of the terms that were added
_FLOAT32_RESULT_ERROR = 1e-3  # the documented limit of a float32 export
_FLOAT32_ETA_ERROR = 1e-4
# Beyond these sizes the guards of float32 take over.
_FLOAT32_SMALLEST = 1e-30
_FLOAT32_LARGEST = 1e30
_DIFFERENCE_ULPS = 4  # the error of a difference of two rounded probabilities, in units of the last place of 1
_TRANSCENDENTAL = [Operation[name] for name in ("EXP", "EXPM1", "LOG", "LOG1P", "POWER", "SIN", "COS")]
_SMALLEST_JUMP = 1e-7
_MOST_MOVED_COLUMNS = 50  # Each costs a scoring of all probes.
_EPOCH = datetime.date(1970, 1, 1)
_FOUR_DIGIT_YEARS = range(-354_285, 2_932_897)  # in days since 1970


class Outputs(NamedTuple):
    values: Array  # (rows, 1) means or (rows, classes) probabilities, with NaN for missing
    labels: Sequence[str | None] = ()


def require_agreement(got: Outputs, model: Model, probes: Table, offset: bool, what: str) -> None:
    if wrong := int(disagreeing(got, model, probes, offset).sum()):
        if rounded := _rounded_by_libraries(model):
            raise UnsupportedError(
                f"The {what} disagrees with linkfit's own scorer on {wrong:,} test row(s), so it was not written. "
                f"Libraries round a function in {listing(rounded)} differently, and a value that lies on the edge of "
                "a band or a condition can then fall on either side. Put round(..., 10) around it."
            )
        raise InternalError(
            f"The {what} disagrees with linkfit's own scorer on {wrong:,} of {len(got.values):,} test rows, "
            "so it was not written. Export to another format, and report this."
        )


def _rounded_by_libraries(model: Model) -> list[str]:
    """Return the expressions that hold a function whose last digit no standard fixes."""
    derived = model.derivation.derived
    return [one.name for one in derived if any(node.operation in _TRANSCENDENTAL for node in one.graph.nodes)]


def disagreeing(got: Outputs, model: Model, probes: Table, offset: bool, float32: bool = False) -> Array:
    """The rows whose outputs no linear predictor within rounding of the scorer's would give.

    Rounding is allowed for in eta, and not in the mean, so a row near a pole or a threshold needs no exception.
    A row on a pole does, because its mean is then not between those at the two ends of the rounding.
    """
    rows = model.encode(probes, offset=offset, count=None if probes else 1)
    eta = model.linear_predictor(rows)
    rounding = _rounding(model, rows, eta, float32)
    if model.derivation and not float32:
        rounding = rounding + _sensitivity(model, probes, offset, eta)
    labels, wanted = _respond(model, eta)
    got_labels = np.array(got.labels, object)
    has_right_label = got_labels == labels if model.response.classes else np.ones(rows.count, bool)
    lowest = highest = wanted
    for direction in np.concatenate([np.eye(len(eta)), -np.eye(len(eta))]):
        near_labels, near = _respond(model, eta + direction[:, None] * rounding)
        lowest = np.minimum(lowest, near)
        highest = np.maximum(highest, near)
        if model.response.classes:
            has_right_label |= got_labels == near_labels
    slack = (_FLOAT32_RESULT_ERROR if float32 else _FLOAT64_RESULT_ERROR) * abs(wanted)
    if isinstance(model.response, Ordinal):  # a middle class is a difference of two rounded probabilities
        slack[:, 1:-1] += _DIFFERENCE_ULPS * np.finfo(np.float32 if float32 else np.float64).eps
    lowest = lowest - slack
    highest = highest + slack
    if float32:
        lowest = np.minimum(lowest, _FLOAT32_LARGEST) - _FLOAT32_SMALLEST
        highest = np.maximum(highest, -_FLOAT32_LARGEST) + _FLOAT32_SMALLEST
    is_right = np.where(np.isnan(wanted), np.isnan(got.values), (lowest <= got.values) & (got.values <= highest))
    if not isinstance(model.response, Multinomial) and model.response.link.traits.has_means_beyond_pole:
        is_on_pole = abs(eta[0]) <= rounding
        # The export's eta is within one rounding of the scorer's, and so within two of the pole at 0.
        smallest_mean = abs(model.response.link.inverse.mean(2 * rounding[:, None]))
        is_right |= is_on_pole[:, None] & (abs(got.values) >= smallest_mean)
    return ~(is_right.all(axis=1) & has_right_label)


def with_dates_as_text(model: Model, probes: Table) -> tuple[Table, dict[str, list[object]]]:
    """The probes, and their cells for a target that reads dates. Every other date becomes a whole day, in ISO form."""
    probes = dict(probes)
    cells: dict[str, list[object]] = {name: values.tolist() for name, values in probes.items()}
    for column in model.inputs():
        if isinstance(column, Numeric) and column.is_date and column.name in probes:
            days = probes[column.name] = probes[column.name].copy()
            for row in range(0, len(days), 2):
                if np.isfinite(days[row]) and round(days[row]) in _FOUR_DIGIT_YEARS:
                    days[row] = round(days[row])
                    cells[column.name][row] = (_EPOCH + datetime.timedelta(days[row])).isoformat()
    return probes, cells


def _respond(model: Model, eta: Array) -> tuple[Array, Array]:
    predict, probabilities = model.respond(eta)
    return predict, predict[:, None] if probabilities is None else probabilities


def _rounding(model: Model, rows: Rows, eta: Array, float32: bool) -> Array:
    """How far a correct export's linear predictor may be from the scorer's, in each row."""
    if float32:
        scale = float(np.median(abs(np.nan_to_num(eta)))) if eta_has_response_units(model) else 1.0
        return np.full(rows.count, _FLOAT32_ETA_ERROR * scale)
    sizes = np.full(rows.count, abs(model.intercept).max() + (0.0 if eta_has_response_units(model) else 1.0))
    for term in model.terms:
        sizes += abs(term.evaluate(rows.data)).max(axis=0)
        curve = term.curve if isinstance(term, Varying) else term
        if isinstance(curve, Radial):  # Its parts are far larger than their sum.
            basis = curve.basis([rows.data[name] for name in curve.columns])
            parts = sum(abs(one) * abs(weights).max() for one, weights in zip(basis, curve.coefficients, strict=True))
            sizes += parts * (abs(term.multiplier(rows.data)) if isinstance(term, Varying) else 1.0)
    return _FLOAT64_ETA_ERROR * (sizes if rows.offset is None else sizes + abs(rows.offset))


def _sensitivity(model: Model, probes: Table, offset: bool, eta: Array) -> Array:
    """How far eta moves when the inputs of expressions move by a rounding, which an expression may magnify.

    A jump is no such magnification, since every target must put a row on the same side of it.
    """
    numerics = [one for one in model.inputs(offset) if isinstance(one, Numeric) and one.name in model.derivation.ranges]
    sensitivity = np.zeros(eta.shape[1])
    for column in numerics[:_MOST_MOVED_COLUMNS]:
        moved = probes | {column.name: column.numbers(probes[column.name]) * (1 - _FLOAT64_ETA_ERROR)}
        change = abs(model.linear_predictor(model.encode(moved, offset=offset)) - eta).max(axis=0)
        sensitivity += np.where(change < _SMALLEST_JUMP * (1 + abs(eta).max(axis=0)), change, 0.0)
    return sensitivity
