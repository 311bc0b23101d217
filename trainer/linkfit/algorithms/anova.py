"""ANOVA GLM has the interactions of its predictors as terms, in sum-to-zero coding, and tests each of them."""

import math
from dataclasses import replace
from itertools import combinations

from linkfit.algorithms.parametric_terms import parametric_terms
from linkfit.algorithms.request import Request
from linkfit.algorithms.unused_parameters import warn_of_unused_parameters
from linkfit.design.specification import Specification
from linkfit.families.classes import Multinomial, Ordinal
from linkfit.fitting.anova.balance import balanced
from linkfit.fitting.anova.table import anova_table
from linkfit.fitting.data import model_matrix
from linkfit.fitting.model import fit_model
from linkfit.fitting.prepare import prepare
from linkfit.parameters import ANOVAParams
from linkfit.progress import warn
from linkfit.results.record import Record
from linkfit.terms.kinds import ParametricTerm
from linkfit_scorer.errors import LimitError, ParameterError, UnsupportedError
from linkfit_scorer.names import quote

_MOST_TERMS = 2000


def specify(params: ANOVAParams, request: Request) -> Specification:
    glm_params = params.as_glm()
    roles = request.roles(glm_params)
    terms = parametric_terms(glm_params, request, roles)
    if request.formula_terms is None:
        terms = _with_interactions([name for term in terms for name in term.columns], params.highest_interaction_term)
    elif "highest_interaction_term" in params.model_fields_set:
        warn('"highest_interaction_term" has no effect with a formula, which lists the terms itself.')
    if not terms:
        raise ParameterError("An analysis of variance needs at least one predictor in x.")
    specification = request.specification(glm_params, roles, terms)
    coding = replace(specification.coding, contrasts="sum", centres_products=params.standardize)
    return replace(specification, coding=coding)


def train(params: ANOVAParams, request: Request) -> Record:
    training = prepare(params.as_glm(), request.sources, specify(params, request), allows_sparse=False)
    if training.family.predictors > 1:
        raise UnsupportedError(
            f"ANOVA GLM does not take the families {Multinomial.name} and {Ordinal.name}, "
            f"but {quote(training.roles.y)} has {len(training.classes)} classes."
        )
    if params.class_sampling_factors and not params.balance_classes:
        raise ParameterError("class_sampling_factors needs balance_classes=True.")
    warn_of_unused_parameters(params, training)
    fitted = fit_model(params, balanced(params, training) if params.balance_classes else training)
    tables = {"anova": anova_table(params, fitted)}
    if params.save_transformed_framekeys:
        design = fitted.record.design
        tables["transformed"] = model_matrix(training, design, range(1, len(design.names)))
    return fitted.record.adding(tables=tables)


def _with_interactions(names: list[str], most_columns: int) -> list[ParametricTerm]:
    sizes = range(1, min(most_columns, len(names)) + 1)
    if sum(math.comb(len(names), size) for size in sizes) > _MOST_TERMS:
        raise LimitError(f"That makes over {_MOST_TERMS:,} terms. List fewer in x, or lower highest_interaction_term.")
    return [ParametricTerm(columns) for size in sizes for columns in combinations(names, size)]
