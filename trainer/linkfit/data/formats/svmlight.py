"""SVMLight: a label, then index:value pairs. As in H2O the label is C1, and index i is column C(i + 1)."""

import re
from array import array
from collections.abc import Collection

import numpy as np

from linkfit.data.formats.memory import ColumnTable
from linkfit.data.formats.transcribed import numbered_lines
from linkfit.data.unpack import PlainFile
from linkfit.limits import MAX_SPARSE_COLUMNS
from linkfit_scorer.errors import DataError, LimitError

_MOST_DENSE_COLUMNS = 1000  # A narrow file is held dense, so that its columns can take part in any term.
_MOST_DENSE_CELLS = 1e8  # A long file stays sparse all the same, since so many cells take 800 MB.
_COLUMN_NAME = re.compile(r"C(\d{1,7})")  # Seven digits reach beyond the limit on sparse columns.


def read_svmlight(file: PlainFile, expected: Collection[str]) -> ColumnTable:
    from scipy.sparse import csr_array

    labels, row_starts, indices, values = _parse(file)
    columns = np.array(indices, np.int64)
    if len(columns) and not 0 <= columns.min() <= columns.max() <= MAX_SPARSE_COLUMNS:
        raise LimitError(f"The indices in {file.label} must be from 0 to {MAX_SPARSE_COLUMNS:,}.")
    # Columns that are 0 throughout leave no trace in a file, but a model may ask for them.
    expected_indices = [int(match[1]) - 1 for match in map(_COLUMN_NAME.fullmatch, expected) if match]
    first_index = 0 if 0 in columns else 1
    last_index = min(max(columns.max(initial=0), *expected_indices, 0), MAX_SPARSE_COLUMNS)
    # The label is C1, so index 0 is called C0.
    names = ["C0", *(f"C{index + 1}" for index in range(1, last_index + 1))]
    rows = len(labels)
    matrix = csr_array((values, columns - first_index, row_starts), shape=(rows, last_index + 1 - first_index))
    table = ColumnTable({"C1": np.array(labels)}, rows, matrix, tuple(names[first_index:]))
    if last_index <= _MOST_DENSE_COLUMNS and last_index * rows < _MOST_DENSE_CELLS:
        table = table.densified(names)
    table.label = file.label
    table.absent_value = 0.0
    return table


def _parse(file: PlainFile) -> tuple["array[float]", "array[int]", "array[int]", "array[float]"]:
    """Return the labels, and then the row starts, the indices and the values of a matrix in CSR form."""
    labels = array("d")
    row_starts = array("q", [0])
    indices = array("q")
    values = array("d")
    for number, line in numbered_lines(file):
        if fields := line.partition("#")[0].split():
            try:
                pairs = [field.split(":") for field in fields[1:] if not field.startswith("qid:")]
                labels.append(float(fields[0]))
                indices.extend(int(index) for index, _ in pairs)
                values.extend(float(value) for _, value in pairs)
            except (ValueError, OverflowError):
                raise DataError(f"Line {number} of {file.label} is not a label and index:value pairs.") from None
            row_starts.append(len(values))
    return labels, row_starts, indices, values
