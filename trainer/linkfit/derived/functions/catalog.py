"""The functions by the names that expressions use, and how a call's arguments meet their parameters."""

import inspect
import types
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

from linkfit.derived import operators
from linkfit.derived.functions import bands, bases, conditions, factors, lists, numbers
from linkfit.derived.syntax import Call, Expression
from linkfit.derived.training import TrainingRows
from linkfit.derived.values import Misuse, Result
from linkfit_scorer.names import listing, quote

Function = Callable[..., Result]

_SAME_IN_NUMPY: dict[str, Function] = {
    "log": numbers.log,
    "log2": numbers.log2,
    "log10": numbers.log10,
    "log1p": numbers.log1p,
    "exp": numbers.exp,
    "expm1": numbers.expm1,
    "sqrt": numbers.sqrt,
    "abs": numbers.absolute,
    "sin": numbers.sin,
    "cos": numbers.cos,
    "floor": numbers.floor,
    "round": numbers.rounded,
}
_NUMPY: dict[str, Function] = _SAME_IN_NUMPY | {
    "absolute": numbers.absolute,
    "ceil": numbers.ceiling,
    "minimum": numbers.pmin,
    "maximum": numbers.pmax,
    "clip": numbers.clip,
    "where": conditions.ifelse,
    "isnan": conditions.is_na,
    "power": operators.power,
}
FUNCTIONS: dict[str, Function] = {
    "I": numbers.as_is,
    "c": lists.listed,
    "seq": lists.seq,
    **_SAME_IN_NUMPY,
    "ceiling": numbers.ceiling,
    "pmin": numbers.pmin,
    "pmax": numbers.pmax,
    "ifelse": conditions.ifelse,
    "is.na": conditions.is_na,
    "cbind": numbers.cbind,
    "factor": factors.factor,
    "as.factor": factors.factor,
    "C": factors.patsy_factor,
    "Treatment": factors.treatment,
    "relevel": factors.relevel,
    "interaction": factors.interaction,
    "combinations": factors.combinations,
    "addNA": factors.add_na,
    "lump": factors.lump,
    "collapse": factors.collapse,
    "cut": bands.cut,
    "band": bands.band,
    "scale": bases.scale,
    "poly": bases.poly,
    "ns": bases.ns,
    "bs": bases.bs,
    **{f"np.{name}": function for name, function in _NUMPY.items()},
}
_SPELLINGS = {"from_": "from", "include_lowest": "include.lowest", "boundary_knots": "Boundary.knots"}


class Bound(NamedTuple):
    """An argument, with the parameter that takes it."""

    keyword: str | None  # by which it is passed; None if by position
    annotation: Any
    value: Expression


def gives_factor(expression: Expression) -> bool:
    """Whether it is a call of one of the functions that always give levels."""
    function = FUNCTIONS.get(expression.function) if isinstance(expression, Call) else None
    return inspect.getmodule(function) in (factors, bands)


def takes_rows(function: Function) -> bool:
    """Whether it takes the training rows first."""
    return any(parameter.annotation is TrainingRows for parameter in _signature(function))


def bound_arguments(call: Call) -> list[Bound]:
    """As in R, named arguments are matched first, and the others fill the remaining parameters in order."""
    parameters = [one for one in _signature(FUNCTIONS[call.function]) if one.annotation is not TrainingRows]
    by_kind = {one.kind: one for one in parameters}
    by_name = {_spelled(one): one for one in parameters if one.kind in (one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY)}
    names = [name for name, _ in call.arguments if name is not None]
    if len(set(names)) < len(names):
        raise Misuse("has an argument twice")
    by_position = [one for one in parameters if one.kind <= one.POSITIONAL_OR_KEYWORD and not _is_named(one, names)]
    takes_any_count = inspect.Parameter.VAR_POSITIONAL in by_kind

    bound = []
    for name, value in call.arguments:
        if name is None and not (by_position or takes_any_count):
            raise Misuse(f"has too many arguments. It takes {listing(by_name)}")
        if name is None:
            parameter = by_position.pop(0) if by_position else by_kind[inspect.Parameter.VAR_POSITIONAL]
            keyword = None if takes_any_count or parameter.kind is parameter.POSITIONAL_ONLY else parameter.name
        elif name in by_name and not takes_any_count:
            parameter = by_name[name]
            keyword = parameter.name
        elif inspect.Parameter.VAR_KEYWORD in by_kind:
            parameter = by_kind[inspect.Parameter.VAR_KEYWORD]
            keyword = name
        else:
            known = "no named ones" if takes_any_count else listing(by_name)
            hint = " To compare, write ==" if call.function in ("I", "ifelse") else ""
            raise Misuse(f"has no argument {quote(name)}. It takes {known}.{hint}".rstrip("."))
        bound.append(Bound(keyword, _without_none(parameter.annotation), value))
    if lacking := [_spelled(one) for one in by_position if one.default is one.empty]:
        raise Misuse(f"lacks the argument {listing(lacking)}")
    return bound


def _is_named(parameter: inspect.Parameter, names: list[str]) -> bool:
    return parameter.kind is not parameter.POSITIONAL_ONLY and _spelled(parameter) in names


def _spelled(parameter: inspect.Parameter) -> str:
    return _SPELLINGS.get(parameter.name, parameter.name)


def _without_none(annotation: Any) -> Any:
    options = [option for option in getattr(annotation, "__args__", ()) if option is not types.NoneType]
    return options[0] if len(options) == 1 else annotation


@cache
def _signature(function: Function) -> list[inspect.Parameter]:
    return list(inspect.signature(function).parameters.values())
