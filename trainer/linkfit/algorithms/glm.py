"""The generalized linear model has parametric terms only."""

from linkfit.algorithms.parametric_terms import matrix_term, parametric_terms
from linkfit.algorithms.request import Request
from linkfit.algorithms.unused_parameters import warn_of_unused_parameters
from linkfit.design.specification import Specification
from linkfit.fitting.model import fit_model
from linkfit.fitting.prepare import prepare
from linkfit.parameters import GLMParams
from linkfit.results.record import Record


def specify(params: GLMParams, request: Request) -> Specification:
    roles = request.roles(params, params.cluster_column)
    matrix = matrix_term(params, request, roles)
    if matrix is None:
        return request.specification(params, roles, parametric_terms(params, request, roles))
    return request.specification(params, roles, [matrix])


def train(params: GLMParams, request: Request) -> Record:
    training = prepare(params, request.sources, specify(params, request))
    warn_of_unused_parameters(params, training)
    return fit_model(params, training).record
