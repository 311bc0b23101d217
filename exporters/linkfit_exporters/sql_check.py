"""Runs an exported query in SQLite, on the probe rows."""

import math
import sqlite3
from collections.abc import Callable
from contextlib import closing
from typing import Any

import numpy as np

from linkfit_exporters.check import Outputs, require_agreement, with_dates_as_text
from linkfit_exporters.probes import probe_rows
from linkfit_exporters.sql_text import identifier
from linkfit_scorer.errors import InternalError
from linkfit_scorer.model.model import Model

_OLDEST_SQLITE = (3, 35)  # the first with MATERIALIZED
_FUNCTIONS: dict[str, Callable[..., float]] = {
    "EXP": math.exp,
    "LN": math.log,
    "SQRT": math.sqrt,
    "SIN": math.sin,
    "COS": math.cos,
    "POWER": math.pow,
    "FLOOR": lambda x: float(math.floor(x)),
}


def verify(query: str, table: str, model: Model, offset: bool, reasons: int = 0) -> None:
    """A query that is too wide for SQLite may still run elsewhere, so it is written unchecked."""
    if sqlite3.sqlite_version_info < _OLDEST_SQLITE:
        return
    with closing(sqlite3.connect(":memory:")) as database:
        if len(model.inputs(offset)) >= database.getlimit(sqlite3.SQLITE_LIMIT_COLUMN):
            return
        _provide_functions(database)
        probes, cells = with_dates_as_text(model, probe_rows(model, offset))
        cells = cells or {"any_row": [0]}
        database.execute(f"CREATE TABLE {table} ({', '.join(map(identifier, cells))})")
        insert = f"INSERT INTO {table} VALUES ({', '.join('?' * len(cells))})"
        database.executemany(insert, zip(*cells.values(), strict=True))
        width = 1 + len(model.response.classes)
        try:
            results = _run(database, query, width + reasons)
        except sqlite3.Error as error:
            if "too many columns" in str(error):
                return
            raise InternalError(f"The SQL query does not run in SQLite, so it was not written: {error}.") from None
    first_number = 1 if model.response.classes else 0
    values = np.array([row[first_number:width] for row in results], float)
    require_agreement(Outputs(values, [row[0] for row in results]), model, probes, offset, "SQL query")


def _run(database: sqlite3.Connection, query: str, width: int) -> list[tuple[Any, ...]]:
    """Through a trigger. Elsewhere SQLite compares all constants in pairs, which takes long for many levels."""
    database.execute("PRAGMA trusted_schema = ON")  # so that the view may call the functions provided below
    database.execute(f"CREATE VIEW scored AS\n{query}")
    database.execute(f"CREATE TABLE results ({', '.join(f'output_{k}' for k in range(width))})")
    database.execute("CREATE TABLE starts (any_value)")
    database.execute("CREATE TRIGGER score AFTER INSERT ON starts BEGIN INSERT INTO results SELECT * FROM scored; END")
    database.execute("INSERT INTO starts VALUES (0)")
    return database.execute("SELECT * FROM results ORDER BY rowid").fetchall()


def _provide_functions(database: sqlite3.Connection) -> None:
    """Some builds of SQLite leave the mathematical functions out."""
    try:
        database.execute("SELECT EXP(0)")
    except sqlite3.OperationalError:
        for name, function in _FUNCTIONS.items():
            database.create_function(name, -1, lambda *x, function=function: None if None in x else function(*x))
