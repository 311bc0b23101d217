"""The files of Stata, SAS and SPSS, through ReadStat. User-defined missing values are missing."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyreadstat

from linkfit.data.chunk import Factor, ReadAs, Reader
from linkfit.data.formats.base import Table
from linkfit.data.formats.memory import ColumnTable
from linkfit.data.markers import markers_of
from linkfit.data.options import ReadOptions
from linkfit.data.unpack import PlainFile
from linkfit.limits import check_memory
from linkfit.progress import warn
from linkfit_scorer.errors import DataError
from linkfit_scorer.model.cells import level_name
from linkfit_scorer.names import listing, quote

_BYTES_PER_CELL = 40  # Each cell is a Python object while it is read.
_READ_ERRORS = (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError, OverflowError)


class StatisticalTable(Table):
    def __init__(self, file: PlainFile, program: str, options: ReadOptions) -> None:
        self.label = file.label
        self._markers = markers_of(frozenset(options.missing), options.decimal or ".")
        read = _reader(program, file.head(16))
        settings = {"encoding": options.encoding} if options.encoding and read is not pyreadstat.read_por else {}
        try:
            _, metadata = read(str(file.path), metadataonly=True, **settings)
            cells = (metadata.number_rows or 0) * metadata.number_columns
            check_memory(_BYTES_PER_CELL * cells, f"Reading {file.label}", "Save it as Parquet or CSV.")
            frame, metadata = read(str(file.path), dates_as_pandas_datetime=True, **settings)
        except _READ_ERRORS as error:
            raise DataError(
                f"Cannot read {file.label} as a {program.upper()} file: {error}. It may be damaged, or need `encoding`."
            ) from None
        self._columns = {str(name): column for name, column in frame.items()}
        self._labels = metadata.variable_value_labels
        self._rows = len(frame)
        self.names = list(self._columns)
        self.cell_count = frame.size
        self.is_empty = not len(frame)

    def readers(self, wanted: Mapping[str, ReadAs]) -> list[Reader]:
        columns = {name: self._column(name, read_as) for name, read_as in wanted.items()}
        return ColumnTable(columns, self._rows).readers(wanted)

    def _column(self, name: str, read_as: ReadAs) -> Any:
        """Return the column's labels if every value has one or levels are asked for, and else its codes."""
        column = self._columns[name]
        labels = self._labels.get(name)
        if not labels or read_as.kind in ("numeric", "date"):
            return column
        codes, distinct = pd.factorize(column, sort=True)
        values = distinct.tolist()
        is_missing = [value == "" or self._markers.matches_level(level_name(value)) for value in values]
        present = [value for value, is_gap in zip(values, is_missing, strict=True) if not is_gap]
        labelled = [value for value in present if value in labels]
        levels_are_codes = read_as.levels and read_as.levels.isdisjoint(map(level_name, labels.values()))
        if not labelled or levels_are_codes:
            return column
        if read_as.kind == "auto" and len(labelled) < len(present) and column.dtype.kind in "fiu":
            shown = listing(f"{level_name(value)} = {labels[value]}" for value in labelled)
            warn(
                f"Column {quote(name)} has labels for only some values, {shown}, so it was read as numbers. "
                "List any that stand for no answer in `missing`, or list the column in `numeric` or `categorical`."
            )
            return column
        levels = ["" if is_gap else labels.get(value, value) for value, is_gap in zip(values, is_missing, strict=True)]
        return _ordered_factor(codes, levels)


def _ordered_factor(codes: np.ndarray, levels: list[Any]) -> Factor:
    """Keep the levels in the order of their codes, and make the empty ones missing."""
    used = [code for code, level in enumerate(levels) if level != ""]
    new_codes = np.full(len(levels) + 1, -1)  # The extra entry is for the code -1, which stays missing.
    new_codes[used] = np.arange(len(used))
    return Factor(new_codes[codes], [levels[code] for code in used], is_ordered=True)


def _reader(program: str, head: bytes) -> Any:
    if program == "stata":
        return pyreadstat.read_dta
    if program == "sas":
        return pyreadstat.read_xport if head.startswith(b"HEADER RECORD") else pyreadstat.read_sas7bdat
    return pyreadstat.read_sav if head.startswith(b"$FL") else pyreadstat.read_por
