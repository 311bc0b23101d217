"""The arguments of s(), te() and ti()."""

import math
from contextlib import suppress
from typing import Any

from linkfit.derived.syntax import Call, Chain, Constant, Expression, Parenthesized, Unary
from linkfit.formula.variables import CONSTANTS
from linkfit.terms.kinds import SmoothBasis, SmoothCall
from linkfit_scorer.errors import ParameterError, UnsupportedError
from linkfit_scorer.model.cells import number
from linkfit_scorer.names import listing, quote

_BASES = {spelling: basis for basis in SmoothBasis for spelling in (basis.abbreviation, basis.value)}
# The field of a smooth term that each option sets.
_FIELDS = {"k": "knot_count", "bs": "basis", "scale": "scale"}
_FIELDS_OF_S = _FIELDS | {"order": "order", "rising": "is_rising"}
# What mgcv has and linkfit lacks, with the nearest here.
_INSTEAD = {
    "fx": "scale=0",
    "sp": "scale",
    "m": 'bs="ms" with an order',
    "cs": 'bs="cr" with select=True',
    "ts": 'bs="tp" with select=True',
    "ps": 'bs="ms"',
    "bs": 'bs="ms"',
    "cp": 'bs="cc"',
    "fs": 'by= with select=True, beside bs="re"',
}


def covariates_of(call: Call) -> list[Expression]:
    covariates = [value for name, value in call.arguments if name is None]
    if any(isinstance(value, Constant) for value in covariates):
        raise ParameterError(f"In {quote(call.text)}, an option needs its name, as in k = 4.")
    if not covariates:
        raise ParameterError(f"{quote(call.text)} needs a column to smooth.")
    return covariates


def by_of(call: Call) -> list[Expression]:
    """Return its `by`, if it has one."""
    by = [value for name, value in call.arguments if name == "by"]
    match by:
        case [Constant()]:
            raise ParameterError(f"In {quote(call.text)}, by must be a column, without quotes.")
        case [Chain(operators=(":", *_))]:
            raise ParameterError(f"In {quote(call.text)}, write several factors as by = interaction(a, b).")
    return by


def smooth_call(call: Call, covariates: tuple[str, ...], by: str | None) -> SmoothCall:
    fields = _FIELDS_OF_S if call.function == "s" else _FIELDS
    named = [(name, node) for name, node in call.arguments if name is not None]
    options = {}
    period: tuple[float, ...] = ()
    for position, (name, node) in enumerate(named):
        if name in dict(named[:position]):
            raise ParameterError(f"{quote(call.text)} has {quote(name)} twice.")
        if name == "period":
            period = _period(call, node)
        elif name in fields:
            options[fields[name]] = _option(call, name, _constant(call, name, node))
        elif name != "by":
            known = listing([*fields, "by", "period"])
            raise UnsupportedError(f"{call.function}() has no option {quote(name)}. It takes {known}.{_hint(name)}")
    return SmoothCall(call.function, covariates, by, period, options)


def _period(call: Call, node: Expression) -> tuple[float, ...]:
    """An end may be a date, which counts in days as a column of dates does."""
    ends = _constant(call, "period", node)
    with suppress(ValueError):
        if isinstance(ends, list):
            return tuple(number(end, is_date=True) for end in ends)
    raise ParameterError(f"In {quote(call.text)}, period needs a start and an end, as in c(0, 24), or two ISO dates.")


def _option(call: Call, name: str, value: Any) -> Any:
    if isinstance(value, list):
        values = [_option(call, name, one) for one in value]
        return values[0] if len(values) == 1 else values
    if name == "bs":
        if value not in _BASES:
            known = listing(basis.abbreviation for basis in SmoothBasis)
            raise UnsupportedError(f"In {quote(call.text)}, bs must be one of {known}.{_hint(value)}")
        return _BASES[value].value
    if name == "k" and value == -1:  # That is mgcv's way to ask for the default.
        return None
    return int(value) if name != "scale" and isinstance(value, float) and value.is_integer() else value


def _constant(call: Call, name: str, node: Expression) -> Any:
    """Return a number, a text or a truth value, or a list of them from c()."""
    match node:
        case Constant():
            return node.value
        case Parenthesized():
            return _constant(call, name, node.inner)
        case Unary(operator="-") if isinstance(operand := _constant(call, name, node.operand), float):
            return -operand
        case Chain(operators=operators) if set(operators) <= {"*", "/"}:  # as in 2 * pi
            first, *others = (_constant(call, name, operand) for operand in node.operands)
            if all(isinstance(one, float) and one for one in (first, *others)):
                powers = [1 if operator == "*" else -1 for operator in operators]
                return first * math.prod(map(pow, others, powers))
        case Call(function="c"):
            return [_constant(call, name, value) for _, value in node.arguments]
        case _ if node.text in CONSTANTS:
            return CONSTANTS[node.text]
    raise ParameterError(f"In {quote(call.text)}, {name} must be a constant, or several in c().")


def _hint(written: Any) -> str:
    return f" In place of {quote(written)}, use {_INSTEAD[written]}." if written in _INSTEAD else ""
