"""The hierarchical GLM has random terms too: Gaussian intercepts and slopes that vary by group."""

import numpy as np

from linkfit.algorithms.parametric_terms import parametric_terms
from linkfit.algorithms.random_terms import with_group_columns
from linkfit.algorithms.request import Request
from linkfit.algorithms.unused_parameters import warn_of_unused_parameters
from linkfit.data.chunk import as_floats
from linkfit.design.specification import Specification
from linkfit.families.continuous import Gaussian
from linkfit.families.counts import NegativeBinomial, Poisson
from linkfit.fitting.family.response import has_whole_counts
from linkfit.fitting.model import fit_model
from linkfit.fitting.prepare import prepare
from linkfit.fitting.training import Training
from linkfit.parameters import HGLMParams
from linkfit.progress import warn
from linkfit.results.record import Record
from linkfit.terms.kinds import Group, ParametricTerm, RandomTerm
from linkfit_scorer.errors import ParameterError, UnsupportedError
from linkfit_scorer.names import quote


def specify(params: HGLMParams, request: Request) -> Specification:
    fixed_params = params.as_glm()
    random = [term for term in request.formula_terms or () if isinstance(term, RandomTerm)]
    random = random or [_from_parameters(params, request)]
    roles = request.roles(fixed_params)
    fixed = parametric_terms(fixed_params, request, roles)
    if request.formula_terms is None:  # Scripts give all of a frame's names as x.
        fixed = [term for term in fixed if term.columns != random[0].group.factors]
    if any(roles.y in (*term.columns, *term.group.factors) for term in random):
        raise ParameterError(f"{quote(roles.y)} is the response, so it can be no group, nor one of the random_columns.")
    return with_group_columns(request.specification(fixed_params, roles, [*fixed, *random]), request)


def train(params: HGLMParams, request: Request) -> Record:
    if params.reml and params.method == "em":
        raise UnsupportedError('reml does not work with method="em".')
    training = prepare(params.as_glm(), request.sources, specify(params, request), allows_sparse=False)
    _check_family(params, training)
    warn_of_unused_parameters(params, training)
    _warn_of_weights(params, training)
    return fit_model(params, training).record


def _from_parameters(params: HGLMParams, request: Request) -> RandomTerm:
    if params.group_column is None:
        raise ParameterError("HGLM needs a group_column, or a formula with a term such as (1 | group).")
    if not (params.random_intercept or params.random_columns):
        raise ParameterError("HGLM needs a random effect: set random_intercept, or give random_columns.")
    group = request.find(params.group_column)
    columns = dict.fromkeys(map(request.find, params.random_columns))
    if group in (*columns, request.weights, request.offset):
        raise ParameterError(
            f"The group_column {quote(group)} must differ from the weights, offset and random_columns."
        )
    slopes = tuple(ParametricTerm((name,)) for name in columns)
    return RandomTerm(Group(group, (group,)), slopes, params.random_intercept)


def _check_family(params: HGLMParams, training: Training) -> None:
    family = training.family
    if family.predictors > 1:
        raise UnsupportedError(
            f"HGLM takes a response with two classes, but {quote(training.roles.y)} has {len(training.classes)}."
        )
    only_for_linear = {
        "reml": params.reml,
        'method="em"': params.method == "em",
        'df_method="satterthwaite"': params.df_method == "satterthwaite",
    }
    for setting, is_set in only_for_linear.items():
        if is_set and not family.is_least_squares:
            raise UnsupportedError(f"{setting} is only for family {quote(Gaussian.name)} with the identity link.")
    power = params.tweedie_variance_power
    if "tweedie_variance_power" in family.parameters and (power < 0 or power == 1):
        raise UnsupportedError(
            f"A mixed model needs a density, which tweedie_variance_power {power:g} lacks. Give a power above 1, "
            f"or use family {quote(Poisson.name)} or {quote(NegativeBinomial.name)} for counts."
        )


def _warn_of_weights(params: HGLMParams, training: Training) -> None:
    """Unlike a GLM's, every estimate depends on the weights' unit, since they say how much each group tells."""
    name = training.roles.weights
    if name is None:
        return
    fractions = training.rows.chunks.sum(lambda chunk: np.count_nonzero(as_floats(chunk.columns[name]) % 1))
    if not fractions:
        return
    meaning = f"The weights in {quote(name)} are not whole numbers, but count as repeated rows, so their unit matters."
    if training.family.has_dispersion:
        if "weights_kind" not in params.model_fields_set:
            warn(f'{meaning} If they are precisions, as in lme4, or exposures, set weights_kind="precision".')
    elif not has_whole_counts(training.rows, training.classes):
        warn(f"{meaning} Scale them to the number of trials, or to the exposure, that each row stands for.")
