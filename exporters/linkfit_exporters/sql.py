"""The SQL exporter: one SELECT over a table or view called `input_rows`."""

from collections import Counter
from dataclasses import dataclass

from linkfit_exporters.symbols import Program, Symbol, spellings, trace
from linkfit_scorer.errors import UnsupportedError
from linkfit_scorer.model.columns import Array, Categorical, Numeric
from linkfit_scorer.model.links import Value
from linkfit_scorer.model.model import Model, output_names
from linkfit_scorer.names import distinct, listing

TABLE = "input_rows"
_DEEPEST = 12  # parsers limit nesting, so longer chains are cut into steps
_LONGEST_SUM = 200
_TEMPLATES = {
    "add": "({0} + {1})", "subtract": "({0} - {1})", "multiply": "({0} * {1})", "divide": "({0} / {1})",
    "negative": "(- {0})", "exp": "EXP({0})", "log": "LN({0})", "sqrt": "SQRT({0})", "abs": "ABS({0})",
    "less": "({0} < {1})", "less_equal": "({0} <= {1})", "or": "({0} OR {1})",
    "where": "CASE WHEN {0} THEN {1} ELSE {2} END",
    # LEAST and GREATEST are not in every dialect.
    "minimum": "CASE WHEN {0} < {1} THEN {0} ELSE {1} END", "maximum": "CASE WHEN {0} > {1} THEN {0} ELSE {1} END",
}  # fmt: skip
_CHAINS = {"add": " + ", "or": " OR "}


@dataclass(frozen=True, eq=False)
class _Node:
    template: str  # with {0}, {1}... for the operands
    operands: tuple["_Node", ...] = ()
    operation: str = ""
    is_simple: bool = False  # cheaper to repeat than to name


def _text(value: str) -> str:
    return "'" + value.replace("'", "''") + "'"


def _identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _literal(value: float) -> str:
    """With an exponent, so that it reads as a double and not as an integer or a decimal."""
    digits = repr(float(value))
    digits += "" if "e" in digits else "e0"
    return f"({digits})" if digits.startswith("-") else digits


def _verbatim(sql: str) -> str:
    return sql.replace("{", "{{").replace("}", "}}")


class _Query(Program):
    def __init__(self) -> None:
        self.nodes: list[_Node] = []  # operands always come before their users

    def apply(self, operation: str, *operands: Value) -> Symbol:
        nodes = [(one if isinstance(one, Symbol) else self.constant(one)).handle for one in operands]
        if operation in _CHAINS and nodes[0].operation == operation and len(nodes[0].operands) < _LONGEST_SUM:
            nodes = [*nodes[0].operands, nodes[1]]  # SQL adds from the left, as the scorer does
            template = "(" + _CHAINS[operation].join(f"{{{i}}}" for i in range(len(nodes))) + ")"
            return self.add(_Node(template, tuple(nodes), operation))
        return self.add(_Node(_TEMPLATES[operation], tuple(nodes), operation))

    def number(self, column: Numeric) -> tuple[Symbol, Symbol]:
        name = _verbatim(_identifier(column.name))
        value = self.add(_Node(f"CAST({name} AS DOUBLE PRECISION)", is_simple=True))
        return value, self.add(_Node(f"({name} IS NULL)", is_simple=True))

    def code(self, column: Categorical) -> Symbol:
        cases = " ".join(f"WHEN {_text(level)} THEN {code}" for level, code in spellings(column).items())
        value = f"COALESCE(TRIM(CAST({_identifier(column.name)} AS VARCHAR)), '')"
        return self.add(_Node(_verbatim(f"CASE {value} {cases} ELSE {column.fallback} END")))

    def constant(self, value: float) -> Symbol:
        return self.add(_Node(_literal(value), is_simple=True))

    def take(self, table: Array, index: Symbol) -> Symbol:
        cases = " ".join(f"WHEN {i} THEN {_literal(value)}" for i, value in enumerate(table.tolist()) if value)
        # The index is mentioned twice so that it gets a name, and is not computed again for each WHEN.
        template = f"CASE {{0}} {cases} ELSE 0e0 * {{0}} END"
        return self.add(_Node(template, (index.handle,))) if cases else self.constant(0.0)

    def count_up_to(self, breaks: Array, x: Symbol) -> Symbol:
        cases = " ".join(f"WHEN {{0}} < {_literal(edge)} THEN {i}" for i, edge in enumerate(breaks.tolist()))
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
            depth[node] = 1 + max((depth[operand] for operand in node.operands), default=0)
            if not node.is_simple and (uses[node] > 1 or depth[node] >= _DEEPEST):
                if ready[node] == len(steps):
                    steps.append([])
                name = f"{prefix}{ready[node] + 1}_{len(steps[ready[node]]) + 1}"
                steps[ready[node]].append(f"{sql[node]} AS {name}")
                sql[node], ready[node], depth[node] = name, ready[node] + 1, 0
        return steps, [sql[node] for node in outputs]


def render(model: Model, offset: bool = True) -> bytes:
    names, classes = [column.name for column in model.inputs(offset)], model.response.classes
    levels = [level for column in model.columns if isinstance(column, Categorical) for level in column.levels]
    if unwritable := [text for text in (*names, *levels, *classes) if "\0" in text]:
        raise UnsupportedError(f"SQL cannot hold the NUL character in {listing(unwritable)}.")
    if len({name.lower() for name in names}) < len(names):
        raise UnsupportedError("Two columns of this model differ only in case, which many SQL engines ignore.")
    query = _Query()
    prediction, skipped = trace(model, query, offset)
    outputs = [prediction.value, *prediction.probabilities]
    if classes:
        cases = " ".join(f"WHEN {index} THEN {_verbatim(_text(name))}" for index, name in enumerate(classes))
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
    selected = [f"  {result} AS {_identifier(alias)}" for result, alias in zip(results, aliases, strict=True)]
    return "\n".join([*lines, "SELECT", ",\n".join(selected), f"FROM {source}", ""]).encode()
