"""Wald tests of terms, and of linear hypotheses about the coefficients."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import linalg

from linkfit.arrays import Array, Vector
from linkfit.inference.term_test import TermTest
from linkfit.options import plain
from linkfit.postestimation.coefficient_lookup import rows_named, rows_of_terms
from linkfit.postestimation.delta_method import denominator_df
from linkfit.postestimation.requirements import required_covariance, warn_if_separated
from linkfit.postestimation.terms import ModelTerm, relatives
from linkfit.progress import warn
from linkfit.results import tables
from linkfit.results.curves import find_smooths
from linkfit.results.fixed_part import fixed_part
from linkfit.results.record import Record, Table
from linkfit_scorer.errors import DataError, ParameterError, UnsupportedError
from linkfit_scorer.expressions.guards import TINY
from linkfit_scorer.names import listing, quote, suggestion

_REDUNDANT = 1e-10  # what the other rows leave of a row of length 1
_SINGULAR = 1e-11  # the least eigenvalue of a correlation matrix that is more than rounding
_TOO_LOW_A_RANK = (
    "The covariance has too low a rank, as with fewer clusters than tested coefficients, or no residual variance."
)


def wald_test(record: Record, hypothesis: Any, value: Any) -> Table:
    """The hypothesis names terms or coefficients, or is a matrix L. The test is of L b = value."""
    fixed = fixed_part(record)
    required_covariance(fixed, "wald_test")
    warn_if_separated(record, "wald_test")
    hypothesis = plain_hypothesis(hypothesis)
    if isinstance(hypothesis, list) and hypothesis and all(isinstance(name, str) for name in hypothesis):
        test = _of_names(record, fixed, hypothesis, value)
    else:
        test = _of_matrix(fixed, _contrast_matrix(fixed, hypothesis), value)
    return {"df": [test.df], "statistic": [test.statistic], "p_value": [test.p_value]}


def plain_hypothesis(hypothesis: Any) -> Any:
    """Return it as lists and dicts. A pandas Series with names is a dict, and must not be read by position."""
    if isinstance(hypothesis, str):
        return [hypothesis]
    is_series = getattr(hypothesis, "ndim", None) == 1 and hasattr(hypothesis, "to_dict")
    has_names = is_series and all(isinstance(label, str) for label in hypothesis.index)
    return plain(hypothesis.to_dict() if has_names else hypothesis)


def term_test(record: Record, terms: Sequence[ModelTerm]) -> TermTest:
    """Test that all the coefficients of these parametric terms are 0."""
    test = _test(record, _combinations_of(record, terms))
    if test.df and math.isnan(test.statistic):
        warn(f"There is no test of {listing(term.name for term in terms)}. {_TOO_LOW_A_RANK}")
    return test


def type_two_test(record: Record, term: ModelTerm, terms: Sequence[ModelTerm]) -> TermTest:
    """Test a term as if those that contain it were absent, as car::Anova does. That does not depend on the coding."""
    containing = _combinations_of(record, relatives(term, terms))
    tested = _combinations_of(record, [term])
    if len(containing) and len(tested):
        # What the containing terms' estimates say of the tested ones is taken out.
        covariance = tables.covariance(record)
        slopes = np.linalg.lstsq(containing @ covariance @ containing.T, containing @ covariance @ tested.T)[0]
        tested = tested - slopes.T @ containing
    return _test(record, tested)


def smooth_test(record: Record, name: str) -> TermTest:
    """Return the test in the table of smooths, with the edf. As in mgcv, F is its chi-square per reference df."""
    smooths = record.tables["smooths"]
    row = smooths["smooth"].index(name)
    is_f = record.family.has_dispersion
    statistic = smooths["chi_square"][row] / (max(smooths["reference_df"][row], 1.0) if is_f else 1.0)
    return TermTest(smooths["edf"][row], statistic, smooths["p_value"][row], is_f)


def _of_names(record: Record, fixed: Record, names: list[str], value: Any) -> TermTest:
    rows: list[int] = []
    for name in names:
        try:
            rows += rows_named(record, name)
        except ParameterError as unknown:
            return _of_smooth(record, name, len(names) == 1 and not np.any(value), unknown)
    if not rows:
        raise DataError(f"{listing(names)} was dropped as collinear, or is fixed, so there is nothing to test.")
    labels = tables.coefficient_labels(record)
    unit_rows = np.eye(len(set(rows)))
    by_label = {labels[row]: unit for row, unit in zip(dict.fromkeys(rows), unit_rows, strict=True)}
    return _of_matrix(fixed, _contrast_matrix(fixed, by_label), value)


def _of_smooth(record: Record, name: str, is_alone: bool, unknown: ParameterError) -> TermTest:
    try:
        smooths = find_smooths(record, name)
    except ParameterError:
        raise unknown from None
    if len(smooths) > 1 or not is_alone:
        names = listing(smooth.name for smooth in smooths)
        raise UnsupportedError(f"A smooth is tested only on its own, and against 0. Give just one of {names}.")
    return smooth_test(record, smooths[0].name)


def _contrast_matrix(record: Record, given: Any) -> Array:
    """A dict or a frame has a column for each coefficient that it names. Anything else has one for every one."""
    labels = tables.coefficient_labels(record)
    form = f"A contrast matrix needs finite numbers in {len(labels)} columns, as vcov() has, or columns by name."
    if isinstance(given, dict) and (unknown := [name for name in given if name not in labels]):
        raise ParameterError(f"There is no coefficient {quote(unknown[0])}. {suggestion(str(unknown[0]), labels)}")
    try:
        if isinstance(given, dict):
            given = np.column_stack(np.broadcast_arrays(*(given.get(name, 0.0) for name in labels)))
        matrix = np.atleast_2d(np.array(given, float))
    except (TypeError, ValueError):
        raise ParameterError(form) from None
    if matrix.shape[1:] != (len(labels),) or not np.isfinite(matrix).all():
        raise ParameterError(form)
    if not len(matrix) or not matrix.any(axis=1).all():
        raise ParameterError("Every row of a contrast matrix needs an entry that is not 0.")
    return matrix


def _of_matrix(record: Record, matrix: Array, value: Any) -> TermTest:
    is_dropped = matrix.any(axis=0) & ~tables.is_estimated(record)
    if is_dropped.any():
        names = listing(np.array(tables.coefficient_labels(record))[is_dropped])
        raise DataError(f"The model has no estimate of {names}, so the hypothesis cannot be tested.")
    values = _hypothesized_values(value, len(matrix))
    if "held_columns" in record.facts:  # Levels that are tied are one coefficient.
        matrix = matrix @ _first_of_ties(record)
        if not matrix.any():
            raise DataError("The levels in this contrast are fused, so there is nothing to test.")
    independent = _independent_rows(matrix)
    if len(_independent_rows(np.column_stack([matrix, values]))) > len(independent):
        raise ParameterError("The rows of the hypothesis contradict each other.")
    combinations = matrix[independent] @ tables.as_combinations(record)
    test = _test(record, combinations, values[independent])
    if math.isnan(test.statistic):
        raise DataError(f"{_TOO_LOW_A_RANK} Test fewer at once.")
    return test


def _first_of_ties(record: Record) -> Array:
    """Return the matrix that moves each coefficient's entry to the first that shares its estimate."""
    positions = record.index.positions[tables.coefficient_places(record)]
    _, first, inverse = np.unique(positions, return_index=True, return_inverse=True)
    return np.eye(len(positions))[first[inverse]]


def _hypothesized_values(value: Any, count: int) -> Vector:
    with suppress(TypeError, ValueError):
        values = np.broadcast_to(np.array(value, float), count)
        if np.isfinite(values).all():
            return values
    raise ParameterError(f"value must be a finite number, or one for each of the {count} row(s).")


def _independent_rows(matrix: Array) -> Array:
    unit_rows = matrix / np.maximum(np.linalg.norm(matrix, axis=1, keepdims=True), TINY)
    triangle, order = linalg.qr(unit_rows.T, mode="r", pivoting=True)
    return np.sort(order[: np.count_nonzero(abs(triangle.diagonal()) > _REDUNDANT)])


def _combinations_of(record: Record, terms: Sequence[ModelTerm]) -> Array:
    """Levels that are tied count once."""
    combinations = tables.as_combinations(record, rows_of_terms(record, terms))
    return combinations[np.sort(np.unique(combinations, axis=0, return_index=True)[1])]


def _test(record: Record, combinations: Array, values: Vector | float = 0.0) -> TermTest:
    """The chi-square is d' V^-1 d, for the distances d = C beta - values and their covariance V."""
    df = len(combinations)
    covariance = tables.covariance(record)
    if not df or not np.isfinite(covariance).all():
        return TermTest.undefined(df)
    # Orthonormal rows state the same hypothesis, and keep the digits of nearly collinear coefficients.
    orthonormal, triangle = np.linalg.qr(combinations.T)
    distances = record.index.vector(record.beta) @ orthonormal - np.linalg.solve(triangle.T, values + np.zeros(df))
    variances = orthonormal.T @ covariance @ orthonormal
    deviations = np.sqrt(np.maximum(variances.diagonal(), TINY))
    eigenvalues, directions = np.linalg.eigh(variances / np.outer(deviations, deviations))
    if eigenvalues[0] < _SINGULAR:
        return TermTest.undefined(df)
    chi_square = float(((distances / deviations @ directions) ** 2 / eigenvalues).sum())
    return TermTest.of(chi_square, df, _pooled_df(record, combinations))


def _pooled_df(record: Record, combinations: Array) -> float:
    """F is a mean of independent squared t statistics. These df give it their expectation, as in lmerTest."""
    _, directions = np.linalg.eigh(combinations @ tables.covariance(record) @ combinations.T)
    each = denominator_df(record.inference, directions.T @ combinations)
    if (each == each[0]).all():
        return float(each[0])
    if (each <= 2).any():
        return 2.0
    total = (each / (each - 2)).sum()
    return float(2 * total / (total - len(each)))
