"""Warns of parameters that were set but can have no effect on a fit, and of defaults that users rarely mean."""

from collections.abc import Iterator
from typing import NamedTuple

from linkfit.derived.learning import columns_needed
from linkfit.families.base import Family
from linkfit.families.catalog import FAMILIES, shape_of
from linkfit.fitting.training import Training
from linkfit.parameters import ANOVAParams, GAMParams, GLMParams, HGLMParams, Params
from linkfit.progress import warn
from linkfit.terms.kinds import CurveTerm, SmoothBasis, SmoothTerm, TermScales
from linkfit_scorer.names import listing, quote


class Need(NamedTuple):
    """What some parameters need in order to have an effect."""

    unmet: str  # the end of the sentence "... has no effect"
    is_met: bool
    parameters: tuple[str, ...]


def warn_of_unused_parameters(params: Params, training: Training) -> None:
    """`params` are the algorithm's own, as the user gave them."""
    fields = type(params).model_fields
    changed = {name for name, value in params.given().items() if value != fields[name].default}
    for need in _needs(params, training) if changed - _always_used(params) else ():
        if not need.is_met:
            for name in filter(changed.__contains__, need.parameters):
                warn(f"{quote(name)} has no effect {need.unmet}.")
    _warn_of_absent_columns(training)
    _warn_of_unused_derived(params, training)
    _warn_of_defaults(params.as_glm(), training)


def _always_used(params: Params) -> set[str]:
    """A fit that sets only these need not look further, which matters for one of a few milliseconds."""
    lambdas = set() if params.as_glm().lambda_search else {"lambda_"}
    return {"family", "link", "threads", "weights_column", "offset_column", "compute_p_values", *lambdas}


def _needs(params: Params, training: Training) -> Iterator[Need]:
    glm_params = params.as_glm()
    yield from _family_needs(training)
    yield from _penalty_needs(glm_params, has_smooths=isinstance(params, GAMParams))
    yield from _validation_needs(glm_params)
    if isinstance(params, GLMParams):
        yield Need("with fewer than two columns", len(set(params.interactions)) > 1, ("interactions",))
    if isinstance(params, GAMParams):
        yield from _smooth_needs(params, training)
    if isinstance(params, ANOVAParams):
        yield Need("without balance_classes", params.balance_classes, ("max_after_balance_size",))
    if isinstance(params, HGLMParams):
        yield from _mixed_needs(params, training.family)


def _family_needs(training: Training) -> Iterator[Need]:
    family = training.family
    for kind in FAMILIES.values():
        if kind.parameters:
            yield Need(f'without family "{kind.name}"', kind.name == family.name, kind.parameters)
    yield Need("without a family with a dispersion", family.has_dispersion, ("dispersion_parameter_method",))


def _penalty_needs(params: GLMParams, has_smooths: bool) -> Iterator[Need]:
    lambdas = set(params.lambda_ or ())
    are_lambdas_given = any(lambdas)
    is_path_computed = params.lambda_search and not are_lambdas_given
    has_prior = "beta_given" in (params.beta_constraints or {})
    yield Need("without a penalty", params.is_penalized, ("alpha", "penalty_factors", "lambda_min_ratio"))
    yield Need("without a penalty", params.is_penalized, ("fused",))
    yield Need("without a lasso", params.is_penalized and any(params.alphas), ("grouped",))
    yield Need("without a penalty", params.is_penalized or has_smooths or has_prior, ("obj_reg",))
    yield Need("without lambda_search", params.lambda_search, ("nlambdas", "early_stopping"))
    yield Need("when lambda_ is given", not are_lambdas_given, ("nlambdas", "lambda_min_ratio"))
    yield Need("when lambda_ is a single value", is_path_computed or len(lambdas) > 1, ("lambda_search",))
    yield Need("when it is 0 and lambda_search is on", not is_path_computed, ("lambda_",))


def _validation_needs(params: GLMParams) -> Iterator[Need]:
    has_folds = bool(params.nfolds) or params.fold_column is not None
    kept = tuple(f"keep_cross_validation_{what}" for what in ("models", "predictions", "fold_assignment"))
    yield Need("without nfolds", bool(params.nfolds), ("fold_assignment",))
    yield Need("without cross-validation", has_folds, kept)
    yield Need("without stopping_rounds", bool(params.stopping_rounds), ("stopping_metric", "stopping_tolerance"))


def _has_null_space(term: CurveTerm, training: Training) -> bool:
    """A cyclic smooth is penalized throughout, unless a number multiplies it, which leaves it its constant."""
    margins = [term] if isinstance(term, SmoothTerm) else term.margins
    return term.by in training.rows.summaries.numeric or any(one.basis != SmoothBasis.CYCLIC for one in margins)


def _is_given(scale: TermScales) -> bool:
    return isinstance(scale, float) or (isinstance(scale, list) and None not in scale)


def _smooth_needs(params: GAMParams, training: Training) -> Iterator[Need]:
    """A list with a value for each smooth needs a filler for the other kinds, so one smooth that uses it is enough."""
    specification = training.specification
    bases = {term.basis for term in specification.smooths if isinstance(term, SmoothTerm)}
    scales = [term.scale for term in (*specification.smooths, *specification.random)]
    may_choose = params.select or not all(map(_is_given, scales))
    yield Need("when every scale is given", may_choose, ("smoothing",))
    has_null_space = any(_has_null_space(term, training) for term in specification.smooths)
    yield Need("without a smooth that has a straight part", has_null_space, ("select",))
    yield Need(
        "without a thin plate spline (bs=1)",
        SmoothBasis.THIN_PLATE in bases,
        ("standardize_tp_gam_cols", "scale_tp_penalty_mat"),
    )
    yield Need("without a monotone smooth (bs=2)", SmoothBasis.I_SPLINE in bases, ("splines_non_negative",))
    yield Need("without a smooth with bs=2 or bs=3", any(basis.has_order for basis in bases), ("spline_orders",))


def _mixed_needs(params: HGLMParams, family: Family) -> Iterator[Need]:
    is_linear = family.is_least_squares
    is_em = params.method == "em"
    is_fitted = params.is_fitted
    has_covariance = params.initial_t_matrix is not None or bool(params.tau_u_var_init)
    yield Need('without method="em"', is_em, ("em_epsilon",))
    yield Need('without method="em"', is_em or not (is_linear and is_fitted), ("initial_fixed_effects",))
    yield Need('without method="em"', is_em or not (has_covariance and is_fitted), ("initial_random_effects",))
    yield Need("without a family with a dispersion", family.has_dispersion, ("tau_e_var_init", "weights_kind"))
    yield Need("on a linear model, whose likelihood is exact", not is_linear, ("quadrature_points",))
    yield Need("when nothing is fitted", is_fitted, ("quadrature_points", "df_method", "estimate_theta"))
    yield Need("without a weights_column", params.weights_column is not None, ("weights_kind",))
    yield Need("when initial_t_matrix is given", params.initial_t_matrix is None, ("tau_u_var_init",))


def _warn_of_absent_columns(training: Training) -> None:
    specification = training.specification
    group_factors = {name for group in specification.groups for name in group.factors}
    for parameter, named in (
        ("plug_values", [name for name in specification.missing.plugs if name not in group_factors]),
        ("reference_levels", specification.coding.references),
    ):
        if absent := [name for name in named if name not in specification.columns]:
            warn(f"{quote(parameter)} has no effect on {listing(absent)}, which is not a predictor.")


def _warn_of_unused_derived(params: Params, training: Training) -> None:
    if params.exposure_column is not None and training.family.is_least_squares:
        warn("exposure_column adds a logarithm to the linear predictor, which does not suit the identity link.")
    if params.derived:
        computed = [derived.name for derivation in training.derivations for derived in derivation.derived]
        needed = set(columns_needed(training.specification.definitions, computed))
        if unused := [name for name in params.derived if name not in needed]:
            warn(f'"derived" makes {listing(unused)}, which the model does not use.')


def _warn_of_defaults(params: GLMParams, training: Training) -> None:
    given = set(params.model_fields_set)
    if params.estimate_theta:
        given.add("theta")
    if not params.fix_tweedie_variance_power:
        given.add("tweedie_variance_power")
    for message in training.family.surprising_defaults(given, shape_of(training.family_settings)):
        warn(message)
