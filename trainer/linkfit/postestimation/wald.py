"""Wald tests of terms, and of linear hypotheses about the coefficients."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special

from linkfit.arrays import Array, Vector
from linkfit.design.spellings import plain_spellings
from linkfit.options import plain
from linkfit.postestimation.delta_method import denominator_df
from linkfit.postestimation.requirements import required_covariance, warn_if_separated
from linkfit.postestimation.terms import ModelTerm, relatives, terms_of
from linkfit.results import tables
from linkfit.results.curves import find_smooths
from linkfit.results.fixed_part import fixed_part
from linkfit.results.record import Record, Table
from linkfit_scorer.errors import DataError, ParameterError, UnsupportedError
from linkfit_scorer.expressions.guards import TINY
from linkfit_scorer.names import listing, quote, spaced_alike, suggestion

_REDUNDANT = 1e-10  # what the other rows leave of a row of length 1
_SINGULAR = 1e-11  # the least eigenvalue of a correlation matrix that is more than rounding


class TermTest(NamedTuple):
    df: float
    statistic: float  # F where the dispersion is estimated, and otherwise a chi-square
    p_value: float

    @staticmethod
    def of(chi_square: float, df: float, denominator_df: float) -> "TermTest":
        if not df > 0:
            return TermTest(df, math.nan, math.nan)
        if math.isinf(denominator_df):
            return TermTest(df, chi_square, float(special.chdtrc(df, chi_square)))
        return TermTest(df, chi_square / df, float(special.fdtrc(df, denominator_df, chi_square / df)))


def wald_test(record: Record, hypothesis: Any, value: Any) -> Table:
    """The hypothesis names terms or coefficients, or is a matrix L. The test is of L b = value."""
    fixed = fixed_part(record)
    required_covariance(fixed, "wald_test")
    warn_if_separated(record, "wald_test")
    hypothesis = [hypothesis] if isinstance(hypothesis, str) else plain(hypothesis)
    if isinstance(hypothesis, list) and hypothesis and all(isinstance(name, str) for name in hypothesis):
        test = _of_names(record, fixed, hypothesis, value)
    else:
        test = _of_matrix(fixed, _contrast_matrix(fixed, hypothesis), value)
    return {name: [number] for name, number in test._asdict().items()}


def term_test(record: Record, terms: Sequence[ModelTerm]) -> TermTest:
    """Test that all the coefficients of these parametric terms are 0."""
    return _test(record, _combinations_of(record, terms))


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


def smooth_test(smooths: Table, name: str) -> TermTest:
    """Return its test in the table of smooths."""
    row = smooths["smooth"].index(name)
    return TermTest(smooths["edf"][row], smooths["chi_square"][row], smooths["p_value"][row])


def coefficient_rows(record: Record, name: str) -> list[int]:
    """Return the rows of the table of coefficients that a parametric term, or a single coefficient, stands for."""
    labels = tables.coefficient_labels(record)
    terms = {term.name: term for term in terms_of(record) if term.smooth is None}
    if term := _find_term(str(name), terms):
        return _rows_of(record, [term]).tolist()
    label = name if name in labels else plain_spellings(labels).get(name)
    if label is None:
        choices = dict.fromkeys([*terms, *(smooth.name for smooth in record.design.smooths), *labels])
        raise ParameterError(f"There is no term or coefficient {quote(name)}. {suggestion(str(name), choices)}")
    return [labels.index(label)]


def _of_names(record: Record, fixed: Record, names: list[str], value: Any) -> TermTest:
    rows: list[int] = []
    for name in names:
        try:
            rows += coefficient_rows(record, name)
        except ParameterError as unknown:
            return _of_smooth(record, name, len(names) == 1 and not np.any(value), unknown)
    if not rows:
        raise DataError(f"{listing(names)} was dropped as collinear, so there is nothing to test.")
    labels = tables.coefficient_labels(record)
    unit_rows = np.eye(len(set(rows)))
    by_label = {labels[row]: unit for row, unit in zip(dict.fromkeys(rows), unit_rows, strict=True)}
    return _of_matrix(fixed, _contrast_matrix(fixed, by_label), value)


def _find_term(name: str, terms: Mapping[str, ModelTerm]) -> ModelTerm | None:
    """It may be spelled with other spaces, in another order, or as x for factor(x)."""
    if spelled := name if name in terms else spaced_alike(name, terms):
        return terms[spelled]
    variables = {part.strip() for part in name.split(":")}
    return next((term for term in terms.values() if set(term.variables) == variables), None)


def _of_smooth(record: Record, name: str, is_alone: bool, unknown: ParameterError) -> TermTest:
    try:
        smooths = find_smooths(record, name)
    except ParameterError:
        raise unknown from None
    if len(smooths) > 1 or not is_alone:
        names = listing(smooth.name for smooth in smooths)
        raise UnsupportedError(f"A smooth is tested only on its own, and against 0. Give just one of {names}.")
    return smooth_test(record.tables["smooths"], smooths[0].name)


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
    try:
        values = np.broadcast_to(np.array(value, float), len(matrix))
    except (TypeError, ValueError):
        raise ParameterError(f"value must be a number, or one for each of the {len(matrix)} row(s).") from None
    independent = _independent_rows(matrix)
    if len(_independent_rows(np.column_stack([matrix, values]))) > len(independent):
        raise ParameterError("The rows of the hypothesis contradict each other.")
    combinations = matrix[independent] @ tables.as_combinations(record)
    test = _test(record, combinations, values[independent])
    if math.isnan(test.statistic):
        raise DataError(
            f"The covariance has too low a rank for a test of {len(independent)} coefficients, as with fewer clusters "
            "than that, or no residual degrees of freedom. Test fewer at once."
        )
    return test


def _independent_rows(matrix: Array) -> Array:
    unit_rows = matrix / np.linalg.norm(matrix, axis=1, keepdims=True)
    triangle, order = linalg.qr(unit_rows.T, mode="r", pivoting=True)
    return np.sort(order[: np.count_nonzero(abs(triangle.diagonal()) > _REDUNDANT)])


def _rows_of(record: Record, terms: Sequence[ModelTerm]) -> Array:
    """Return the rows of the table of coefficients that hold these terms' estimates."""
    columns, _ = tables.coefficient_places(record)
    is_in_terms = np.isin(columns, [column for term in terms for column in term.columns])
    return np.flatnonzero(is_in_terms & tables.is_estimated(record))


def _combinations_of(record: Record, terms: Sequence[ModelTerm]) -> Array:
    return tables.as_combinations(record, _rows_of(record, terms))


def _test(record: Record, combinations: Array, values: Vector | float = 0.0) -> TermTest:
    """The chi-square is d' V^-1 d, for the distances d = C beta - values and their covariance V."""
    df = len(combinations)
    covariance = tables.covariance(record)
    if not df or not np.isfinite(covariance).all():
        return TermTest(df, math.nan, math.nan)
    # Orthonormal rows state the same hypothesis, and keep the digits of nearly collinear coefficients.
    orthonormal, triangle = np.linalg.qr(combinations.T)
    distances = record.index.vector(record.beta) @ orthonormal - np.linalg.solve(triangle.T, values + np.zeros(df))
    variances = orthonormal.T @ covariance @ orthonormal
    deviations = np.sqrt(np.maximum(variances.diagonal(), TINY))
    eigenvalues, directions = np.linalg.eigh(variances / np.outer(deviations, deviations))
    if eigenvalues[0] < _SINGULAR:
        return TermTest(df, math.nan, math.nan)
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
