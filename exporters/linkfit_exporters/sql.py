"""The SQL exporter: one SELECT over a table or view called `input_rows`."""

import math
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

from linkfit_exporters import spellings, sql_check, sql_text
from linkfit_exporters.graphs import Part, Predicted, prediction_graph
from linkfit_exporters.sql_text import identifier, literal, text
from linkfit_scorer.errors import UnsupportedError
from linkfit_scorer.expressions.graph import Graph, Node
from linkfit_scorer.expressions.operations import Operation
from linkfit_scorer.expressions.targets import Target, rewritten_for
from linkfit_scorer.model.cells import MISSING_SPELLINGS, PRINTED_MISSING
from linkfit_scorer.model.columns import Array, Categorical, Numeric
from linkfit_scorer.model.model import Model, output_names
from linkfit_scorer.model.reasons import reason_names
from linkfit_scorer.names import distinct, listing

TABLE = "input_rows"
_DEEPEST = 12  # parsers limit nesting, so longer chains are cut into steps
_LONGEST_SUM = 200
_TERMS_PER_LEVEL = 40  # SQLite nests a sum one level per term, up to 1,000, so a long sum counts as deep
# SQLite allows 2,000 columns in a step. A model with more inputs than this repeats their reading instead of naming it.
_MOST_NAMED_INPUTS = 250
_READING_DEPTH = 8  # of the SQL that reads a cell
_TEMPLATES = {
    Operation.ADD: "({0} + {1})",
    Operation.SUBTRACT: "({0} - {1})",
    Operation.MULTIPLY: "({0} * {1})",
    Operation.DIVIDE: "({0} / {1})",
    # LEAST and GREATEST are not in every dialect.
    Operation.MINIMUM: "CASE WHEN {0} < {1} THEN {0} ELSE {1} END",
    Operation.MAXIMUM: "CASE WHEN {0} > {1} THEN {0} ELSE {1} END",
    Operation.POWER: "POWER({0}, {1})",
    Operation.NEGATIVE: "(- {0})",
    Operation.ABS: "ABS({0})",
    Operation.SQRT: "SQRT({0})",
    Operation.EXP: "EXP({0})",
    Operation.LOG: "LN({0})",
    Operation.FLOOR: "FLOOR({0})",
    Operation.SIN: "SIN({0})",
    Operation.COS: "COS({0})",
    Operation.LESS: "({0} < {1})",
    Operation.LESS_EQUAL: "({0} <= {1})",
    Operation.EQUAL: "({0} = {1})",
    Operation.AND: "({0} AND {1})",
    Operation.OR: "({0} OR {1})",
    # SQLite holds NaN as NULL, and as with NaN, "not below the limit" must then be true.
    Operation.NOT: "CASE WHEN {0} THEN FALSE ELSE TRUE END",
    Operation.WHERE: "CASE WHEN {0} THEN {1} ELSE {2} END",
}
_TARGET = Target("SQL", (*_TEMPLATES, Operation.INTERVAL, Operation.LOOK_UP))
_CHAINS = {Operation.ADD: " + ", Operation.OR: " OR "}
# These stand for the operands in the SQL of an expression. They hold NUL, which no name or level does.
_FIRST, _SECOND, _THIRD = (f"\0{position}\0" for position in range(3))


@dataclass(frozen=True, eq=False)
class _Fragment:
    """A piece of SQL that gives one value per row."""

    template: str  # with {0}, {1}... for the operands
    operands: tuple["_Fragment", ...] = ()
    operation: Operation | None = None
    is_simple: bool = False  # cheaper to repeat than to name
    depth: int = 1  # of the template's own nesting


class _NumericCell(NamedTuple):
    value: _Fragment
    is_missing: _Fragment
    is_unreadable: _Fragment  # SQL cannot raise an error, so such a row gets no prediction


def _verbatim(sql: str) -> str:
    return sql.replace("{", "{{").replace("}", "}}")


class SqlWriter:
    def __init__(self, is_wide: bool) -> None:
        self.fragments: list[_Fragment] = []  # operands always come before their users
        self.is_wide = is_wide
        self.padding = self.add(_Fragment(text(spellings.PADDING)))

    def translate(self, graph: Graph, inputs: Mapping[Any, _Fragment]) -> list[_Fragment]:
        return rewritten_for(_TARGET, graph).translate(inputs, self._apply)

    def _apply(self, node: Node, operands: list[_Fragment]) -> _Fragment:
        match node.operation:
            case Operation.CONSTANT:
                return self.constant(node.attribute)
            case Operation.LOOK_UP:
                return self.look_up(node.attribute, *operands)
            case Operation.INTERVAL:
                return self.interval(node.attribute, *operands)
        return self.elementwise(node.operation, *operands)

    def elementwise(self, operation: Operation, *operands: _Fragment) -> _Fragment:
        first = operands[0]
        if operation in _CHAINS and first.operation is operation and len(first.operands) < _LONGEST_SUM:
            chain = (*first.operands, operands[1])  # SQL adds from the left, as the scorer does
            template = "(" + _CHAINS[operation].join(f"{{{i}}}" for i in range(len(chain))) + ")"
            return self.add(_Fragment(template, chain, operation, depth=1 + len(chain) // _TERMS_PER_LEVEL))
        return self.add(_Fragment(_TEMPLATES[operation], operands, operation))

    def number(self, column: Numeric) -> _NumericCell:
        missing_words = ", ".join(map(text, sorted({*MISSING_SPELLINGS, *PRINTED_MISSING, *column.markers})))
        read_input = self._date_input if column.is_date else self._number_input
        value, is_missing = read_input(column, missing_words)
        is_unreadable = self.expression(f"({_FIRST} IS NULL AND NOT {_SECOND})", value, is_missing, depth=1)
        if numbers := ", ".join(literal(marker) for marker in column.marker_numbers if math.isfinite(marker)):
            is_marker = self.expression(f"COALESCE({_FIRST} IN ({numbers}), FALSE)", value, depth=2)
            is_missing = self.elementwise(Operation.OR, is_missing, is_marker)
        return _NumericCell(value, is_missing, is_unreadable)

    def _date_input(self, column: Numeric, missing_words: str) -> tuple[_Fragment, _Fragment]:
        """A column's days since 1970, and whether its cell spells a missing value."""
        name = identifier(column.name)
        cell = self.trimmed(name)
        days = self.expression(sql_text.days(_FIRST, name, _SECOND), self.moment(cell), cell)
        is_missing = self.expression(f"({_FIRST} IN ({missing_words}))", cell, depth=1)
        return days, is_missing

    def _number_input(self, column: Numeric, missing_words: str) -> tuple[_Fragment, _Fragment]:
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

    def code(self, column: Categorical) -> _Fragment:
        name = identifier(column.name)
        cell = self.trimmed(name)
        lookups = []
        # A number is matched by its value first, since SQLite prints two near ones alike.
        if by_number := spellings.codes_by_number(column):
            exact_column = name if spellings.needs_every_digit(column) else None
            value = self.expression(sql_text.decimal_level(_FIRST, exact_column), cell)
            lookups.append(self.by_number(value, {literal(key): str(code) for key, code in by_number.items()}))
        by_text = spellings.plain_spellings(column) | spellings.long_numbers(column)
        lookups.append(self.expression(sql_text.lookup_by_text(_FIRST, by_text), cell, depth=3))
        if by_moment := spellings.codes_by_moment(column):
            results = {literal(key): str(code) for key, code in by_moment.items()}
            lookups.append(self.by_number(self.moment(cell), results))
        operands = ", ".join(f"{{{position}}}" for position in range(len(lookups)))
        return self.add(_Fragment(f"COALESCE({operands}, {column.fallback})", tuple(lookups)))

    def trimmed(self, name: str) -> _Fragment:
        write = sql_text.trimmed if self.is_wide else sql_text.trimmed_if_padded
        return self.expression(write(name, _FIRST), self.padding, depth=4)

    def moment(self, cell: _Fragment) -> _Fragment:
        clock = self.expression(sql_text.clock_of(_FIRST), cell, depth=3)
        zone = self.expression(sql_text.zone_of(_FIRST), cell, depth=3)
        return self.expression(sql_text.microseconds(_FIRST, _SECOND, _THIRD), cell, clock, zone)

    def by_number(self, key: _Fragment, results: dict[str, str]) -> _Fragment:
        # The key is mentioned twice so that it gets a name, and is not computed again for each WHEN.
        lookup = _verbatim(sql_text.lookup_by_number("\0", results)).replace("\0", "{0}")
        return self.add(_Fragment(f"CASE WHEN {{0}} IS NOT NULL THEN {lookup} END", (key,), depth=3))

    def expression(self, sql: str, *operands: _Fragment, depth: int = _READING_DEPTH) -> _Fragment:
        """A step in reading a cell. In `sql`, _FIRST, _SECOND and _THIRD stand for the operands."""
        template = re.sub("\0([0-9])\0", r"{\1}", _verbatim(sql))
        return self.add(
            _Fragment(template, operands, is_simple=self.is_wide, depth=min(depth, 2) if self.is_wide else depth)
        )

    def label(self, index: _Fragment, texts: tuple[str, ...]) -> _Fragment:
        cases = " ".join(f"WHEN {position} THEN {_verbatim(text(name))}" for position, name in enumerate(texts))
        return self.add(_Fragment(f"CASE {{0}} {cases} END", (index,)))

    def constant(self, value: float) -> _Fragment:
        return self.add(_Fragment(literal(value), is_simple=True))

    def look_up(self, table: Array, code: _Fragment) -> _Fragment:
        values = {str(position): literal(value) for position, value in enumerate(table.tolist()) if value}
        if not values:
            return self.constant(0.0)
        return self.add(_Fragment("COALESCE({0}, 0e0)", (self.by_number(code, values),)))

    def interval(self, breaks: Array, x: _Fragment) -> _Fragment:
        cases = sql_text.interval("{0}", list(map(literal, breaks.tolist())))
        return self.add(_Fragment(cases, (x,)))

    def add(self, fragment: _Fragment) -> _Fragment:
        self.fragments.append(fragment)
        return fragment

    def steps(self, outputs: list[_Fragment], prefix: str) -> tuple[list[list[str]], list[str]]:
        """The named values of each step of the query, and the outputs in terms of them.

        SQL has no variables, so a value that is used twice becomes a column of an earlier step.
        """
        uses = Counter(outputs)
        for fragment in reversed(self.fragments):
            if uses[fragment]:
                for position, operand in enumerate(fragment.operands):
                    uses[operand] += fragment.template.count(f"{{{position}}}")
        steps: list[list[str]] = []
        sql: dict[_Fragment, str] = {}
        ready = Counter[_Fragment]()  # the first step that can use each
        depth = Counter[_Fragment]()  # of its nesting
        for fragment in filter(uses.get, self.fragments):
            sql[fragment] = fragment.template.format(*(sql[operand] for operand in fragment.operands))
            ready[fragment] = max((ready[operand] for operand in fragment.operands), default=0)
            depth[fragment] = fragment.depth + max((depth[operand] for operand in fragment.operands), default=0)
            if not fragment.is_simple and (uses[fragment] > 1 or depth[fragment] >= _DEEPEST):
                if ready[fragment] == len(steps):
                    steps.append([])
                name = f"{prefix}{ready[fragment] + 1}_{len(steps[ready[fragment]]) + 1}"
                steps[ready[fragment]].append(f"{sql[fragment]} AS {name}")
                sql[fragment] = name
                ready[fragment] += 1
                depth[fragment] = 0
        return steps, [sql[fragment] for fragment in outputs]


def render(model: Model, offset: bool = True, reasons: int = 0) -> bytes:
    query = _write(model, offset, reasons)
    sql_check.verify(query, TABLE, model, offset, reasons)
    return query.encode()


def _outputs(writer: SqlWriter, model: Model, offset: bool, reasons: int) -> list[_Fragment]:
    """Return the mean, or the label and each class's probability. They are NULL in a row that cannot be scored."""
    parts = {}
    reasons_to_skip = []
    for column in model.inputs(offset):
        if isinstance(column, Categorical):
            parts[column.name, Part.CODE] = writer.code(column)
        else:
            cell = writer.number(column)
            parts[column.name, Part.NUMBER] = cell.value
            parts[column.name, Part.IS_MISSING] = cell.is_missing
            reasons_to_skip.append(cell.is_unreadable)
    classes = model.response.classes
    predicted = Predicted.of(model, writer.translate(prediction_graph(model, offset, reasons), parts), reasons)
    outputs = [predicted.value, *predicted.probabilities]
    if predicted.is_skipped is not None:
        reasons_to_skip.append(predicted.is_skipped)
    if classes:
        outputs[0] = writer.label(outputs[0], classes)
    outputs += [writer.label(position, tuple(model.best_contributions)) for position in predicted.reasons]
    if not reasons_to_skip:
        return outputs
    is_skipped = reduce(partial(writer.elementwise, Operation.OR), reasons_to_skip)
    return [writer.add(_Fragment("CASE WHEN NOT {0} THEN {1} END", (is_skipped, output))) for output in outputs]


def _write(model: Model, offset: bool, reasons: int) -> str:
    names = [column.name for column in model.inputs(offset)]
    classes = model.response.classes
    levels = [level for column in model.inputs(offset) if isinstance(column, Categorical) for level in column.levels]
    markers = [marker for column in model.inputs(offset) for marker in column.markers]
    if unwritable := [one for one in (*names, *levels, *markers, *classes) if "\0" in one]:
        raise UnsupportedError(f"SQL cannot hold the NUL character in {listing(unwritable)}.")
    if len({name.lower() for name in names}) < len(names):
        raise UnsupportedError("Two columns of this model differ only in case, which many SQL engines ignore.")
    writer = SqlWriter(is_wide=len(names) > _MOST_NAMED_INPUTS)
    steps, results = writer.steps(_outputs(writer, model, offset, reasons), prefix="linkfit_")

    lines = [
        f"-- Scores the rows of {TABLE}. Exported by linkfit.",
        "-- To carry a key through, add it to the last SELECT. NULL is a missing value.",
    ]
    source = TABLE
    for number, values in enumerate(steps, 1):
        opening = "WITH " if number == 1 else ""
        closing = "," if number < len(steps) else ""
        lines += [f"{opening}step_{number} AS MATERIALIZED (", "  SELECT *,", ",\n".join(f"    {v}" for v in values)]
        lines += [f"  FROM {source}", f"){closing}"]
        source = f"step_{number}"
    # Taking the inputs' names into account keeps an alias from shadowing a column that a later output reads.
    aliases = distinct([*output_names(classes), *reason_names(reasons)], taken=names)
    selected = [f"  {result} AS {identifier(alias)}" for result, alias in zip(results, aliases, strict=True)]
    return "\n".join([*lines, "SELECT", ",\n".join(selected), f"FROM {source}", ""])
