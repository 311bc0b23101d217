"""How an exported Python file reads rows and writes results. The exporter fills MODEL and FORMULAS in."""

import collections
import csv
import functools
import io
import math
import sys
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from linkfit_scorer.model.cells import (
    MISSING_SPELLINGS,
    MOST_DAYS,
    NOTHING_MATCHED,
    POINT_IN_DOUBT,
    are_mostly_text,
    could_be_thousands,
    is_number,
    level_code,
    level_codes,
    level_name,
    marker_numbers,
    number,
)

MODEL: dict[str, Any] = {}
FORMULAS: dict[str, Callable[[Any], list[float]]] = {}

INVALID_ROWS = collections.Counter[str]()  # so far, by expression


def predict(row: Mapping[str, Any], offset: bool = True) -> dict[str, Any]:
    """Score one row. None, NaN and "" are missing values. A missing prediction is NaN, and a missing label None."""
    columns = _term_columns(row, offset)
    classes = MODEL["classes"]
    if columns is None:
        values: list[Any] = [None, *[math.nan] * len(classes)] if classes else [math.nan]
        return dict.fromkeys(MODEL["outputs"]) | dict(zip(MODEL["outputs"], values, strict=False))
    values = [*FORMULAS["response"](_eta(columns, offset))]
    if classes:
        values[0] = classes[int(values[0])]
    if "reasons" in MODEL:
        values += [[*MODEL["reasons"], None][int(position)] for position in FORMULAS["reasons"](columns)]
    return dict(zip(MODEL["outputs"], values, strict=True))


def linear_predictor(row: Mapping[str, Any], offset: bool = True) -> list[float] | None:
    """intercept + terms + offset, once per class for a multinomial model; None if the row cannot be scored."""
    columns = _term_columns(row, offset)
    return None if columns is None else _eta(columns, offset)


def _eta(columns: dict[str, Any], offset: bool) -> list[float]:
    eta = FORMULAS["terms"](columns)
    return [total + columns[MODEL["offset"]] for total in eta] if offset and MODEL["offset"] is not None else eta


def _term_columns(row: Mapping[str, Any], offset: bool) -> dict[str, Any] | None:
    """The numbers and levels that the terms and the offset read, or None if the row cannot be scored."""
    has_offset = offset and MODEL["offset"] is not None
    values = {}
    raw = {}
    skipped = False
    for name, column in _inputs(has_offset).items():
        value, skips = _read(name, column, row[_find(name, row)])
        if "for_derived" in column:
            codes = column.get("levels")
            raw[name, "value"] = (value or 0.0) if codes is None else codes.get(value, len(codes))
            raw[name, "is_missing"] = skips
        else:
            values[name] = value
            skipped = skipped or skips
    for part in ("derived", "derived_offset") if has_offset else ("derived",):
        if part in MODEL:
            derived, skips = _derived_values(MODEL[part], FORMULAS[part](raw))
            values |= derived
            skipped = skipped or skips
    return None if skipped else values


def _derived_values(part: dict[str, Any], outputs: list[Any]) -> tuple[dict[str, Any], bool]:
    """Each derived column's number or level, and whether the row gets no prediction."""
    skips, *results = outputs
    values = {}
    for (name, levels), value in zip(part["columns"].items(), results, strict=False):
        values[name] = [*levels, None][int(value)] if levels else value
    for name, is_invalid in zip(part["may_be_invalid"], results[len(values) :], strict=True):
        if is_invalid:
            INVALID_ROWS[name] += 1
            warnings.warn(f"A row gets no prediction, since {name!r} is invalid in it.", stacklevel=4)
    return values, skips


def _inputs(offset: bool) -> dict[str, Any]:
    return MODEL["columns"] | MODEL["offset_columns"] if offset else MODEL["columns"]


@functools.cache
def _levels_and_codes(name: str) -> tuple[list[str], dict[str, int]]:
    """The levels, and each spelling's index among them. The last level is "", for a missing value."""
    column = _inputs(offset=True)[name]
    return [*column["levels"], ""], level_codes(column["levels"], column["markers"], column["decimal_comma"])


@functools.cache
def _marker_numbers(name: str) -> list[float]:
    column = _inputs(offset=True)[name]
    return marker_numbers(column["markers"], column["is_date"])


def _find(name: str, row: Mapping[str, Any]) -> str:
    if name in row:
        return name
    alike = [key for key in row if key not in MODEL["columns"] and key.strip().casefold() == name.strip().casefold()]
    if len(alike) != 1:
        raise ValueError(f"There is no column {name!r}.")
    return alike[0]


def _read(name: str, column: dict[str, Any], cell: Any) -> tuple[Any, bool]:
    """A cell's level or number after imputation, and whether it makes the prediction missing."""
    if "levels" in column:
        levels, codes = _levels_and_codes(name)
        code = level_code(cell, codes)
        if code is None and is_number(level_name(cell)) and are_mostly_text(column["levels"]):
            warnings.warn(f"Column {name!r} {NOTHING_MATCHED}", stacklevel=4)
        level = None if code is None else levels[code]
        return level or column["fill"], column["skip_missing"] and level == ""
    text = cell.decode(errors="replace") if isinstance(cell, bytes) else cell
    is_marker = isinstance(text, str) and text.strip() in column["markers"]
    if column["decimal_comma"] and could_be_thousands(text) and not is_marker:
        raise ValueError(f"Column {name!r} has {cell!r}, but the model {POINT_IN_DOUBT}.")
    try:
        value = math.nan if is_marker else number(cell, column["is_date"])
        if column["is_date"] and abs(value) > MOST_DAYS:
            raise ValueError
    except ValueError:
        wanted = "a date such as 2024-01-31, or days since 1970" if column["is_date"] else "a number"
        raise ValueError(f"Column {name!r} has {cell!r}, but the model needs {wanted}.") from None
    if column["markers"] and value in _marker_numbers(name):
        value = math.nan
    if math.isinf(value):
        raise ValueError(f"Column {name!r} is infinite.")
    return (column["fill"], column["fill"] is None) if math.isnan(value) else (value, False)


def _written(value: Any) -> Any:
    """Missing is an empty cell, and text that a spreadsheet would run as a formula goes behind an apostrophe."""
    if not isinstance(value, str):
        return "" if value is None or math.isnan(value) else value
    try:
        float(value)
    except ValueError:
        return "'" + value if value.startswith(("=", "+", "-", "@")) else value
    return value


def main() -> None:
    """Score CSV from standard input to standard output."""
    if sys.argv[1:] not in ([], ["--no-offset"]):
        print(f"usage: {sys.argv[0]} [--no-offset] < rows.csv", file=sys.stderr)
        sys.exit(2)
    offset = not sys.argv[1:]
    reader = csv.reader(io.TextIOWrapper(sys.stdin.buffer, encoding="utf-8-sig", newline=""))
    output = io.TextIOWrapper(sys.stdout.buffer, encoding="utf-8", newline="")
    writer = csv.writer(output, lineterminator="\n")
    try:
        header = next(reader, [])
        levels = {_find(name, dict.fromkeys(header)): c.get("levels", ()) for name, c in _inputs(offset).items()}
        writer.writerow(MODEL["outputs"])
        for cells in filter(None, reader):
            if len(cells) != len(header):
                raise ValueError(f"There are {len(cells)} fields, but the header has {len(header)}.")
            row = dict(zip(header, (cell.strip() for cell in cells), strict=True))
            for name, known in levels.items():
                if row[name] in MISSING_SPELLINGS and row[name] not in known:
                    row[name] = ""
            writer.writerow(map(_written, predict(row, offset).values()))
    except (ValueError, csv.Error) as error:
        print(f"Line {reader.line_num}: {error}", file=sys.stderr)
        sys.exit(2)
    finally:
        output.flush()
    for name, count in INVALID_ROWS.items():
        print(f"{count:,} row(s) got no prediction, since {name!r} is invalid in them.", file=sys.stderr)
