"""What a formula says, in the words of H2O's parameters. They check its values, and a model reports them as set."""

from typing import Any

from linkfit.formula.terms import Formula
from linkfit.parameters import SMOOTH_LISTS, GAMParams, Params
from linkfit.terms.kinds import RandomTerm, SmoothCall, SmoothTerm
from linkfit_scorer.errors import ParameterError
from linkfit_scorer.names import listing

# What a formula needs of an algorithm, by a parameter that only the suitable ones have.
_NEEDS = {
    "gam_columns": "a smooth needs a GAM",
    "group_column": "(x | group) needs an HGLM or a GAM",
    "intercept": "ANOVA needs an intercept",
}


def with_formula(params: Params, formula: Formula) -> Params:
    implied = _implied(formula)
    random = [term for term in formula.terms if isinstance(term, RandomTerm)]
    if random and not isinstance(params, GAMParams):
        implied |= _of_random_terms(random)
    for name, need in _NEEDS.items():
        if name in implied and name not in type(params).model_fields:
            raise ParameterError(f"The formula does not suit this algorithm: {need}.")
    given = params.given()
    if conflicts := [name for name, value in implied.items() if given.get(name, value) != value]:
        raise ParameterError(f"Both the formula and the parameters set {listing(conflicts)}. Keep one.")
    return params.changed(**implied)


def _implied(formula: Formula) -> dict[str, Any]:
    implied: dict[str, Any] = {}
    if not formula.has_intercept:
        implied["intercept"] = False
    if formula.offset is not None:
        implied["offset_column"] = formula.offset
    calls = [term for term in formula.terms if isinstance(term, SmoothCall)]
    if calls:
        implied["gam_columns"] = [list(call.covariates) for call in calls]
    for field in dict.fromkeys(field for call in calls for field in call.options):
        implied[SMOOTH_LISTS[field]] = [call.options.get(field, _default(call, field)) for call in calls]
    return implied


def _default(call: SmoothCall, field: str) -> Any:
    return call.default_basis.value if field == "basis" else getattr(SmoothTerm, field)


def _of_random_terms(terms: list[RandomTerm]) -> dict[str, Any]:
    """H2O's parameters can say only one correlated term, of single columns. Otherwise they must stay unset."""
    first, *others = terms
    has_products = any(len(columns) > 1 for columns in (first.group.factors, *(one.columns for one in first.slopes)))
    if others or has_products or not first.is_correlated:
        return {"group_column": None, "random_columns": [], "random_intercept": True}
    return {
        "group_column": first.group.factors[0],
        "random_columns": list(first.columns),
        "random_intercept": first.has_intercept,
    }
