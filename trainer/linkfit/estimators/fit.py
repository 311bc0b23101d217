"""`linkfit.fit`: one call for any formula, with R's defaults in place of H2O's."""

from collections.abc import Mapping
from typing import Any

from linkfit.data.options import ReadOptions
from linkfit.derived.syntax import Call
from linkfit.estimators.catalog import ESTIMATORS
from linkfit.families.counts import NegativeBinomial
from linkfit.formula.expansion import added_parts, is_random_term
from linkfit.formula.grammar import parse_formula
from linkfit.parameters import PARAMS, GLMParams
from linkfit.terms.kinds import SMOOTH_FUNCTIONS

_ARGUMENTS_OF_TRAIN = ("validation_frame", "client", *ReadOptions.model_fields)


def fit(formula: str, frame: Any, **params: Any) -> Any:
    """Fit a GLM; or a GAM if the formula has a smooth, or else an HGLM if it has a group term.

    The defaults are R's: no penalty, standard errors, and rows with a missing value left out and counted.
    `params` are the estimator's, or arguments of its `train`.
    """
    algorithm = algorithm_for(formula)
    arguments = {name: params.pop(name) for name in _ARGUMENTS_OF_TRAIN if name in params}
    estimator = ESTIMATORS[algorithm](**with_r_defaults(algorithm, params))
    return estimator.train(formula=formula, training_frame=frame, **arguments)


def algorithm_for(formula: str) -> str:
    added = added_parts(parse_formula(formula).right)
    if any(isinstance(part, Call) and part.function in SMOOTH_FUNCTIONS for part in added):
        return "gam"
    return "hglm" if any(map(is_random_term, added)) else "glm"


def with_r_defaults(algorithm: str, params: Mapping[str, Any]) -> dict[str, Any]:
    """What is given stays. Standard errors are left out where a penalty or a bound rules them out."""
    kind = PARAMS[algorithm]
    given = {kind.field_name(name): value for name, value in params.items() if value is not None}
    defaults: dict[str, Any] = {"missing_values_handling": "PlugValues" if "plug_values" in given else "Skip"}
    if "estimate_theta" in kind.model_fields and "theta" not in given:
        family = kind.of({"family": given.get("family", "AUTO")}).family
        defaults |= {"estimate_theta": True} if family == NegativeBinomial.name else {}
    if not issubclass(kind, GLMParams):
        return defaults | given
    if not given.keys() & {"lambda_", "alpha"} and not kind.of(defaults | given).lambda_search:
        defaults["lambda_"] = 0
    checked = kind.of(defaults | given)
    if not checked.is_penalized:
        defaults["remove_collinear_columns"] = True
        defaults["compute_p_values"] = not checked.is_constrained
    return defaults | given
