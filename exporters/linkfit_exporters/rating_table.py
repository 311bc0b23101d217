"""The rating table of a log-link model: prediction = base rate * one relativity per row of the table that applies."""

import csv
import io
import math
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from linkfit_exporters.spreadsheet import as_text
from linkfit_scorer.errors import UnsupportedError
from linkfit_scorer.expressions.guards import FLOAT64
from linkfit_scorer.model.columns import Categorical, Numeric
from linkfit_scorer.model.derivation import Derived
from linkfit_scorer.model.evaluator import tabulated
from linkfit_scorer.model.model import Model
from linkfit_scorer.model.responses import Multinomial
from linkfit_scorer.model.terms import Curve, Product, Term, Varying, knots_by_column

_CURVE_POINTS = 101
_SURFACE_POINTS = 2500
_MOST_CURVES = 200  # for the cells of one interaction; with more, its coefficients are listed instead

_Row = tuple[str, str, str, float | None]  # term, kind, level, coefficient


def require_log_link(model: Model) -> None:
    if isinstance(model.response, Multinomial) or not model.response.link.traits.is_logarithm:
        raise UnsupportedError("A rating table or a workbook multiplies relativities, so it needs the log link.")


def relativity_of(coefficient: float) -> float:
    return math.exp(min(coefficient, FLOAT64.largest_exponent))


def table_rows(model: Model, offset: bool) -> list[_Row]:
    rows: list[_Row] = [("Base rate", "base", "", float(model.intercept[0]))]
    curves = _learned_curves(model)
    in_curves = [term for terms in curves.values() for term in terms]
    for term in model.terms:
        if term not in in_curves:
            rows += _term_rows(term, model)
    for curve, terms in curves.items():
        rows += _learned_curve_rows(model, curve, terms)
    if offset and model.offset_column:
        rows.append((model.offset_column, "per unit", "", 1.0))
    for column in model.columns:
        if isinstance(column, Numeric) and not math.isnan(column.fill):
            rows.append((column.name, "if missing, use", repr(column.fill), None))
        elif isinstance(column, Categorical) and column.fill is not None:
            rows.append((column.name, "if missing or unseen, use", column.levels[column.fill], None))
    for column in model.inputs(offset):
        rows += [(column.name, "counts as missing", marker, None) for marker in column.markers]
    for derived in model.derivation.only({column.name for column in model.term_columns(offset)}).derived:
        if derived.definition != derived.name:
            rows.append((derived.name, "is computed as", derived.definition, None))
        rows += [(derived.name, "learned in training", sentence, None) for sentence in derived.learned]
    return rows


def render(model: Model, offset: bool = True) -> bytes:
    require_log_link(model)
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(["term", "kind", "level", "relativity", "coefficient"])
    for name, kind, level, coefficient in table_rows(model, offset):
        relativity = None if coefficient is None else relativity_of(coefficient)
        writer.writerow([as_text(name), kind, as_text(level), relativity, coefficient])
    content = text.getvalue()
    return content.encode("utf-8" if content.isascii() else "utf-8-sig")  # Excel needs the mark to see UTF-8


def _term_rows(term: Term, model: Model) -> Iterator[_Row]:
    if isinstance(term, Product):
        return _product_rows(term, model)
    return _varying_rows(term, model) if isinstance(term, Varying) else _curve_rows(term)


def _product_rows(term: Product, model: Model) -> Iterator[_Row]:
    levels = {column.name: column.levels for column in model.columns if isinstance(column, Categorical)}
    shifted = [f"({name} - {c!r})" if c else name for name, c in zip(term.numerics, term.centers, strict=True)]
    name = ":".join([*term.factors, *shifted])
    kind = "per unit" if term.numerics else "level"
    cells = product(*(levels[factor] for factor in term.factors))
    for cell, coefficient in zip(cells, term.table.ravel().tolist(), strict=True):
        yield name, kind, ":".join(cell), coefficient


def _curve_rows(curve: Curve) -> Iterator[_Row]:
    """A smooth, tabulated over the range of its knots."""
    count = min(_CURVE_POINTS, round(_SURFACE_POINTS ** (1 / len(curve.columns))))
    axes = [np.linspace(knots.min(), knots.max(), count) for knots in knots_by_column(curve).values()]
    grid = np.array(list(product(*axes)))
    values = curve.evaluate(dict(zip(curve.columns, grid.T, strict=True)))[0]
    for point, value in zip(grid.tolist(), values.tolist(), strict=True):
        yield ":".join(curve.columns), "at value", ":".join(map(repr, point)), value


def _varying_rows(term: Varying, model: Model) -> Iterator[_Row]:
    by = next(column for column in model.columns if column.name == term.by)
    for name, kind, point, value in _curve_rows(term.curve):
        if isinstance(by, Categorical) and term.indicator is not None:
            yield f"{by.name}:{name}", kind, f"{by.levels[term.indicator.argmax()]}:{point}", value
        else:
            yield f"{by.name}:{name}", f"per unit of the first, {kind}", point, value


class _LearnedCurve(NamedTuple):
    """An expression of one raw number, such as ns(age, 4), which a reader could not compute from its name."""

    derived: Derived
    factors: tuple[str, ...]  # with which it interacts


def _learned_curves(model: Model) -> dict[_LearnedCurve, list[Product]]:
    curves: dict[_LearnedCurve, list[Product]] = {}
    for term in model.terms:
        if not isinstance(term, Product) or len(term.numerics) != 1 or term.table.size > _MOST_CURVES:
            continue
        derived = model.derivation.of_one_raw_number(term.numerics[0])
        if derived and derived.learned:
            curves.setdefault(_LearnedCurve(derived, term.factors), []).append(term)
    return curves


def _learned_curve_rows(model: Model, curve: _LearnedCurve, terms: list[Product]) -> Iterator[_Row]:
    """The sum of its terms, for each cell of its factors, over the raw column's range in training."""
    derived, factors = curve
    grid, columns = tabulated(model.derivation, derived, _CURVE_POINTS)
    levels = {column.name: column.levels for column in model.columns if isinstance(column, Categorical)}
    for codes in np.ndindex(terms[0].table.shape[:-1]):
        cell = [levels[factor][code] for factor, code in zip(factors, codes, strict=True)]
        data = columns | {factor: np.full(len(grid), code) for factor, code in zip(factors, codes, strict=True)}
        values = np.sum([term.evaluate(data)[0] for term in terms], axis=0)
        for point, value in zip(grid.tolist(), values.tolist(), strict=True):
            yield ":".join([*factors, derived.name]), "at raw value", ":".join([*cell, repr(point)]), value
