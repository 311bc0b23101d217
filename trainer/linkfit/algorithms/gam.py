"""The generalized additive model has smooth terms too."""

from dataclasses import replace
from typing import Any

import numpy as np

from linkfit.algorithms.parametric_terms import parametric_terms
from linkfit.algorithms.request import Request
from linkfit.algorithms.unused_parameters import warn_of_unused_parameters
from linkfit.arrays import Array
from linkfit.design.specification import Specification
from linkfit.fitting.data import model_matrix
from linkfit.fitting.model import fit_model
from linkfit.fitting.prepare import prepare
from linkfit.parameters import SMOOTH_LISTS, GAMParams
from linkfit.progress import warn
from linkfit.results.record import Record
from linkfit.terms.kinds import SmoothBasis, SmoothTerm, ThinPlateOptions
from linkfit_scorer.errors import ParameterError
from linkfit_scorer.names import listing

_MOST_THIN_PLATE_COLUMNS = 6


def specify(params: GAMParams, request: Request) -> Specification:
    roles = request.roles(params, params.cluster_column)
    parametric = parametric_terms(params, request, roles)
    smooths = _smooth_terms(params, request)
    smoothed = {name for term in smooths for name in term.columns}
    if barred := smoothed.intersection([roles.y, roles.fold, roles.cluster]):
        raise ParameterError(f"gam_columns has {listing(barred)}, which is not a predictor.")
    repeated = [term for term in parametric if len(term.columns) == 1 and term.columns[0] in smoothed]
    were_listed = request.x is not None or request.formula_terms is not None
    if repeated and were_listed:
        names = listing(term.columns[0] for term in repeated)
        warn(f"The linear term of {names} is part of its smooth, so it is not fitted again.")
    return request.specification(params, roles, [*(term for term in parametric if term not in repeated), *smooths])


def train(params: GAMParams, request: Request) -> Record:
    training = prepare(params, request.sources, specify(params, request))
    warn_of_unused_parameters(params, training)
    record, objective, _ = fit_model(params, training)
    smooths = list(record.design.smooths())
    actual = {
        "scale": list(objective.smoothness),
        "knots": [smooth.knots.tolist() for smooth, _ in smooths],
        "num_knots": [len(smooth.knots) for smooth, _ in smooths],
    }
    record = record.adding(actual=actual)
    if params.keep_gam_cols:
        columns = [column for _, span in smooths for column in range(span.start, span.stop)]
        record = record.adding(tables={"transformed": model_matrix(training, record.design, columns)})
    return record


def _smooth_terms(params: GAMParams, request: Request) -> list[SmoothTerm]:
    """They come from the formula or from gam_columns. Lists such as num_knots then fill in their fields."""
    terms = [term for term in request.formula_terms or () if isinstance(term, SmoothTerm)]
    if not terms:
        listed = [tuple(map(request.find, columns)) for columns in params.gam_columns]
        terms = [SmoothTerm(columns, SmoothBasis.default_for(columns)) for columns in listed]
    terms = [replace(term, columns=tuple(map(request.find, term.columns))) for term in terms]
    distinct = {term.columns for term in terms}
    if not terms or () in distinct or len(distinct) < len(terms):
        raise ParameterError("gam_columns must list the columns to smooth, each once.")
    thin_plate = ThinPlateOptions(params.standardize_tp_gam_cols, params.scale_tp_penalty_mat, params.seed or 0)
    by_smooth = _listed_fields(params, len(terms))
    return [
        _completed(replace(term, thin_plate=thin_plate), fields) for term, fields in zip(terms, by_smooth, strict=True)
    ]


def _listed_fields(params: GAMParams, count: int) -> list[dict[str, Any]]:
    """Turn the parameters' lists, which have a value for each smooth, into each smooth's fields."""
    if params.knots is not None and params.knot_ids is not None:
        raise ParameterError("Give knots or knot_ids, not both.")
    parameters = SMOOTH_LISTS if params.knot_ids is None else SMOOTH_LISTS | {"knots": "knot_ids"}
    by_smooth: list[dict[str, Any]] = [{} for _ in range(count)]
    for field, parameter in parameters.items():
        values = getattr(params, parameter)
        if values is None:
            continue
        if len(values) != count:
            raise ParameterError(f"{parameter} has {len(values)} value(s), but gam_columns has {count} smooth(s).")
        for fields, value in zip(by_smooth, values, strict=True):
            if value is not None:
                fields[field] = value
    return by_smooth


def _completed(term: SmoothTerm, fields: dict[str, Any]) -> SmoothTerm:
    names = listing(term.columns)
    basis = SmoothBasis(fields.get("basis", term.basis))
    if len(term.columns) > (_MOST_THIN_PLATE_COLUMNS if basis == SmoothBasis.THIN_PLATE else 1):
        raise ParameterError(
            f"A smooth of {names} must be a thin plate spline (bs=1), of at most {_MOST_THIN_PLATE_COLUMNS} columns."
        )
    term = replace(replace(term, **fields), basis=basis)
    if basis.has_order and term.order < 1:
        raise ParameterError(f"spline_orders must be at least 1 for the smooth of {names}.")
    if term.knots is None:
        return term
    knots = _as_points(term.knots, term.columns)
    if term.knot_count not in (None, len(knots)):
        raise ParameterError(f"The smooth of {names} has {len(knots)} knots, but num_knots is {term.knot_count}.")
    return replace(term, knots=knots)


def _as_points(knots: Any, columns: tuple[str, ...]) -> Array:
    """Return them as (knots, columns). Those of one column may be given as a flat list, a row or a column."""
    try:
        points = np.array(knots, float)
    except (TypeError, ValueError):
        points = np.zeros(0)
    is_flat = points.ndim > 0 and points.size == max(points.shape)
    if len(columns) == 1 and is_flat:
        points = points.reshape(-1, 1)
    if points.ndim != 2 or points.shape[1] != len(columns) or not np.isfinite(points).all() or not len(points):
        raise ParameterError(
            f"The knots of {listing(columns)} must be a list of finite points of {len(columns)} number(s)."
        )
    return points
