"""The weights and the offset, where they are computed: from cbind(), and from an exposure."""

from linkfit.derived.functions.catalog import bound_arguments
from linkfit.derived.learning import columns_needed
from linkfit.derived.syntax import Call, Chain, Expression, Parenthesized, call_of, chain_of, column, names_in
from linkfit.families.binomial import Binomial
from linkfit.families.catalog import FAMILIES
from linkfit.formula.variables import Variables
from linkfit.parameters import Params
from linkfit.progress import warn
from linkfit_scorer.errors import ParameterError
from linkfit_scorer.names import quote


def offset_of(params: Params, variables: Variables) -> str | None:
    """It is the offset's column plus the logarithm of the exposure."""
    parts: list[Expression] = []
    if params.offset_column is not None:
        parts.append(column(variables.find(params.offset_column)))
    if params.exposure_column is not None:
        exposure = variables.find(params.exposure_column)
        if parts and exposure in columns_needed(variables.definitions, names_in(parts[0])):
            warn(f"The offset reads {quote(exposure)}, and exposure_column adds its logarithm once more. Keep one.")
        parts.append(call_of("log", column(exposure)))
    return variables.name_of(chain_of("+", parts)) if parts else None


def weights_of(params: Params, variables: Variables, y: str) -> str | None:
    """With cbind(successes, failures) as the response, they are the trials, times any weights that were given."""
    given = None if params.weights_column is None else variables.find(params.weights_column)
    response = _cbind(variables, y)
    if response is None:
        return given
    counts = [bound.value for bound in bound_arguments(response)]
    # With absolute values a negative count cannot cancel the other, and so hide its row behind a weight of 0.
    sizes = tuple(call_of("abs", count) for count in counts)
    trials = Chain(("+",), sizes, text=" + ".join(count.text for count in counts))
    if given is None:
        return variables.name_of(trials)
    warn(
        f"The weights in {quote(given)} multiply the trials of cbind(). "
        "The log-likelihood and AIC then differ from R's by a constant, and all else is the same."
    )
    return variables.name_of(chain_of("*", [column(given), Parenthesized(trials, text=f"({trials.text})")]))


def with_family_for(params: Params, variables: Variables, y: str) -> Params:
    """cbind() gives shares of trials, which only the binomial family and its kin take."""
    if _cbind(variables, y) is None:
        return params
    if params.family not in FAMILIES:
        return params.changed(family=Binomial.name)
    if FAMILIES[params.family].support != Binomial.support:
        raise ParameterError(f"cbind() needs family {quote(Binomial.name)} or its kin, not {quote(params.family)}.")
    return params


def _cbind(variables: Variables, y: str) -> Call | None:
    response = variables.definitions.get(y)
    return response if isinstance(response, Call) and response.function == "cbind" else None
