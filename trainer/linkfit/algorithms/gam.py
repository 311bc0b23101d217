"""The generalized additive model: a GLM with smooth terms."""

from dataclasses import replace
from typing import Any

import numpy as np

from linkfit.algorithms import glm
from linkfit.algorithms.request import Request
from linkfit.algorithms.unused_parameters import warn_of_unused_parameters
from linkfit.arrays import Array
from linkfit.models.fitting.prepare import prepare
from linkfit.parameters import GAMParams
from linkfit.progress import warn
from linkfit.results.record import Record
from linkfit.terms.smooths.build import CUBIC, I_SPLINE, M_SPLINE, THIN_PLATE, SmoothSpec
from linkfit_scorer.errors import ParameterError
from linkfit_scorer.names import listing


def train(params: GAMParams, request: Request) -> Record:
    specification, smooths = glm.specification(params, request), _smooths(params, request)
    smoothed = {name for spec in smooths for name in spec.columns}
    if barred := smoothed.intersection([specification.roles.y, specification.roles.fold, specification.roles.group]):
        raise ParameterError(f"gam_columns has {listing(barred)}, which is not a predictor.")
    doubled = [term for term in specification.terms if len(term) == 1 and term[0] in smoothed]
    if doubled and (request.x is not None or request.terms is not None):
        warn(
            f"The linear term of {listing(name for (name,) in doubled)} is part of its smooth, "
            "so it is not fitted again."
        )
    specification = replace(
        specification, terms=tuple(term for term in specification.terms if term not in doubled), smooths=smooths
    )
    training = prepare(params, request, specification)
    warn_of_unused_parameters(params, training)
    record, problem = glm.fit(training)
    built = list(record.design.smooths())
    actual = {"scale": list(problem.smoothness), "knots": [smooth.knots.tolist() for smooth, _ in built]}
    record = record.adding(actual=actual | {"num_knots": [len(smooth.knots) for smooth, _ in built]})
    if params.keep_gam_cols:
        columns = [column for _, span in built for column in range(span.start, span.stop)]
        record = record.adding(tables={"transformed": training.model_matrix(columns)})
    return record


def _smooths(params: GAMParams, request: Request) -> tuple[SmoothSpec, ...]:
    groups = [tuple(map(request.source.find, group)) for group in params.gam_columns]
    if not groups or not all(groups) or len(set(groups)) < len(groups):
        raise ParameterError("gam_columns must list the columns to smooth, each once.")
    if params.knots is not None and params.knot_ids is not None:
        raise ParameterError("Give knots or knot_ids, not both.")

    def each(name: str) -> list[Any]:
        values = getattr(params, name)
        if values is not None and len(values) != len(groups):
            raise ParameterError(f"{name} has {len(values)} value(s), but gam_columns has {len(groups)} smooth(s).")
        return values or [None] * len(groups)

    specs = []
    lists = map(
        each,
        (
            "bs",
            "num_knots",
            "knots" if params.knot_ids is None else "knot_ids",
            "spline_orders",
            "splines_non_negative",
            "scale",
        ),
    )
    for columns, kind, count, knots, order, is_rising, scale in zip(groups, *lists, strict=True):
        kind = (CUBIC if len(columns) == 1 else THIN_PLATE) if kind is None else kind
        if len(columns) > (6 if kind == THIN_PLATE else 1):
            raise ParameterError(
                f"A smooth of {listing(columns)} must be a thin plate spline (bs=1), of at most 6 columns."
            )
        if kind in (I_SPLINE, M_SPLINE) and order is not None and order < 1:
            raise ParameterError(f"spline_orders must be at least 1 for the smooth of {listing(columns)}.")
        points = None if knots is None else _points(knots, columns)
        if points is not None and count not in (None, len(points)):
            raise ParameterError(f"The smooth of {listing(columns)} has {len(points)} knots, but num_knots is {count}.")
        options = params.standardize_tp_gam_cols, params.scale_tp_penalty_mat, params.seed or 0
        own_order = order if kind in (I_SPLINE, M_SPLINE) and order else 3
        specs.append(SmoothSpec(columns, kind, count, points, own_order, is_rising is not False, scale, *options))
    return tuple(specs)


def _points(knots: Any, columns: tuple[str, ...]) -> Array:
    """(knots, columns)"""
    try:
        points = np.array(knots, float)
    except (TypeError, ValueError):
        points = np.zeros(0)
    points = points.reshape(-1, 1) if len(columns) == 1 and points.ndim and points.size == max(points.shape) else points
    if points.ndim != 2 or points.shape[1] != len(columns) or not np.isfinite(points).all() or not len(points):
        raise ParameterError(
            f"The knots of {listing(columns)} must be a list of finite points of {len(columns)} number(s)."
        )
    return points
