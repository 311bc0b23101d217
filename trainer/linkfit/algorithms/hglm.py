"""The hierarchical GLM has a random term too: Gaussian intercepts and slopes by group."""

from dataclasses import replace

import numpy as np

from linkfit.algorithms.parametric_terms import parametric_terms
from linkfit.algorithms.request import Request
from linkfit.algorithms.unused_parameters import warn_of_unused_parameters
from linkfit.data.chunk import as_floats
from linkfit.design.specification import Specification
from linkfit.families.continuous import Gaussian
from linkfit.fitting.family.response import has_whole_counts
from linkfit.fitting.model import fit_model
from linkfit.fitting.prepare import prepare
from linkfit.fitting.training import Training
from linkfit.parameters import HGLMParams
from linkfit.progress import warn
from linkfit.results.record import Record
from linkfit.terms.kinds import RandomTerm
from linkfit_scorer.errors import ParameterError, UnsupportedError
from linkfit_scorer.names import listing, quote


def specify(params: HGLMParams, request: Request) -> Specification:
    random = _random_term(params, request)
    fixed_params = params.as_glm()
    roles = request.roles(fixed_params, random.group)
    if barred := set(random.columns).intersection([roles.y, random.group]):
        raise ParameterError(f"random_columns has {listing(barred)}, which is not a predictor.")
    listed = parametric_terms(fixed_params, request, roles)
    fixed = [term for term in listed if random.group not in term.columns]
    if request.formula_terms is not None and len(fixed) < len(listed):
        warn(f"{quote(random.group)} is the group, so the fixed terms that hold it are left out. Use a copy for those.")
    return request.specification(fixed_params, roles, [*fixed, random])


def train(params: HGLMParams, request: Request) -> Record:
    if params.reml and params.method == "em":
        raise UnsupportedError('reml does not work with method="em".')
    training = prepare(params.as_glm(), request.sources, specify(params, request), allows_sparse=False)
    family = training.family
    if family.predictors > 1:
        raise UnsupportedError(
            f"HGLM takes a response with two classes, but {quote(training.roles.y)} has {len(training.classes)}."
        )
    if not family.is_least_squares and (params.reml or params.method == "em"):
        raise UnsupportedError(f'reml and method="em" are only for family {quote(Gaussian.name)}.')
    warn_of_unused_parameters(params, training)
    _warn_of_weights(params, training)
    return fit_model(params, training).record


def _random_term(params: HGLMParams, request: Request) -> RandomTerm:
    """It comes from the formula, or from group_column and its companions."""
    term = next((term for term in request.formula_terms or () if isinstance(term, RandomTerm)), None)
    if params.group_column is None:
        raise ParameterError("HGLM needs a group_column.")
    if not (params.random_intercept or params.random_columns):
        raise ParameterError("HGLM needs a random effect: set random_intercept, or give random_columns.")
    if term is None:
        columns = tuple(map(request.find, params.random_columns))
        term = RandomTerm(request.find(params.group_column), columns, params.random_intercept)
    return replace(term, group=request.find(term.group), columns=tuple(dict.fromkeys(map(request.find, term.columns))))


def _warn_of_weights(params: HGLMParams, training: Training) -> None:
    """Unlike a GLM's, every estimate depends on the weights' unit, since they say how much each group tells."""
    name = training.roles.weights
    if name is None:
        return
    fractions = training.rows.chunks.sum(lambda chunk: np.count_nonzero(as_floats(chunk.columns[name]) % 1))
    if not fractions:
        return
    meaning = f"The weights in {quote(name)} are not whole numbers, but count as repeated rows, so their unit matters."
    if training.family.is_least_squares:
        if "weights_kind" not in params.model_fields_set:
            warn(f'{meaning} If they are precisions, as in lme4, set weights_kind="precision".')
    elif not has_whole_counts(training.rows, training.classes):
        warn(f"{meaning} Scale them to the number of trials, or to the exposure, that each row stands for.")
