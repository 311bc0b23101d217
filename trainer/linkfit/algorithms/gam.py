"""The generalized additive model has smooth terms too. It takes a random effect for one more smooth."""

from dataclasses import replace
from typing import Any

from linkfit.algorithms.parametric_terms import parametric_terms
from linkfit.algorithms.random_terms import with_group_columns
from linkfit.algorithms.request import Request
from linkfit.algorithms.smooth_terms import smooth_terms
from linkfit.algorithms.unused_parameters import warn_of_unused_parameters
from linkfit.design.specification import Specification
from linkfit.fitting.data import model_matrix
from linkfit.fitting.mixed.checks import single_rows_error
from linkfit.fitting.model import fit_model
from linkfit.fitting.objective import Objective
from linkfit.fitting.prepare import prepare
from linkfit.fitting.smooth_penalties import as_given
from linkfit.fitting.training import Training
from linkfit.parameters import GAMParams
from linkfit.progress import warn
from linkfit.results.record import Record
from linkfit.terms.kinds import CurveTerm, RandomTerm, SmoothBasis, TensorTerm
from linkfit.terms.smooths.effects import CurveEffect
from linkfit_scorer.errors import ParameterError
from linkfit_scorer.names import listing


def specify(params: GAMParams, request: Request) -> Specification:
    roles = request.roles(params, params.cluster_column)
    parametric = parametric_terms(params, request, roles)
    smooths = smooth_terms(params, request)
    if not smooths:
        raise ParameterError("gam_columns must list the columns to smooth, or the formula must have a smooth.")
    curves = [term for term in smooths if isinstance(term, CurveTerm)]
    groups = {name for term in smooths if isinstance(term, RandomTerm) for name in term.group.factors}
    barred = {name for term in curves for name in term.covariates}.intersection([roles.fold, roles.cluster])
    barred |= {roles.y} & {*groups, *(name for term in smooths for name in term.columns)}
    if barred:
        raise ParameterError(f"A smooth or a random effect has {listing(barred)}, which is not a predictor.")

    lines = {(name,) for term in curves for name in _lines_within(term)}
    repeated = [term for term in parametric if term.columns in lines]
    if repeated and (request.x is not None or request.formula_terms is not None):
        names = listing(term.columns[0] for term in repeated)
        warn(f"The linear term of {names} is part of its smooth, so it is not fitted again.")
    if request.x is None and request.formula_terms is None:  # Then a smoothed column is no term of its own.
        smoothed = groups.union(*(term.covariates for term in curves))
        repeated += [term for term in parametric if len(term.columns) == 1 and term.columns[0] in smoothed]
    terms = [*(term for term in parametric if term not in repeated), *smooths]
    specification = replace(request.specification(params, roles, terms), random_as_smooths=True)
    return with_group_columns(specification, request)


def _lines_within(term: CurveTerm) -> tuple[str, ...]:
    """Return the covariates in which a straight line is one of the term's functions."""
    if term.by is not None:
        return ()
    if not isinstance(term, TensorTerm):
        return () if term.basis == SmoothBasis.CYCLIC else term.covariates
    has_main_effects = not term.is_interaction or len(term.margins) == 1
    return tuple(name for margin in term.margins for name in _lines_within(margin)) if has_main_effects else ()


def train(params: GAMParams, request: Request) -> Record:
    training = prepare(params, request.sources, specify(params, request))
    _refuse_groups_of_single_rows(training)
    warn_of_unused_parameters(params, training)
    record, objective, _ = fit_model(params, training)
    record = record.adding(actual=_actual_lists(objective))
    if params.keep_gam_cols:
        columns = [column for smooth in record.design.curves for column in range(smooth.span.start, smooth.span.stop)]
        record = record.adding(tables={"transformed": model_matrix(training, record.design, columns)})
    return record


def _refuse_groups_of_single_rows(training: Training) -> None:
    for term in training.specification.random if training.family.is_least_squares else ():
        levels = training.rows.summaries.categorical[term.group.column].by_level()
        if term.has_intercept and term.scale is None and len(levels) == training.rows.count:
            raise single_rows_error(term.group.name)


def _actual_lists(objective: Objective) -> dict[str, list[Any]]:
    """Return `scale`, `knots` and `num_knots` as parameters take them, for the terms that were fitted as smooths."""
    design = objective.design
    scales = dict(zip(design.smooths, map(as_given, objective.smoothness), strict=True))
    lists: dict[str, list[Any]] = {"scale": [], "knots": [], "num_knots": []}
    for term in objective.data.training.specification.terms:
        smooths = [smooth for smooth in design.smooths if design.term_of[smooth.effect] is term]
        if not smooths or (isinstance(term, RandomTerm) and not term.is_smooth_call):
            continue
        effect = smooths[0].effect
        lists["scale"].append({one.name: scales[one] for one in smooths} if smooths[1:] else scales[smooths[0]])
        lists["knots"].append(effect.knots_as_given if isinstance(effect, CurveEffect) else None)
        if isinstance(term, TensorTerm) and isinstance(effect, CurveEffect):
            lists["num_knots"].append(as_given(tuple(map(len, effect.knots_by_covariate))))
        else:
            lists["num_knots"].append(effect.knot_count if isinstance(effect, CurveEffect) else None)
    return lists
