"""The SQL exporter: one SELECT over a table or view called `input_rows`."""

import math
import re
from collections import Counter
from dataclasses import dataclass

from linkfit_exporters import spellings, sql_check, sql_text
from linkfit_exporters.sql_text import identifier, literal, text
from linkfit_exporters.symbols import Number, Program, Symbol, trace
from linkfit_scorer.errors import UnsupportedError
from linkfit_scorer.model.cells import MISSING_SPELLINGS, PRINTED_MISSING
from linkfit_scorer.model.columns import Array, Categorical, Numeric
from linkfit_scorer.model.links import Value
from linkfit_scorer.model.model import Model, output_names
from linkfit_scorer.names import distinct, listing

TABLE = "input_rows"
_DEEPEST = 12  # parsers limit nesting, so longer chains are cut into steps
_LONGEST_SUM = 200
_TERMS_PER_LEVEL = 40  # SQLite nests a sum one level per term, up to 1,000, so a long sum counts as deep
# SQLite allows 2,000 columns in a step. A model with more inputs than this repeats their reading instead of naming it.
_MOST_NAMED_INPUTS = 250
_READING_DEPTH = 8  # of the SQL that reads a cell
_TEMPLATES = {
    "add": "({0} + {1})", "subtract": "({0} - {1})", "multiply": "({0} * {1})", "divide": "({0} / {1})",
    "negative": "(- {0})", "exp": "EXP({0})", "log": "LN({0})", "sqrt": "SQRT({0})", "abs": "ABS({0})",
    "less": "({0} < {1})", "less_equal": "({0} <= {1})", "or": "({0} OR {1})",
    "where": "CASE WHEN {0} THEN {1} ELSE {2} END",
    # LEAST and GREATEST are not in every dialect.
    "minimum": "CASE WHEN {0} < {1} THEN {0} ELSE {1} END", "maximum": "CASE WHEN {0} > {1} THEN {0} ELSE {1} END",
}  # fmt: skip
_CHAINS = {"add": " + ", "or": " OR "}
# These stand for the operands in the SQL of an expression. They hold NUL, which no name or level does.
_FIRST, _SECOND, _THIRD = (f"\0{position}\0" for position in range(3))


@dataclass(frozen=True, eq=False)
class _Node:
    template: str  # with {0}, {1}... for the operands
    operands: tuple["_Node", ...] = ()
    operation: str = ""
    is_simple: bool = False  # cheaper to repeat than to name
    depth: int = 1  # of the template's own nesting


def _verbatim(sql: str) -> str:
    return sql.replace("{", "{{").replace("}", "}}")


class _Query(Program):
    def __init__(self, is_wide: bool) -> None:
        self.nodes: list[_Node] = []  # operands always come before their users
        self.is_wide = is_wide
        self.padding = self.add(_Node(text(spellings.PADDING)))

    def apply(self, operation: str, *operands: Value) -> Symbol:
        nodes = [(one if isinstance(one, Symbol) else self.constant(one)).handle for one in operands]
        if operation in _CHAINS and nodes[0].operation == operation and len(nodes[0].operands) < _LONGEST_SUM:
            nodes = [*nodes[0].operands, nodes[1]]  # SQL adds from the left, as the scorer does
            template = "(" + _CHAINS[operation].join(f"{{{i}}}" for i in range(len(nodes))) + ")"
            return self.add(_Node(template, tuple(nodes), operation, depth=1 + len(nodes) // _TERMS_PER_LEVEL))
        return self.add(_Node(_TEMPLATES[operation], tuple(nodes), operation))

    def number(self, column: Numeric) -> Number:
        missing_words = ", ".join(map(text, sorted({*MISSING_SPELLINGS, *PRINTED_MISSING, *column.markers})))
        read_input = self._date_input if column.is_date else self._number_input
        value, is_missing = read_input(column, missing_words)
        is_unreadable = self.expression(f"({_FIRST} IS NULL AND NOT {_SECOND})", value, is_missing, depth=1)
        if numbers := ", ".join(literal(marker) for marker in column.marker_numbers if math.isfinite(marker)):
            is_marker = self.expression(f"COALESCE({_FIRST} IN ({numbers}), FALSE)", value, depth=2)
            is_missing = is_missing | is_marker
        return Number(value, is_missing, is_unreadable)

    def _date_input(self, column: Numeric, missing_words: str) -> tuple[Symbol, Symbol]:
        """A column's days since 1970, and whether its cell spells a missing value."""
        name = identifier(column.name)
        cell = self.trimmed(name)
        days = self.expression(sql_text.days(_FIRST, name, _SECOND), self.moment(cell), cell)
        is_missing = self.expression(f"({_FIRST} IN ({missing_words}))", cell, depth=1)
        return days, is_missing

    def _number_input(self, column: Numeric, missing_words: str) -> tuple[Symbol, Symbol]:
        """A column's number, and whether its cell spells a missing value."""
        name = identifier(column.name)
        is_typed = self.expression(sql_text.is_typed_number(name), depth=4)
        cell = self.expression(sql_text.trimmed(name, _FIRST), self.padding, depth=2)
        if not self.is_wide:  # a named value is computed in every row, needed or not
            cell = self.expression(f"CASE WHEN {_FIRST} THEN NULL ELSE {_SECOND} END", is_typed, cell, depth=1)
        value = self.expression(sql_text.amount(name, _FIRST, _SECOND), is_typed, cell)
        if column.decimal_comma:
            is_in_doubt = self.expression(sql_text.could_be_thousands(name, _FIRST, _SECOND), is_typed, cell)
            value = self.expression(f"CASE WHEN NOT {_FIRST} THEN {_SECOND} END", is_in_doubt, value, depth=1)
        spells_missing = f"CASE WHEN {_FIRST} THEN FALSE ELSE {_SECOND} IN ({missing_words}) END"
        return value, self.expression(spells_missing, is_typed, cell, depth=2)

    def code(self, column: Categorical) -> Symbol:
        name = identifier(column.name)
        cell = self.trimmed(name)
        lookups = []
        # A number is matched by its value first, since SQLite prints two near ones alike.
        if by_number := spellings.codes_by_number(column):
            exact_column = name if spellings.needs_every_digit(column) else None
            value = self.expression(sql_text.decimal_level(_FIRST, exact_column), cell)
            lookups.append(self.look_up(value, {literal(key): str(code) for key, code in by_number.items()}))
        by_text = spellings.plain_spellings(column) | spellings.long_numbers(column)
        lookups.append(self.expression(sql_text.lookup_by_text(_FIRST, by_text), cell, depth=3))
        if by_moment := spellings.codes_by_moment(column):
            results = {literal(key): str(code) for key, code in by_moment.items()}
            lookups.append(self.look_up(self.moment(cell), results))
        operands = ", ".join(f"{{{position}}}" for position in range(len(lookups)))
        return self.add(_Node(f"COALESCE({operands}, {column.fallback})", tuple(one.handle for one in lookups)))

    def trimmed(self, name: str) -> Symbol:
        write = sql_text.trimmed if self.is_wide else sql_text.trimmed_if_padded
        return self.expression(write(name, _FIRST), self.padding, depth=4)

    def moment(self, cell: Symbol) -> Symbol:
        clock = self.expression(sql_text.clock_of(_FIRST), cell, depth=3)
        zone = self.expression(sql_text.zone_of(_FIRST), cell, depth=3)
        return self.expression(sql_text.microseconds(_FIRST, _SECOND, _THIRD), cell, clock, zone)

    def look_up(self, key: Symbol, results: dict[str, str]) -> Symbol:
        # The key is mentioned twice so that it gets a name, and is not computed again for each WHEN.
        lookup = _verbatim(sql_text.lookup_by_number("\0", results)).replace("\0", "{0}")
        return self.add(_Node(f"CASE WHEN {{0}} IS NOT NULL THEN {lookup} END", (key.handle,), depth=3))

    def expression(self, sql: str, *operands: Symbol, depth: int = _READING_DEPTH) -> Symbol:
        """A step in reading a cell. In `sql`, _FIRST, _SECOND and _THIRD stand for the operands."""
        template = re.sub("\0([0-9])\0", r"{\1}", _verbatim(sql))
        handles = tuple(operand.handle for operand in operands)
        return self.add(
            _Node(template, handles, is_simple=self.is_wide, depth=min(depth, 2) if self.is_wide else depth)
        )

    def constant(self, value: float) -> Symbol:
        return self.add(_Node(literal(value), is_simple=True))

    def take(self, table: Array, index: Symbol) -> Symbol:
        values = {str(position): literal(value) for position, value in enumerate(table.tolist()) if value}
        if not values:
            return self.constant(0.0)
        return self.add(_Node("COALESCE({0}, 0e0)", (self.look_up(index, values).handle,)))

    def count_up_to(self, breaks: Array, x: Symbol) -> Symbol:
        cases = " ".join(f"WHEN {{0}} < {literal(edge)} THEN {i}" for i, edge in enumerate(breaks.tolist()))
        return self.add(_Node(f"CASE {cases} ELSE {len(breaks)} END", (x.handle,)))

    def add(self, node: _Node) -> Symbol:
        self.nodes.append(node)
        return Symbol(self, node)

    def steps(self, outputs: list[_Node], prefix: str) -> tuple[list[list[str]], list[str]]:
        """The named values of each step of the query, and the outputs in terms of them.

        SQL has no variables, so a value that is used twice becomes a column of an earlier step.
        """
        uses = Counter(outputs)
        for node in reversed(self.nodes):
            if uses[node]:
                for position, operand in enumerate(node.operands):
                    uses[operand] += node.template.count(f"{{{position}}}")
        steps: list[list[str]] = []
        sql: dict[_Node, str] = {}
        ready, depth = Counter[_Node](), Counter[_Node]()  # the first step that can use a node; its nesting
        for node in filter(uses.get, self.nodes):
            sql[node] = node.template.format(*(sql[operand] for operand in node.operands))
            ready[node] = max((ready[operand] for operand in node.operands), default=0)
            depth[node] = node.depth + max((depth[operand] for operand in node.operands), default=0)
            if not node.is_simple and (uses[node] > 1 or depth[node] >= _DEEPEST):
                if ready[node] == len(steps):
                    steps.append([])
                name = f"{prefix}{ready[node] + 1}_{len(steps[ready[node]]) + 1}"
                steps[ready[node]].append(f"{sql[node]} AS {name}")
                sql[node], ready[node], depth[node] = name, ready[node] + 1, 0
        return steps, [sql[node] for node in outputs]


def render(model: Model, offset: bool = True) -> bytes:
    query = _write(model, offset)
    sql_check.verify(query, TABLE, model, offset)
    return query.encode()


def _write(model: Model, offset: bool) -> str:
    names, classes = [column.name for column in model.inputs(offset)], model.response.classes
    levels = [level for column in model.columns if isinstance(column, Categorical) for level in column.levels]
    markers = [marker for column in model.inputs(offset) for marker in column.markers]
    if unwritable := [one for one in (*names, *levels, *markers, *classes) if "\0" in one]:
        raise UnsupportedError(f"SQL cannot hold the NUL character in {listing(unwritable)}.")
    if len({name.lower() for name in names}) < len(names):
        raise UnsupportedError("Two columns of this model differ only in case, which many SQL engines ignore.")
    query = _Query(is_wide=len(names) > _MOST_NAMED_INPUTS)
    prediction, skipped = trace(model, query, offset)
    outputs = [prediction.value, *prediction.probabilities]
    if classes:
        cases = " ".join(f"WHEN {index} THEN {_verbatim(text(name))}" for index, name in enumerate(classes))
        outputs[0] = query.add(_Node(f"CASE {{0}} {cases} END", (outputs[0].handle,)))
    if skipped is not None:
        outputs = [query.add(_Node("CASE WHEN NOT {0} THEN {1} END", (skipped.handle, one.handle))) for one in outputs]
    steps, results = query.steps([output.handle for output in outputs], prefix="linkfit_")

    lines = [
        f"-- Scores the rows of {TABLE}. Exported by linkfit.",
        "-- To carry a key through, add it to the last SELECT. NULL is a missing value.",
    ]
    source = TABLE
    for number, values in enumerate(steps, 1):
        opening, closing = "WITH " if number == 1 else "", "," if number < len(steps) else ""
        lines += [f"{opening}step_{number} AS MATERIALIZED (", "  SELECT *,", ",\n".join(f"    {v}" for v in values)]
        lines += [f"  FROM {source}", f"){closing}"]
        source = f"step_{number}"
    # Taking the inputs' names into account keeps an alias from shadowing a column that a later output reads.
    aliases = distinct(output_names(classes), taken=names)
    selected = [f"  {result} AS {identifier(alias)}" for result, alias in zip(results, aliases, strict=True)]
    return "\n".join([*lines, "SELECT", ",\n".join(selected), f"FROM {source}", ""])
