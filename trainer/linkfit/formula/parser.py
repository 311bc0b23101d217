"""From the text of a formula to a list of terms. The text is parsed, and never evaluated."""

import re
from dataclasses import dataclass, field
from typing import Any

from formulae import expr
from formulae.parser import ParseError, Parser
from formulae.scanner import ScanError, Scanner

from linkfit.terms.kinds import ParametricTerm, RandomTerm, SmoothBasis, SmoothTerm, Term
from linkfit_scorer.errors import LimitError, ParameterError, UnsupportedError
from linkfit_scorer.names import listing, quote

Product = tuple[str, ...]  # the columns of a parametric term

_MOST_TERMS = 5000
_POWERS = range(1, 20)
_BASES = {spelling: basis for basis in SmoothBasis for spelling in (basis.abbreviation, basis.value)}
# The field of a smooth term that each argument of s() sets.
_SMOOTH_FIELDS = {"k": "knot_count", "bs": "basis", "order": "order", "scale": "scale", "rising": "is_rising"}


@dataclass(frozen=True)
class Formula:
    response: str
    terms: tuple[Term, ...]
    has_intercept: bool
    offset: str | None
    categorical: tuple[str, ...]  # the columns that it wraps in C() or factor()
    smooth_fields: tuple[str, ...]  # those that some s() sets


@dataclass
class _Collected:
    """What a walk over the tree finds besides the parametric terms."""

    categorical: list[str] = field(default_factory=list)
    smooths: list[SmoothTerm] = field(default_factory=list)
    smooth_fields: list[str] = field(default_factory=list)
    random: RandomTerm | None = None
    offset: str | None = None
    has_intercept: bool = True


def parse(text: str) -> Formula:
    if text.count("`") % 2:
        raise ParameterError("The formula has a backquote that is never closed.")
    collected = _Collected()
    try:
        tree = _tree(text)
        response = _column(tree.left, collected)
        products = _expand(tree.right, collected, is_top=True)
    except (ScanError, ParseError, IndexError, RecursionError) as error:
        raise ParameterError(f"Cannot read the formula {quote(text)}: {error}. Put odd names in backquotes.") from None
    parametric = map(ParametricTerm, sorted(products, key=len))  # As in R, main effects come first.
    return Formula(
        response=response,
        terms=(*parametric, *collected.smooths, *([collected.random] if collected.random else [])),
        has_intercept=collected.has_intercept,
        offset=collected.offset,
        categorical=tuple(collected.categorical),
        smooth_fields=tuple(dict.fromkeys(collected.smooth_fields)),
    )


def _tree(text: str) -> Any:
    with_python_powers = re.sub(r"(`[^`]*`)|\^", lambda match: match[1] or "**", text)
    parser = Parser(Scanner(with_python_powers).scan(add_intercept=False))
    tree = parser.parse()
    if not (parser.at_end() and _operator(tree) == "~"):
        raise ParseError('it must look like "y ~ a + b"')
    return tree


def _operator(node: Any) -> str | None:
    return node.operator.lexeme if isinstance(node, expr.Binary | expr.Unary) else None


def _function(node: Any) -> str | None:
    return node.callee.name.lexeme if isinstance(node, expr.Call) and isinstance(node.callee, expr.Variable) else None


def _number(node: Any) -> float | None:
    return node.value if isinstance(node, expr.Literal) and type(node.value) in (int, float) else None


def _column(node: Any, collected: _Collected) -> str:
    if isinstance(node, expr.Variable) and node.level is None:
        return str(node.name.lexeme)
    if isinstance(node, expr.QuotedName):
        return str(node.expression.lexeme[1:-1])
    if _function(node) in ("C", "factor", "as.factor") and len(node.args) == 1:
        name = _column(node.args[0], collected)
        collected.categorical.append(name)
        return name
    raise UnsupportedError(
        f"A formula cannot hold {_described(node)}. It takes columns, C(), s(), offset() and (x | group); "
        "compute anything else as a column."
    )


def _described(node: Any) -> str:
    if _function(node):
        return f"{_function(node)}() there"
    return f"the operator {_operator(node)}" if _operator(node) else "that term"


def _expand(node: Any, collected: _Collected, is_top: bool) -> list[Product]:
    """Return the parametric terms, by Wilkinson and Rogers' rules. Other terms may stand only in the top-level sum."""
    operator = _operator(node)
    if isinstance(node, expr.Grouping):
        return _expand(node.expression, collected, is_top)
    if is_top and operator == "-" and _number(node.right) == 1:
        collected.has_intercept = False
        return _expand(node.left, collected, is_top) if isinstance(node, expr.Binary) else []
    if is_top and _collect(node, collected):
        return []
    if not isinstance(node, expr.Binary) or operator not in ("+", "-", ":", "*", "/", "**"):
        return [(_column(node, collected),)]
    left = _expand(node.left, collected, is_top and operator in "+-")
    if operator == "**":
        return _power(left, _number(node.right))
    right = _expand(node.right, collected, is_top and operator == "+")
    match operator:
        case "+":
            return _distinct(left + right)
        case "-":
            return [term for term in left if set(term) not in map(set, right)]
        case ":":
            return _distinct(_crossed(left, right))
        case "*":
            return _distinct(left + right + _crossed(left, right))
    all_of_left = tuple(name for term in left for name in term)  # a / b nests b within that.
    return _distinct(left + _crossed([all_of_left], right))


def _power(base: list[Product], power: float | None) -> list[Product]:
    if power is None or power not in _POWERS:
        raise ParameterError("A power in a formula must be a whole number from 1 to 19.")
    terms = base
    for _ in range(int(power) - 1):
        terms = _distinct(terms + _crossed(terms, base))
    return terms


def _collect(node: Any, collected: _Collected) -> bool:
    """Take an intercept, an offset, a smooth or a random term. Return whether the node was one."""
    if _number(node) == 0:
        collected.has_intercept = False
    elif _function(node) == "offset" and len(node.args) == 1:
        if collected.offset is not None:
            raise UnsupportedError("A formula can have only one offset term.")
        collected.offset = _column(node.args[0], collected)
    elif _function(node) == "s":
        collected.smooths.append(_smooth(node.args, collected))
    elif _operator(node) == "|":
        if collected.random is not None:
            raise UnsupportedError("A formula can have only one group term.")
        collected.random = _random(node, collected)
    else:
        return _number(node) == 1
    return True


def _smooth(arguments: list[Any], collected: _Collected) -> SmoothTerm:
    columns = tuple(_column(argument, collected) for argument in arguments if not isinstance(argument, expr.Assign))
    fields: dict[str, Any] = {"basis": SmoothBasis.default_for(columns)}
    for option in (argument for argument in arguments if isinstance(argument, expr.Assign)):
        name = option.name.name.lexeme
        value = getattr(option.value, "value", None)
        if name not in _SMOOTH_FIELDS or value is None or (name == "bs" and value not in _BASES):
            raise ParameterError(f's() takes the constants {listing(_SMOOTH_FIELDS)}; bs is "cr", "tp", "is" or "ms".')
        fields[_SMOOTH_FIELDS[name]] = _BASES[value] if name == "bs" else value
        collected.smooth_fields.append(_SMOOTH_FIELDS[name])
    return SmoothTerm(columns, **fields)


def _random(node: Any, collected: _Collected) -> RandomTerm:
    inner = _Collected(categorical=collected.categorical)
    products = _expand(node.left, inner, is_top=True)
    if inner.smooths or inner.random or inner.offset is not None or any(len(product) > 1 for product in products):
        raise UnsupportedError("Random effects must be single columns.")
    return RandomTerm(_column(node.right, collected), tuple(name for (name,) in products), inner.has_intercept)


def _crossed(left: list[Product], right: list[Product]) -> list[Product]:
    if len(left) * len(right) > _MOST_TERMS:
        raise LimitError(f"The formula has more than {_MOST_TERMS:,} terms.")
    return [tuple(dict.fromkeys(a + b)) for a in left for b in right]


def _distinct(terms: list[Product]) -> list[Product]:
    """a:b and b:a are one term, which keeps its first spelling."""
    first: dict[frozenset[str], Product] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
    return list(first.values())
