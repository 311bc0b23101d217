"""Checks that a model's parts fit together, so that a file which loads also scores."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from linkfit_scorer.expressions.messages import check_graph
from linkfit_scorer.expressions.operations import Kind
from linkfit_scorer.model.columns import Array, Categorical, Column, Numeric
from linkfit_scorer.model.derivation import IS_MISSING, MOST_NODES, UNSEEN_LEVEL, VALUE, Derivation
from linkfit_scorer.model.model import Model
from linkfit_scorer.model.responses import Binary, Multinomial, Ordinal, Regression, Response
from linkfit_scorer.model.terms import Axis, Patches, Piecewise, Product, Radial, Term, Varying

_HIGHEST_POWER = 16  # of a thin plate spline's polynomial
_MOST_AXES = 3
_MOST_FACTORS = 12  # in one term; each at most doubles the padded table


def check(model: Model) -> None:
    """Raises ValueError with the first inconsistency."""
    columns = {column.name: column for column in model.term_columns()}
    _require(len(columns) == len(model.term_columns()), "two columns share a name")
    for column in model.columns:
        _check_column(column)
    check_derivation(model.derivation)
    _check_derived_columns(model.derivation, columns)
    if model.offset_column:
        offset = columns[model.offset_column]
        _require(isinstance(offset, Numeric) and math.isnan(offset.fill), "the offset is categorical, or is imputed")
    _require(model.mean_range.lowest < model.mean_range.highest, "the range of the mean is empty")
    predictors = _check_response(model.response)
    _check_array(model.intercept, (predictors,))
    readable = {column.name: column for column in model.columns}
    for term in model.terms:
        _check_term(term, readable, predictors)
    if model.best_contributions:
        sources = model.derivation.sources_of(name for term in model.terms for name in term.columns)
        _require(
            predictors == 1 and model.best_contributions.keys() <= set(sources), "a best share is of no term's column"
        )
        _check_array(np.array(list(model.best_contributions.values())), (len(model.best_contributions),))


def _check_column(column: Column) -> None:
    if isinstance(column, Categorical):
        _require(len(set(column.levels)) == len(column.levels) > 0, "a column has repeated levels, or none")
        _require(column.fill is None or column.fill < len(column.levels), "a fill level is out of range")
    else:
        _require(not math.isinf(column.fill), "a fill value is infinite")


def check_derivation(derivation: Derivation) -> None:
    _require(len(derivation.inputs_by_name) == len(derivation.inputs), "two inputs share a name")
    parts = {}
    for column in derivation.inputs:
        _check_column(column)
        if isinstance(column, Categorical):
            _require(column.fill is None and column.skip_missing, "the input of an expression is imputed")
        else:
            _require(math.isnan(column.fill), "the input of an expression is imputed")
            lowest, highest = derivation.ranges.get(column.name, (math.nan, math.nan))
            _require(-math.inf < lowest <= highest < math.inf, "the range of an input is not valid")
        parts[column.name, VALUE] = Kind.NUMBER
        parts[column.name, IS_MISSING] = Kind.CONDITION
    column_count = sum(len(derived.columns) for derived in derivation.derived)
    _require(len(derivation.by_column) == column_count, "two derived columns share a name")
    for derived in derivation.derived:
        outputs = [Kind.CONDITION, Kind.CONDITION, *[Kind.NUMBER] * len(derived.columns)]
        check_graph(derived.graph, parts, outputs, MOST_NODES)
        _require(bool(derived.sources), "an expression reads no column")


def _check_derived_columns(derivation: Derivation, columns: Mapping[str, Column]) -> None:
    for name, column in columns.items():
        if name in derivation.by_column:
            is_alike = isinstance(column, Categorical) == bool(derivation.by_column[name].levels)
            _require(is_alike, "a derived column is not of its expression's type")
            _require(UNSEEN_LEVEL not in getattr(column, "levels", ()), "a derived column has a blank level")
        else:
            _require(name not in derivation.inputs_by_name, "two columns share a name")


def _check_response(response: Response) -> int:
    """Returns the number of linear predictors."""
    if isinstance(response, Regression):
        _require(math.isfinite(response.link.power) and response.link.power != 0, "the link's power is not valid")
        return 1
    classes = len(response.classes)
    _require(len(set(response.classes)) == classes >= 2, "the classes are too few, or repeat")
    if isinstance(response, Multinomial):
        return classes
    _require(response.link.inverse.gives_probabilities, "the link does not give probabilities")
    if isinstance(response, Binary):
        _require(classes == 2 and math.isfinite(response.threshold), "a binary response is malformed")
    if isinstance(response, Ordinal):
        _check_array(np.array(response.thresholds), (classes - 1,))
    return 1


def _check_term(term: Term, columns: Mapping[str, Column], predictors: int) -> None:
    _require(len(term.columns) > 0, "a term has no columns")
    if isinstance(term, Product):
        _check_product(term, columns, predictors)
    elif isinstance(term, Varying):
        _check_term(term.curve, columns, predictors)
        if term.indicator is None:
            _check_numerics([term.by], columns)
        else:
            _check_array(term.indicator, _level_counts([term.by], columns))
    else:
        _check_numerics(term.columns, columns)
        if isinstance(term, Radial):
            _check_radial(term, predictors)
        else:
            _check_polynomials(term, predictors)


def _check_numerics(names: Sequence[str], columns: Mapping[str, Column]) -> None:
    _require(all(isinstance(columns.get(name), Numeric) for name in names), "a term names no numeric column")


def _level_counts(factors: Sequence[str], columns: Mapping[str, Column]) -> list[int]:
    counts = [len(column.levels) for name in factors if isinstance(column := columns.get(name), Categorical)]
    _require(len(counts) == len(factors), "a term names no categorical column")
    return counts


def _check_product(term: Product, columns: Mapping[str, Column], predictors: int) -> None:
    _require(len(term.factors) <= _MOST_FACTORS, "a term has too many columns")
    _check_numerics(term.numerics, columns)
    _check_array(term.table, (*_level_counts(term.factors, columns), predictors))
    _require(len(term.centers) == len(term.numerics) and all(map(math.isfinite, term.centers)), "a center is wrong")


def _check_polynomials(term: Piecewise | Patches, predictors: int) -> None:
    dimensions = len(term.axes)
    _require(dimensions <= _MOST_AXES, "a term has too many columns")
    _require(term.coefficients.ndim == 2 * dimensions + 1, "a table has the wrong shape")
    for axis in term.axes:
        _check_axis(axis)
    pieces = [len(axis.breaks) + 1 for axis in term.axes]
    powers = [max(count, 1) for count in term.coefficients.shape[dimensions:-1]]
    _check_array(term.coefficients, (*pieces, *powers, predictors))


def _check_axis(axis: Axis) -> None:
    pieces = len(axis.breaks) + 1
    _check_array(axis.breaks, (pieces - 1,))
    _check_array(axis.origins, (pieces,))
    _check_array(axis.widths, (pieces,))
    _require(bool((axis.widths > 0).all() and (axis.breaks[1:] > axis.breaks[:-1]).all()), "pieces overlap")
    _require(len(axis.breaks) > 1 or not axis.is_cyclic, "a cyclic column has no period")


def _check_radial(term: Radial, predictors: int) -> None:
    dimensions = len(term.columns)
    knots, monomials = (max(*array.shape[:1], 1, 1) for array in (term.knots, term.powers))
    _check_array(term.shifts, (dimensions,))
    _check_array(term.scales, (dimensions,))
    _check_array(term.knots, (knots, dimensions))
    _check_array(term.weights, (knots, predictors))
    _check_array(term.polynomial, (monomials, predictors))
    _require(term.powers.dtype.kind == "i" and term.powers.shape == (monomials, dimensions), "bad powers")
    _require(bool((term.scales > 0).all()), "a scale is not positive")
    _require(term.powers.min() >= 0 and term.powers.max() <= _HIGHEST_POWER, "a power is out of range")


def _check_array(array: Array, shape: Sequence[int]) -> None:
    _require(array.dtype.kind == "f" and array.shape == tuple(shape), "a table has the wrong shape")
    _require(bool(np.isfinite(array).all()), "a table holds a value that is not finite")


def _require(condition: bool, otherwise: str) -> None:
    if not condition:
        raise ValueError(otherwise)
