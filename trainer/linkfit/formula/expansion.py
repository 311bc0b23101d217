"""What the right side of a formula lists, by Wilkinson and Rogers' rules. Its variables are still expressions."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from linkfit.derived.syntax import Call, Chain, Constant, Expression, Name, Parenthesized, Unary
from linkfit.progress import warn
from linkfit.terms.kinds import SMOOTH_FUNCTIONS
from linkfit_scorer.errors import LimitError, ParameterError
from linkfit_scorer.names import quote

TermVariables = tuple[Expression, ...]  # the variables of a parametric term

_MOST_CROSSED = 5000  # terms that one operator may make
_ONE = Constant(1.0, text="1")
_POWERS = range(1, 20)
_TERM_OPERATORS = {"+", "-", "*", "/", ":", "^", "%in%"}


class RandomPart(NamedTuple):
    group: TermVariables  # the factors whose combinations are its levels
    slopes: list[TermVariables]
    has_intercept: bool
    is_correlated: bool


@dataclass
class Expansion:
    variable: Callable[[Expression], Expression]  # resolves the names in one
    all_others: Callable[[], list[Expression]]  # what a dot stands for
    products: list[TermVariables] = field(default_factory=list)
    smooths: list[Call] = field(default_factory=list)
    offsets: list[Expression] = field(default_factory=list)
    random: list[RandomPart] = field(default_factory=list)
    has_intercept: bool = True

    def of(self, node: Expression) -> "Expansion":
        for part in filter(is_random_term, added_parts(node)):  # They come first, since a dot leaves out the groups.
            assert isinstance(part, Chain)
            self._collect_random(part)
        self.products = sorted(self._expanded(node, sign=1), key=len)  # As in R, main effects come first.
        return self

    def _expanded(self, node: Expression, sign: int = 0) -> list[TermVariables]:
        """`sign` is 1 or -1 for a part that the outermost sum adds or removes, and 0 within any other operator."""
        match node:
            case Parenthesized():
                return self._expanded(node.inner, sign)
            case Constant(value=0 | 1) if sign:
                self.has_intercept = (node.value == 1) == (sign == 1)
                return []
            case Constant():
                raise _misplaced(node, "is no term. Write arithmetic within I(), as in I(2 * x)")
            case Name(text="."):
                groups = {factor for part in self.random for factor in part.group}
                return [(variable,) for variable in self.all_others() if variable not in groups]
            case Unary(operator="+" | "-"):
                terms = self._expanded(node.operand, sign if node.operator == "+" else -sign)
                return terms if node.operator == "+" else []
            case Call() if node.function in ("offset", *SMOOTH_FUNCTIONS):
                _require_added(node, sign)
                self._collect(node)
                return []
            case Chain(operators=("|" | "||", *_)):
                _require_added(node, sign)
                return []
            case Chain(operators=("+" | "-", *_)):
                return self._sum(node, sign)
            case Chain(operators=("^",)):
                return self._power(node)
            case Chain() if _TERM_OPERATORS.issuperset(node.operators):
                terms = self._expanded(node.operands[0])
                for operator, operand in zip(node.operators, node.operands[1:], strict=True):
                    terms = _combined(operator, terms, self._expanded(operand))
                return terms
        return [(self.variable(node),)]

    def _sum(self, node: Chain, sign: int) -> list[TermVariables]:
        terms: dict[frozenset[Expression], TermVariables] = {}
        for operator, operand in zip(("+", *node.operators), node.operands, strict=True):
            if not sign and operator == "+" and operand == _ONE:  # As in R, x * (1 + z) is x * z.
                continue
            for term in self._expanded(operand, sign if operator == "+" else -sign):
                if operator == "+":
                    terms.setdefault(frozenset(term), term)
                else:
                    terms.pop(frozenset(term), None)
        return list(terms.values())

    def _power(self, node: Chain) -> list[TermVariables]:
        base, power = node.operands
        if not isinstance(power, Constant) or power.value not in _POWERS:
            raise _misplaced(node, f"needs a whole power from 1 to {_POWERS[-1]}. Write arithmetic within I()")
        factors = terms = self._expanded(base)
        if len(factors) == 1 and power.value != 1:
            warn(f"As in R, the term {quote(node.text)} is just {quote(base.text)}. For a power, write I({node.text}).")
        for _ in range(int(power.value) - 1):  # type: ignore[arg-type]
            terms = _distinct(terms + _crossed(terms, factors))
        return terms

    def _collect(self, node: Call) -> None:
        if node.function in SMOOTH_FUNCTIONS:
            self.smooths.append(node)
        elif len(node.arguments) == 1:
            self.offsets.append(self.variable(node.arguments[0].value))
        else:
            raise _misplaced(node, "takes one argument")

    def _collect_random(self, node: Chain) -> None:
        """The group is expanded as terms are, so a/b gives a and a:b. A term that is written twice counts once."""
        if len(node.operators) > 1:
            raise _misplaced(node, "has several bars. Put each group term in brackets, and a condition in I()")
        effects, groups = (Expansion(self.variable, self.all_others).of(side) for side in node.operands)
        if any(side.smooths or side.random or side.offsets for side in (effects, groups)):
            raise _misplaced(node, "cannot hold a smooth, an offset or another group term")
        if not groups.products or not groups.has_intercept:
            raise _misplaced(node, "needs a group after its bar")
        if not (effects.products or effects.has_intercept):
            raise _misplaced(node, "has no random effect")
        for group in groups.products:
            first_spelling = next((part.group for part in self.random if set(part.group) == set(group)), group)
            part = RandomPart(first_spelling, effects.products, effects.has_intercept, node.operators == ("|",))
            if part not in self.random:
                self.random.append(part)


def added_parts(node: Expression) -> list[Expression]:
    """Return what the outermost sum adds or removes."""
    if isinstance(node, Parenthesized):
        return added_parts(node.inner)
    if isinstance(node, Unary) and node.operator in ("+", "-"):
        return added_parts(node.operand)
    if isinstance(node, Chain) and node.operators[0] in ("+", "-"):
        return [part for operand in node.operands for part in added_parts(operand)]
    return [node]


def is_random_term(node: Expression) -> bool:
    return isinstance(node, Chain) and node.operators[0] in ("|", "||")


def _require_added(node: Expression, sign: int) -> None:
    if sign != 1:
        is_smooth = isinstance(node, Call) and node.function in SMOOTH_FUNCTIONS
        way_out = ". For an interaction, write s(x, by = f) or ti(x, z)" if is_smooth else ""
        raise _misplaced(node, f"can only be added to the other terms{way_out}")


def _misplaced(node: Expression, reason: str) -> ParameterError:
    return ParameterError(f"In the formula, {quote(node.text)} at position {node.position} {reason}.")


def _combined(operator: str, left: list[TermVariables], right: list[TermVariables]) -> list[TermVariables]:
    match operator:
        case ":":
            return _distinct(_crossed(left, right))
        case "*":
            return _distinct(left + right + _crossed(left, right))
        case "%in%":
            return _distinct(_crossed(left, [_all_of(right)]))
    return _distinct(left + _crossed([_all_of(left)], right))  # a / b nests b within all of a.


def _all_of(terms: list[TermVariables]) -> TermVariables:
    return tuple(dict.fromkeys(variable for term in terms for variable in term))


def _crossed(left: list[TermVariables], right: list[TermVariables]) -> list[TermVariables]:
    if len(left) * len(right) > _MOST_CROSSED:
        raise LimitError(f"The formula has more than {_MOST_CROSSED:,} terms.")
    return [tuple(dict.fromkeys(a + b)) for a in left for b in right]


def _distinct(terms: Iterable[TermVariables]) -> list[TermVariables]:
    """a:b and b:a are one term, which keeps its first spelling."""
    first: dict[frozenset[Expression], TermVariables] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
    return list(first.values())
