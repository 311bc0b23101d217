"""From the text of a formula or an expression to its tree, with R's precedence. The text is never evaluated."""

import re
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

from lark import Lark, Token, Tree, UnexpectedInput
from lark.lark import PostLex

from linkfit.derived.syntax import MOST_NESTING, Argument, Call, Chain, Constant, Expression, Name, Parenthesized, Unary
from linkfit_scorer.errors import LimitError, ParameterError
from linkfit_scorer.names import quote

# The rules go from the loosest operator to the tightest. A square bracket is Python's list, for patsy's users.
_GRAMMAR = r"""
formula: disjunction "~" disjunction
expression: disjunction

?disjunction: conjunction (OR conjunction)*
?conjunction: negation (AND negation)*
?negation: NOT negation -> unary
    | comparison
?comparison: sum (COMPARE sum)?
?sum: product (SIGN product)*
?product: special (TIMES special)*
?special: range (SPECIAL range)*
?range: signed (COLON signed)*
?signed: SIGN signed -> unary
    | power
?power: atom (POWER signed)?
?atom: NAME -> name
    | BACKQUOTED -> name
    | NUMBER -> number
    | TEXT -> text
    | _OPEN disjunction _CLOSE -> parenthesized
    | NAME _OPEN (argument ("," argument)*)? _CLOSE -> call
    | _OPEN_LIST (argument ("," argument)*)? _CLOSE_LIST -> list
argument: ((NAME | BACKQUOTED | TEXT) "=")? disjunction

OR: /\|\|?/
AND: /&&?/
NOT: /!(?!=)/
COMPARE.2: /[<>]=?|[=!]=/
SIGN: /[-+]/
TIMES: /\*(?!\*)|\//
SPECIAL: /%(in|\/)?%/
COLON: ":"
POWER: /\^|\*\*/
NUMBER.2: /([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?L?/
NAME: /([^\W0-9]|\.)[\w.]*/
BACKQUOTED: /`[^`]+`/
TEXT: /"(\\.|[^"\\])*"|'(\\.|[^'\\])*'/
_OPEN: "("
_CLOSE: ")"
_OPEN_LIST: "["
_CLOSE_LIST: "]"
%ignore /\s+/
"""
_NESTING = {"_OPEN": 1, "_OPEN_LIST": 1, "_CLOSE": -1, "_CLOSE_LIST": -1}
_MOST_CHARACTERS = 2_000_000
_ESCAPED = re.compile(r"""\\([\\"'])""")
_LINE_BREAK = re.compile(r"\s*\n\s*")
_SHOWN_CHARACTERS = 20  # of the text from a fault on
_ADVICE = {
    "formula": 'It must look like "y ~ a + log(b)", with odd names in backquotes.',
    "expression": "Put odd names in backquotes.",
}
_ADVICE_BY_CHARACTER = {
    ":": "Leave out a package's name, such as splines::.",
    "~": 'A formula has one ~, after its response. For "not", write !.',
    "/": "For a whole division, write %/%.",
    "%": "For a remainder, write %%.",
    "!": "Put a negation in brackets, as in x * (!flag).",
}


class Sides(NamedTuple):
    left: Expression
    right: Expression


class _NestingLimit(PostLex):
    """Stops at the bracket that is one too deep, so that the rest of the text is not even read."""

    def process(self, stream: Iterator[Token]) -> Iterator[Token]:
        depth = 0
        for token in stream:
            depth += _NESTING.get(token.type, 0)
            if depth > MOST_NESTING:
                raise too_deep()
            yield token


def too_deep() -> LimitError:
    return LimitError(f"An expression is nested over the limit of {MOST_NESTING} levels. Write it more flatly.")


@cache
def _parser() -> Lark:
    starts = ["formula", "expression"]
    return Lark(_GRAMMAR, parser="lalr", lexer="basic", start=starts, postlex=_NestingLimit(), propagate_positions=True)


def parse_formula(text: str) -> Sides:
    return Sides(*_parsed(text, "formula"))


def parse_expression(text: str) -> Expression:
    (expression,) = _parsed(text, "expression")
    return expression


def _parsed(text: str, start: str) -> list[Expression]:
    if not isinstance(text, str):
        raise ParameterError(f"The {start} must be text. {_ADVICE[start]}")
    if len(text) > _MOST_CHARACTERS:
        raise LimitError(f"The {start} is over the limit of {_MOST_CHARACTERS:,} characters.")
    try:
        tree = _parser().parse(text, start=start)
    except UnexpectedInput as error:
        raise ParameterError(f"Cannot read the {start} {quote(text)}: {_fault(error, text, start)}") from None
    return [_node(side, text, depth=0) for side in tree.children]


def _fault(error: Any, text: str, start: str) -> str:
    if getattr(getattr(error, "token", None), "type", None) == "$END":
        return f"it ends too early. {_ADVICE[start]}"
    position = error.pos_in_stream
    character = text[position]
    if character in "`\"'" and character not in text[position + 1 :]:
        return f"the {'backquote' if character == '`' else 'quote'} at position {position + 1} is never closed."
    advice = _ADVICE_BY_CHARACTER.get(character, _ADVICE[start])
    return f"{quote(text[position : position + _SHOWN_CHARACTERS])} is unexpected at position {position + 1}. {advice}"


def _node(tree: Any, source: str, depth: int) -> Expression:
    if depth > MOST_NESTING:
        raise too_deep()
    text = _LINE_BREAK.sub(" ", source[tree.meta.start_pos : tree.meta.end_pos])
    typed: dict[str, Any] = {"text": text, "position": tree.meta.start_pos + 1}
    tokens = [str(child) for child in tree.children if isinstance(child, Token)]
    subtrees = [child for child in tree.children if isinstance(child, Tree)]
    match tree.data:
        case "name":
            return Name(_unquoted(tokens[0]), **typed)
        case "number":
            return Constant(float(tokens[0].removesuffix("L")), **typed)
        case "text":
            return Constant(_unquoted(tokens[0]), **typed)
        case "call" | "list":
            function = re.sub(r"^numpy\.", "np.", tokens[0]) if tokens else "c"
            arguments = tuple(_argument(subtree, source, depth + 1) for subtree in subtrees)
            return _quoted_name(function, arguments, typed) or Call(function, arguments, **typed)
    operands = tuple(_node(subtree, source, depth + 1) for subtree in subtrees)
    if tree.data == "parenthesized":
        return Parenthesized(operands[0], **typed)
    if tree.data == "unary":
        return Unary(tokens[0], operands[0], **typed)
    return Chain(tuple(token.replace("**", "^") for token in tokens), operands, **typed)


def _argument(tree: Any, source: str, depth: int) -> Argument:
    *name, value = tree.children
    return Argument(_unquoted(str(name[0])) if name else None, _node(value, source, depth))


def _quoted_name(function: str, arguments: tuple[Argument, ...], typed: dict[str, Any]) -> Name | None:
    """patsy writes an odd name as Q("name")."""
    match function, arguments:
        case "Q", [Argument(None, Constant(value=str(name)))]:
            return Name(name, **typed)
    return None


def _unquoted(token: str) -> str:
    if token[0] == "`":
        return token[1:-1]
    return _ESCAPED.sub(r"\1", token[1:-1]) if token[0] in "\"'" else token
