"""An expression graph as spreadsheet formulas, with a cell for each operation."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from linkfit_exporters.graphs import Part
from linkfit_exporters.spellings import plain_spellings
from linkfit_scorer.errors import UnsupportedError
from linkfit_scorer.expressions.graph import Graph, Node
from linkfit_scorer.expressions.operations import Operation
from linkfit_scorer.expressions.targets import Target, rewritten_for
from linkfit_scorer.model.cells import MISSING_SPELLINGS
from linkfit_scorer.model.columns import MISSING, Categorical, Column, Numeric

WORKING = "Working"
LISTS = "Lists"
MOST_ROWS = 1_048_576  # of a sheet
SERIAL_OF_1970 = 25_569  # A spreadsheet counts days from the end of 1899.
_TEMPLATES = {
    Operation.ADD: "{0}+{1}",
    Operation.SUBTRACT: "{0}-{1}",
    Operation.MULTIPLY: "{0}*{1}",
    Operation.DIVIDE: "{0}/{1}",
    Operation.MINIMUM: "MIN({0},{1})",
    Operation.MAXIMUM: "MAX({0},{1})",
    Operation.POWER: "POWER({0},{1})",
    Operation.ABS: "ABS({0})",
    Operation.SQRT: "SQRT({0})",
    Operation.EXP: "EXP({0})",
    Operation.LOG: "LN({0})",
    Operation.FLOOR: "INT({0})",
    Operation.SIN: "SIN({0})",
    Operation.COS: "COS({0})",
    Operation.LESS: "{0}<{1}",
    Operation.LESS_EQUAL: "{0}<={1}",
    Operation.EQUAL: "{0}={1}",
    Operation.AND: "AND({0},{1})",
    Operation.OR: "OR({0},{1})",
    Operation.NOT: "NOT({0})",
    Operation.WHERE: "IF({0},{1},{2})",
}
_TARGET = Target("a workbook", (*_TEMPLATES, Operation.INTERVAL, Operation.LOOK_UP))

Reference = str  # to a cell or a range, with its sheet


class FormulaWriter:
    """Fills two sheets of one column each. Users' text goes only into the lists, as text, and never into a formula."""

    def __init__(self) -> None:
        self.working: list[str | float] = []
        self.lists: list[str | float] = []

    def translate(self, graph: Graph, inputs: Mapping[Any, Reference]) -> list[Reference]:
        return rewritten_for(_TARGET, graph).translate(inputs, self._apply)

    def _apply(self, node: Node, operands: list[Reference]) -> Reference:
        match node.operation:
            case Operation.CONSTANT:
                return self.cell(node.attribute)
            case Operation.LOOK_UP:
                return self.cell(f"INDEX({self.listed(node.attribute.tolist())},{operands[0]}+1)")
            case Operation.INTERVAL:
                return self.cell(f"SUMPRODUCT(1*({self.listed(node.attribute.tolist())}<={operands[0]}))")
        return self.cell(_TEMPLATES[node.operation].format(*operands))

    def read(self, column: Column, given: Reference) -> dict[tuple[str, Part], Reference]:
        """Return the parts of the cell in which a user types the column's value."""
        text = self.cell(f'TRIM({given}&"")')
        if isinstance(column, Categorical):
            return {(column.name, Part.CODE): self._code(column, given, text)}
        return self._number(column, given, text)

    def _code(self, column: Categorical, given: Reference, text: Reference) -> Reference:
        """EXACT tells upper from lower case and knows no wildcards, unlike MATCH."""
        codes = dict.fromkeys(["", *sorted(MISSING_SPELLINGS)], MISSING) | plain_spellings(column)
        spellings = self.listed(list(codes))
        shifts = self.listed([code - column.fallback for code in codes.values()])
        # TRIM also joins the spaces within a level, so the cell is first tried as it is.
        as_typed = f'EXACT({spellings},{given}&"")'
        key = self.cell(f'IF(SUMPRODUCT(1*{as_typed})>0,{given}&"",{text})')
        return self.cell(f"{column.fallback}+SUMPRODUCT(EXACT({spellings},{key})*{shifts})")

    def _number(self, column: Numeric, given: Reference, text: Reference) -> dict[tuple[str, Part], Reference]:
        """Any other text than a missing value's gives an error, since its meaning would depend on the locale."""
        words = self.listed(["", *sorted({*MISSING_SPELLINGS, *column.markers})])
        spells_missing = self.cell(f"SUMPRODUCT(1*EXACT({words},{text}))>0")
        shift = SERIAL_OF_1970 * column.is_date
        value = self.cell(f"IF({spells_missing},0,IF(ISNUMBER({given}),{given}-{shift},NA()))")
        is_marker = [f"{value}={self.cell(marker)}" for marker in column.marker_numbers]
        is_missing = self.cell(f"OR({','.join([spells_missing, *is_marker])})")
        return {(column.name, Part.NUMBER): value, (column.name, Part.IS_MISSING): is_missing}

    def cell(self, content: str | float) -> Reference:
        """Text is a formula."""
        self.working.append(content if isinstance(content, str) else _finite(content))
        _check_length(self.working)
        return f"{WORKING}!A{len(self.working)}"

    def listed(self, values: Sequence[str | float]) -> Reference:
        first = len(self.lists) + 1
        self.lists += [value if isinstance(value, str) else _finite(value) for value in values]
        _check_length(self.lists)
        return f"{LISTS}!$A${first}:$A${len(self.lists)}"


def _finite(value: float) -> float:
    return float(np.clip(value, -9e307, 9e307))  # A spreadsheet has no infinity.


def _check_length(cells: Sequence[object]) -> None:
    if len(cells) > MOST_ROWS:
        raise UnsupportedError("This model is too large for a workbook. Export it to .csv.")
