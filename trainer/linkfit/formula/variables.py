"""What the names in expressions stand for, and what the derived columns are called."""

import difflib
import graphlib
import math
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

from linkfit.data.source import Source
from linkfit.derived.compiler import locating_misuse
from linkfit.derived.functions.catalog import FUNCTIONS, bound_arguments
from linkfit.derived.syntax import MOST_NESTING, Call, Constant, Expression, Name, children, names_in, walk, with_names
from linkfit.terms.kinds import SMOOTH_FUNCTIONS
from linkfit_scorer.errors import DataError, LimitError, ParameterError, UnsupportedError
from linkfit_scorer.names import distinct, listing, quote, spaced_alike

# A column of the same name comes first, as in R.
CONSTANTS: dict[str, float | bool | None] = {
    "TRUE": True, "FALSE": False, "T": True, "F": False, "True": True, "False": False,
    "pi": math.pi, "np.pi": math.pi, "Inf": math.inf, "np.inf": math.inf, "NA": None, "np.nan": None,
}  # fmt: skip
_PLACES = {"cbind": "as the response", **dict.fromkeys(["offset", *SMOOTH_FUNCTIONS], "as a term of its own")}
# Functions that users know from elsewhere, with the nearest here in meaning.
_INSTEAD = {
    "as.numeric": "I", "as.integer": "floor", "as.Date": "I", "np.square": "I", "mean": "scale", "sd": "scale",
    "center": "scale", "standardize": "scale", "quantile": "band", "pd.qcut": "band", "pd.cut": "cut", "cr": "ns",
    "ordered": "factor", "min": "pmin", "max": "pmax", "ln": "log", "t2": "te",
}  # fmt: skip
_OTHER_CONTRASTS = ("Sum", "Poly", "Helmert", "Diff")  # of patsy


def parsed_definitions(derived: Mapping[str, str]) -> dict[str, Expression]:
    if not derived:
        return {}
    from linkfit.formula.grammar import parse_expression

    return {name: parse_expression(text) for name, text in derived.items()}


class Variables:
    """Collects a model's derived columns. In `definitions`, every name is a raw column's own, or one of its keys."""

    def __init__(self, source: Source, derived: Mapping[str, Expression]) -> None:
        self._source = source
        self._raw_names = set(source.names)
        self.given = list(derived)  # the columns of the parameter `derived`
        self._names: dict[Expression, str] = {}
        for name in self.given:
            if name in self._raw_names or not name.strip() or "\0" in name:
                raise ParameterError(f"derived cannot make a column {quote(name)}. Give it a name that the data lacks.")
        self.definitions: dict[str, Expression] = dict(derived)
        self.definitions |= {name: self.resolved(expression) for name, expression in derived.items()}
        self._depths = _depths(self.definitions)

    def find(self, column: str | int) -> str:
        return find_variable(column, self.definitions, self._source)

    def resolved(self, expression: Expression, may_be_cbind: bool = False) -> Expression:
        """Check the calls, and replace each name with that of its column, or with a constant."""
        if isinstance(expression, Name):
            return replace(expression, name=self.find(expression.name))
        for node in walk(expression):
            if isinstance(node, Call):
                _check_call(node, may_be_cbind and node is expression)
        return with_names(expression, self._meaning)

    def name_of(self, expression: Expression) -> str:
        """Return the column of a resolved expression. A new one is named as it was typed."""
        if isinstance(expression, Name):
            return expression.name
        if expression not in self._names:
            _check_depth(_depth(expression, self._depths))
            name = expression.text
            if name in self._raw_names or name in self.definitions:
                (name,) = distinct([name], taken=[*self._raw_names, *self.definitions])
            self._names[expression] = name
            self.definitions[name] = expression
        return self._names[expression]

    def _meaning(self, node: Name) -> Expression:
        is_column = node.name in self._raw_names or node.name in self.definitions
        if node.text in CONSTANTS and not is_column:
            return Constant(CONSTANTS[node.text], text=node.text, position=node.position)
        if node.text == "Treatment" and not is_column:
            return Call(node.text, (), text=node.text, position=node.position)
        if node.text in _OTHER_CONTRASTS and not is_column:
            raise UnsupportedError(
                f"The contrast {quote(node.text)} is not supported. ANOVAGLM has sum-to-zero coding."
            )
        try:
            return replace(node, name=self.find(node.name))
        except DataError as error:
            raise DataError(f"At position {node.position} of an expression: {error}") from None


def find_variable(column: str | int, derived: Collection[str], source: Source) -> str:
    """Return a raw or a derived column's own name. The spaces in an expression do not matter."""
    if isinstance(column, str) and column in derived:
        return column
    try:
        return source.find(column)
    except DataError as error:
        if alike := spaced_alike(str(column), derived):
            return alike
        if derived:
            raise DataError(f"{error} The derived columns are {listing(derived)}.") from None
        if re.search(r"\w\(.*\)|[*/^]", str(column)):
            raise DataError(f"{error} To compute a column, give it a name in `derived`.") from None
        raise


def columns_named(expressions: Iterable[Expression]) -> list[str]:
    """Return the names that are surely columns', before any data is open."""
    names = (name for expression in expressions for name in names_in(expression))
    return [name for name in dict.fromkeys(names) if name not in CONSTANTS and name != "."]


def _check_call(call: Call, may_be_cbind: bool) -> None:
    where = f"{quote(call.function)}, at position {call.position},"
    if call.function in _PLACES and not (may_be_cbind and call.function == "cbind"):
        raise UnsupportedError(f"The function {where} can stand only in a formula, {_PLACES[call.function]}.")
    if call.function == "diag":  # as glmmTMB writes it
        raise UnsupportedError(f"The function {where} is unknown. Uncorrelated effects are written (x || group).")
    if call.function not in FUNCTIONS:
        known = {name.casefold(): name for name in [*FUNCTIONS, *_PLACES]}
        (by_spelling,) = difflib.get_close_matches(call.function.casefold()[:50], known, n=1, cutoff=0)
        nearest = _INSTEAD.get(call.function, known[by_spelling])
        raise UnsupportedError(f"The function {where} is unknown. The nearest known one is {quote(nearest)}.")
    with locating_misuse(call):
        bound_arguments(call)


def _depths(definitions: Mapping[str, Expression]) -> dict[str, int]:
    """Return how deep each definition is nested, counting those that it reads."""
    reads = {name: definitions.keys() & set(names_in(expression)) for name, expression in definitions.items()}
    depths: dict[str, int] = {}
    try:
        for name in graphlib.TopologicalSorter(reads).static_order():
            depths[name] = _depth(definitions[name], depths) + 1
            _check_depth(depths[name] - 1)
    except graphlib.CycleError as error:
        raise ParameterError(f"In derived, {listing(dict.fromkeys(error.args[1]))} depend(s) on itself.") from None
    return depths


def _depth(node: Expression, of_derived: Mapping[str, int]) -> int:
    if isinstance(node, Name):
        return of_derived.get(node.name, 0)
    return max((_depth(child, of_derived) + 1 for child in children(node)), default=0)


def _check_depth(depth: int) -> None:
    if depth > MOST_NESTING:
        raise LimitError(f"With the derived columns that it reads, an expression is over {MOST_NESTING} levels deep.")
