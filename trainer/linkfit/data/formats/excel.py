"""Workbooks. A sheet is rewritten as CSV, so that titles, notes and text cells mean what they would mean there."""

from collections.abc import Collection
from typing import Any, NamedTuple

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from linkfit.data.formats.delimited import DelimitedTable
from linkfit.data.formats.header import count_wanted
from linkfit.data.formats.records import value_columns
from linkfit.data.formats.transcribed import as_csv
from linkfit.data.options import ReadOptions
from linkfit.data.spelling import with_typed_suffix
from linkfit.data.unpack import PlainFile
from linkfit.limits import check_memory
from linkfit.progress import warn
from linkfit_scorer.errors import DataError
from linkfit_scorer.names import fold, listing, quote

_BYTES_PER_CELL = 64  # A whole sheet is held at once, each cell as a Python object.
_SEARCHED_ROWS = 200  # The names of the columns are looked for in so many rows of each sheet.


class _Merit(NamedTuple):
    """Scores a sheet. Two scores are compared field by field, so a later field only breaks a tie."""

    has_rows: bool
    wanted_names: int
    is_visible: bool
    has_numbers: bool

    def rivals(self, other: "_Merit") -> bool:
        """Tell whether only the weak signs, visibility and numbers, set the two sheets apart."""
        return self.has_rows == other.has_rows and self.wanted_names == other.wanted_names


def read_excel(file: PlainFile, options: ReadOptions, expected: Collection[str]) -> DelimitedTable:
    try:
        with file.path.open("rb") as stream:
            workbook = CalamineWorkbook.from_filelike(stream)
        name = _likeliest(workbook, expected, file) if options.sheet is None else _named(workbook, options.sheet, file)
        sheet = workbook.get_sheet_by_name(name)
        check_memory(_BYTES_PER_CELL * sheet.height * sheet.width, f"Reading {file.label}", "Save it as CSV.")
        is_trimmed = options.skip_rows is None
        rows = sheet.to_python(skip_empty_area=is_trimmed)
        origin = sheet.start if is_trimmed and sheet.start else (0, 0)
        _fill_merged(rows, sheet.merged_cell_ranges or [], origin)
    except (CalamineError, IndexError) as error:
        raise DataError(f"Cannot read the workbook {file.label}: {error}") from None
    text = as_csv((map(_cell, row) for row in rows), file)
    return DelimitedTable(text, options.changed(sep=","), expected, is_transcribed=True)


def _named(workbook: CalamineWorkbook, sheet: int | str, file: PlainFile) -> str:
    sheets = workbook.sheet_names
    if str(sheet) in sheets:
        return str(sheet)
    if not str(sheet).isdecimal() or int(sheet) >= len(sheets):
        raise DataError(f"{file.label} has no sheet {quote(sheet)}. Its sheets are {listing(sheets)}.")
    return sheets[int(sheet)]


def _likeliest(workbook: CalamineWorkbook, expected: Collection[str], file: PlainFile) -> str:
    """Choose the sheet with most of the expected names; then a visible one; then one with numbers; then the first."""
    sheets = [sheet for sheet in workbook.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if len(sheets) < 2:
        return sheets[0].name
    wanted = set(map(fold, expected))
    merits = {}
    for sheet in sheets:
        cells = workbook.get_sheet_by_name(sheet.name).to_python(nrows=_SEARCHED_ROWS)
        rows = [[str(_cell(cell)) for cell in row] for row in cells]
        from_bottom = [row for row in reversed(rows) if any(row)]  # The top rows may be a title.
        merits[sheet.name] = _Merit(
            has_rows=bool(rows),
            wanted_names=max((count_wanted(row, wanted) for row in rows), default=0),
            is_visible=sheet.visible == SheetVisibleEnum.Visible,
            has_numbers=bool(value_columns(from_bottom)),
        )
    best = max(merits, key=merits.__getitem__)
    rivals = [name for name, merit in merits.items() if merit.rivals(merits[best])]
    if len(rivals) > 1:
        warn(f"{file.label} has the sheets {listing(rivals)}. {quote(best)} was read; `sheet` picks another.")
    return best


def _fill_merged(rows: list[list[Any]], ranges: list[Any], origin: tuple[int, int]) -> None:
    """A cell that is merged down several rows belongs to each. Across columns it is a title or a group, and stays.

    `origin` is the place in the sheet of the first cell of `rows`.
    """
    origin_row, origin_column = origin
    is_blank = [all(cell == "" for cell in row) for row in rows] if ranges else []
    for (top, left), (bottom, _) in ranges:
        first = top - origin_row
        last = min(bottom - origin_row, len(rows) - 1)
        column = left - origin_column
        if 0 <= first < len(rows) and 0 <= column < len(rows[first]):
            for row in range(first + 1, last + 1):
                if not is_blank[row]:  # Otherwise the whole record is merged, and is one row.
                    rows[row][column] = rows[first][column]


def _cell(value: Any) -> Any:
    if not isinstance(value, float):
        return value
    return int(value) if value.is_integer() else with_typed_suffix(value)
