"""A tariff as a workbook: a sheet for each factor, and a calculator whose formulas price a row from those sheets."""

import io
import math
import re
from itertools import product
from typing import Any, NamedTuple

import xlsxwriter

from linkfit_exporters.graphs import recorded_columns
from linkfit_exporters.rating_table import relativity_of, require_log_link, table_rows
from linkfit_exporters.workbook_formulas import LISTS, MOST_ROWS, SERIAL_OF_1970, WORKING, FormulaWriter, Reference
from linkfit_scorer.errors import UnsupportedError
from linkfit_scorer.expressions.operations import Value
from linkfit_scorer.expressions.recording import Recorder
from linkfit_scorer.model.columns import Categorical, Column
from linkfit_scorer.model.model import Model
from linkfit_scorer.model.responses import Regression
from linkfit_scorer.model.terms import Product

CALCULATOR = "Calculator"
_CURVES = "Curves and notes"
_TAKEN_NAMES = (CALCULATOR, _CURVES, WORKING, LISTS, "History")  # Excel keeps the last for itself.
_LONGEST_SHEET_NAME = 26  # Of the 31 characters allowed, some are kept for a number.
_FIRST_INPUT = 3  # Rows count from 0 here, and from 1 in a formula.
_WIDTH = 28


class _Line(NamedTuple):
    """One factor of the price, on the calculator."""

    name: str
    formula: str


def render(model: Model, offset: bool = True) -> bytes:
    require_log_link(model)
    if not isinstance(model.response, Regression):
        raise UnsupportedError("A workbook prices counts and amounts. For a model of classes, export to .csv.")
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"in_memory": True}) as book:
        _Workbook(book, model, offset).write()
    return content.getvalue()


class _Workbook:
    def __init__(self, book: Any, model: Model, offset: bool) -> None:
        self.book = book
        self.model = model
        self.offset = offset
        self.formulas = FormulaWriter()
        self.bold = book.add_format({"bold": True})
        self.names = {name.lower() for name in _TAKEN_NAMES}
        self.levels = {one.name: one.levels for one in model.columns if isinstance(one, Categorical)}

    def write(self) -> None:
        calculator = self._sheet(CALCULATOR, ["Type a row's values into the shaded cells."])
        parts: dict[Any, Reference] = {}
        calculator.write_row(_FIRST_INPUT - 1, 0, ["column", "value"], self.bold)
        for row, column in enumerate(self.model.inputs(self.offset), _FIRST_INPUT):
            self._write_input(calculator, row, column)
            parts |= self.formulas.read(column, f"{CALCULATOR}!B{row + 1}")
        lines, is_skipped = self._lines(parts)
        calculator.write_row(_FIRST_INPUT - 1, 3, ["term", "relativity"], self.bold)
        calculator.write_string(_FIRST_INPUT, 3, "Base rate")
        calculator.write_number(_FIRST_INPUT, 4, relativity_of(float(self.model.intercept[0])))
        for row, line in enumerate(lines, _FIRST_INPUT + 1):
            calculator.write_string(row, 3, line.name)
            _write_formula(calculator, row, 4, line.formula)
        factors = f"E{_FIRST_INPUT + 1}:E{_FIRST_INPUT + 1 + len(lines)}"
        calculator.write_string(0, 3, "Prediction", self.bold)
        _write_formula(calculator, 0, 4, f"IF({is_skipped},NA(),PRODUCT({factors}))", self.bold)
        self._write_notes()
        self._write_working()

    def _write_input(self, sheet: Any, row: int, column: Column) -> None:
        """It starts with a value that the model can price."""
        sheet.write_string(row, 0, column.name)
        style = {"bg_color": "#FFF6D5", "border": 1, "align": "right"}
        if isinstance(column, Categorical):
            as_text = self.book.add_format(style | {"num_format": "@"})  # Otherwise 007 or 1-2 would be converted.
            sheet.write_string(row, 1, column.levels[column.fill or 0], as_text)
            choices = {"validate": "list", "source": f"={self.formulas.listed(column.levels)}", "show_error": False}
            sheet.data_validation(row, 1, row, 1, choices)
        else:
            _, highest = self.model.derivation.ranges.get(column.name, (0.0, 0.0))
            value = highest if math.isnan(column.fill) else column.fill
            style |= {"num_format": "yyyy-mm-dd"} if column.is_date else {}
            sheet.write_number(row, 1, value + SERIAL_OF_1970 * column.is_date, self.book.add_format(style))

    def _lines(self, parts: dict[Any, Reference]) -> tuple[list[_Line], Reference]:
        """Write the sheets of the terms, and return the calculator's lines, and whether the row has no prediction."""
        recorder = Recorder()
        data, is_skipped = recorded_columns(recorder, self.model, self.offset)
        curves: dict[str, Value] = {}
        for term in self.model.terms:
            if not isinstance(term, Product):
                name = ":".join(term.columns)
                curves[name] = curves.get(name, 0.0) + term.evaluate(data)
        outputs = self.formulas.translate(recorder.graph([is_skipped, *data.values(), *curves.values()]), parts)
        cells = dict(zip(data, outputs[1:], strict=False))

        products = [term for term in self.model.terms if isinstance(term, Product)]
        lines = [self._table(term, cells) for term in products if term.factors]
        lines += self._slopes([term for term in products if not term.factors], cells)
        lines += [_Line(name, f"EXP({cell})") for name, cell in zip(curves, outputs[1 + len(data) :], strict=True)]
        if self.offset and self.model.offset_column:
            lines.append(_Line(f"Exposure, from {self.model.offset_column}", f"EXP({cells[self.model.offset_column]})"))
        return lines, outputs[0]

    def _table(self, term: Product, cells: dict[str, Reference]) -> _Line:
        """A missing or unseen level that the model does not impute has the relativity 1."""
        name = ":".join(term.columns)
        if term.table.size >= MOST_ROWS:
            raise UnsupportedError("A table of this model is too large for a workbook. Export it to .csv.")
        sheet = self._sheet(
            self._new_name(name), [*term.factors, "coefficient per unit" if term.numerics else "relativity"]
        )
        column = len(term.factors)
        combinations = product(*(self.levels[factor] for factor in term.factors))
        for row, (levels, value) in enumerate(zip(combinations, term.table.ravel().tolist(), strict=True), 1):
            for position, level in enumerate(levels):
                sheet.write_string(row, position, level)
            sheet.write_number(row, column, value if term.numerics else relativity_of(value))
        place = cells[term.factors[0]]
        for factor in term.factors[1:]:
            place = f"({place})*{len(self.levels[factor])}+{cells[factor]}"
        has_level = ",".join(f"{cells[factor]}<{len(self.levels[factor])}" for factor in term.factors)
        values = xlsxwriter.utility.xl_range_abs(1, column, term.table.size, column)
        value = f"INDEX('{sheet.name}'!{values},{self.formulas.cell(place)}+1)"
        relativity = f"EXP({value}*{self._units(term, cells)})" if term.numerics else value
        return _Line(name, f"IF(AND({has_level}),{relativity},1)")

    def _slopes(self, terms: list[Product], cells: dict[str, Reference]) -> list[_Line]:
        if not terms:
            return []
        sheet = self._sheet(self._new_name("Slopes"), ["term", "coefficient per unit"])
        lines = []
        for row, term in enumerate(terms, 1):
            lines.append(_Line(":".join(term.columns), f"EXP('{sheet.name}'!B{row + 1}*{self._units(term, cells)})"))
            sheet.write_string(row, 0, lines[-1].name)
            sheet.write_number(row, 1, float(term.table[0]))
        return lines

    def _units(self, term: Product, cells: dict[str, Reference]) -> str:
        centred = zip(term.numerics, term.centers, strict=True)
        return "*".join(f"({cells[name]}-{self.formulas.cell(c)})" if c else cells[name] for name, c in centred)

    def _write_notes(self) -> None:
        """Curves are tabulated for the reader. The calculator computes them exactly."""
        rows = [row for row in table_rows(self.model, self.offset) if row[1] not in ("base", "level", "per unit")]
        sheet = self._sheet(_CURVES, ["term", "kind", "level", "relativity"])
        for row, (*texts, coefficient) in enumerate(rows, 1):
            for position, text in enumerate(texts):
                sheet.write_string(row, position, text)
            if coefficient is not None:
                sheet.write_number(row, len(texts), relativity_of(coefficient))

    def _write_working(self) -> None:
        working = self.book.add_worksheet(WORKING)
        for row, content in enumerate(self.formulas.working):
            if isinstance(content, str):
                _write_formula(working, row, 0, content)
            else:
                working.write_number(row, 0, content)
        lists = self.book.add_worksheet(LISTS)
        for row, value in enumerate(self.formulas.lists):
            (lists.write_string if isinstance(value, str) else lists.write_number)(row, 0, value)

    def _sheet(self, name: str, header: list[str]) -> Any:
        sheet = self.book.add_worksheet(name)
        sheet.set_column(0, max(len(header), 4), _WIDTH)
        for position, title in enumerate(header):
            sheet.write_string(0, position, title, self.bold)
        return sheet

    def _new_name(self, term: str) -> str:
        """A sheet's name is part of formulas, so it keeps only letters, digits and a few signs."""
        stem = re.sub(r"[^\w ,.()-]|[\U00010000-\U0010ffff]", "_", term)[:_LONGEST_SHEET_NAME].strip() or "term"
        name = stem
        number = 1
        while name.lower() in self.names:
            number += 1
            name = f"{stem} {number}"
        self.names.add(name.lower())
        return name


def _write_formula(sheet: Any, row: int, column: int, formula: str, style: Any = None) -> None:
    """Without a stored result, a spreadsheet computes the cell as it opens the file."""
    sheet.write_formula(row, column, f"={formula}", style, "")
