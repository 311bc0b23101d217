"""R's model formulas, for the terms that a model file can hold. The text is parsed, and never evaluated."""

import re
from dataclasses import dataclass, field
from typing import Any

from formulae import expr
from formulae.parser import ParseError, Parser
from formulae.scanner import ScanError, Scanner

from linkfit.parameters import Params
from linkfit_scorer.errors import LimitError, ParameterError, UnsupportedError
from linkfit_scorer.names import listing, quote

Term = tuple[str, ...]

_MOST_TERMS = 5000
_BASES = {"cr": 0, "tp": 1, "is": 2, "ms": 3, 0: 0, 1: 1, 2: 2, 3: 3}
_SMOOTH_OPTIONS = {
    "k": "num_knots",
    "bs": "bs",
    "order": "spline_orders",
    "scale": "scale",
    "rising": "splines_non_negative",
}


@dataclass
class Formula:
    y: str = ""
    terms: list[Term] = field(default_factory=list)
    categorical: list[str] = field(default_factory=list)
    params: dict[str, Any] = field(default_factory=dict)
    smooths: list[dict[str, Any]] = field(default_factory=list)

    def applied_to(self, params: Params) -> Params:
        changes = dict(self.params)
        for name in dict.fromkeys(name for smooth in self.smooths for name in smooth):
            default = {"spline_orders": 3, "splines_non_negative": True}.get(name)
            changes[name] = [
                smooth.get(name, int(len(smooth["gam_columns"]) > 1) if name == "bs" else default)
                for smooth in self.smooths
            ]
        for name, what in {
            "gam_columns": "s() needs a GAM",
            "group_column": "(x | group) needs an HGLM",
            "intercept": "ANOVA needs an intercept",
        }.items():
            if name in changes and name not in type(params).model_fields:
                raise ParameterError(f"The formula does not suit this algorithm: {what}.")
        if twice := [
            name for name in changes if name in params.model_fields_set and getattr(params, name) != changes[name]
        ]:
            raise ParameterError(f"Both the formula and the parameters set {listing(twice)}. Keep one.")
        return params.changed(**changes)


def parse(text: str) -> Formula:
    if text.count("`") % 2:
        raise ParameterError("The formula has a backquote that is never closed.")
    try:
        parser = Parser(
            Scanner(re.sub(r"(`[^`]*`)|\^", lambda match: match[1] or "**", text)).scan(add_intercept=False)
        )
        tree = parser.parse()
        if not (parser.at_end() and _operator(tree) == "~"):
            raise ParseError('it must look like "y ~ a + b"')
        formula = Formula()
        formula.y = _column(tree.left, formula)
        formula.terms = sorted(_expand(tree.right, formula, is_top=True), key=len)
    except (ScanError, ParseError, IndexError, RecursionError) as error:
        raise ParameterError(f"Cannot read the formula {quote(text)}: {error}. Put odd names in backquotes.") from None
    return formula


def _operator(node: Any) -> str | None:
    return node.operator.lexeme if isinstance(node, expr.Binary | expr.Unary) else None


def _function(node: Any) -> str | None:
    return node.callee.name.lexeme if isinstance(node, expr.Call) and isinstance(node.callee, expr.Variable) else None


def _column(node: Any, formula: Formula) -> str:
    if isinstance(node, expr.Variable) and node.level is None:
        return str(node.name.lexeme)
    if isinstance(node, expr.QuotedName):
        return str(node.expression.lexeme[1:-1])
    if _function(node) in ("C", "factor", "as.factor") and len(node.args) == 1:
        formula.categorical.append(name := _column(node.args[0], formula))
        return name
    what = (
        f"{_function(node)}() there"
        if _function(node)
        else f"the operator {_operator(node)}"
        if _operator(node)
        else "that term"
    )
    raise UnsupportedError(
        f"A formula cannot hold {what}. It takes columns, C(), s(), offset() and (x | group); "
        "compute anything else as a column."
    )


def _expand(node: Any, formula: Formula, is_top: bool) -> list[Term]:
    """The parametric terms. Smooths, offsets and random effects, which may stand only at the top, go to `formula`."""
    operator = _operator(node)
    if isinstance(node, expr.Grouping):
        return _expand(node.expression, formula, is_top)
    if is_top and operator == "-" and _number(node.right) == 1:
        formula.params["intercept"] = False
        return _expand(node.left, formula, is_top) if isinstance(node, expr.Binary) else []
    if is_top and _take_special(node, formula):
        return []
    if not isinstance(node, expr.Binary) or operator not in ("+", "-", ":", "*", "/", "**"):
        return [(_column(node, formula),)]
    left = _expand(node.left, formula, is_top and operator in "+-")
    if operator == "**":
        if (power := _number(node.right)) not in range(1, 20):
            raise ParameterError("A power in a formula must be a whole number from 1 to 19.")
        terms = left
        for _ in range(int(power or 1) - 1):
            terms = _distinct(terms + _crossed(terms, left))
        return terms
    right = _expand(node.right, formula, is_top and operator == "+")
    match operator:
        case "-":
            return [term for term in left if set(term) not in map(set, right)]
        case "/":
            return _distinct(left + _crossed([tuple(name for term in left for name in term)], right))
    return _distinct((left + right if operator != ":" else []) + (_crossed(left, right) if operator != "+" else []))


def _take_special(node: Any, formula: Formula) -> bool:
    if _number(node) == 0:
        formula.params["intercept"] = False
    elif _function(node) == "offset" and len(node.args) == 1:
        _set_once(formula, "offset_column", _column(node.args[0], formula))
    elif _function(node) == "s":
        formula.smooths.append(_smooth(node.args, formula))
    elif _operator(node) == "|":
        inner = Formula(categorical=formula.categorical)
        terms = _expand(node.left, inner, is_top=True)
        if inner.smooths or inner.params.keys() - {"intercept"} or any(len(term) > 1 for term in terms):
            raise UnsupportedError("Random effects must be single columns.")
        _set_once(formula, "group_column", _column(node.right, formula))
        formula.params |= {
            "random_columns": [name for (name,) in terms],
            "random_intercept": "intercept" not in inner.params,
        }
    else:
        return _number(node) == 1
    return True


def _smooth(arguments: list[Any], formula: Formula) -> dict[str, Any]:
    smooth: dict[str, Any] = {
        "gam_columns": [_column(one, formula) for one in arguments if not isinstance(one, expr.Assign)]
    }
    for option in (one for one in arguments if isinstance(one, expr.Assign)):
        name, value = option.name.name.lexeme, getattr(option.value, "value", None)
        if name not in _SMOOTH_OPTIONS or value is None or (name == "bs" and value not in _BASES):
            raise ParameterError(f's() takes the constants {listing(_SMOOTH_OPTIONS)}; bs is "cr", "tp", "is" or "ms".')
        smooth[_SMOOTH_OPTIONS[name]] = _BASES[value] if name == "bs" else value
    return smooth


def _set_once(formula: Formula, parameter: str, value: str) -> None:
    if parameter in formula.params:
        raise UnsupportedError(f"A formula can have only one {parameter.removesuffix('_column')} term.")
    formula.params[parameter] = value


def _number(node: Any) -> float | None:
    return node.value if isinstance(node, expr.Literal) and type(node.value) in (int, float) else None


def _crossed(left: list[Term], right: list[Term]) -> list[Term]:
    if len(left) * len(right) > _MOST_TERMS:
        raise LimitError(f"The formula has more than {_MOST_TERMS:,} terms.")
    return [tuple(dict.fromkeys(a + b)) for a in left for b in right]


def _distinct(terms: list[Term]) -> list[Term]:
    first: dict[frozenset[str], Term] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
    return list(first.values())
