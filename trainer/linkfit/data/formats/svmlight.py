"""SVMLight: a label, then index:value pairs. As in H2O the label is C1, and index i is column C(i + 1)."""

from array import array
from collections.abc import Collection

import numpy as np

from linkfit.data.formats.memory import ColumnTable
from linkfit.data.formats.transcribed import numbered_lines
from linkfit.data.unpack import Plain
from linkfit.limits import MAX_SPARSE_COLUMNS
from linkfit_scorer.errors import DataError, LimitError

_MOST_DENSE = 1000  # columns; a narrow file is held dense, so that its columns can take part in any term


def read_svmlight(file: Plain, expected: Collection[str]) -> ColumnTable:
    from scipy.sparse import csr_array

    labels, starts, indices, values = array("d"), array("q", [0]), array("q"), array("d")
    for number, line in numbered_lines(file):
        if fields := line.partition("#")[0].split():
            try:
                pairs = [field.split(":") for field in fields[1:] if not field.startswith("qid:")]
                labels.append(float(fields[0]))
                indices.extend(int(index) for index, _ in pairs)
                values.extend(float(value) for _, value in pairs)
            except (ValueError, OverflowError):
                raise DataError(f"Line {number} of {file.label} is not a label and index:value pairs.") from None
            starts.append(len(values))
    columns = np.array(indices, np.int64)
    if len(columns) and not 0 <= columns.min() <= columns.max() <= MAX_SPARSE_COLUMNS:
        raise LimitError(f"The indices in {file.label} must be from 0 to {MAX_SPARSE_COLUMNS:,}.")
    # Columns that are 0 throughout leave no trace in a file, but a model may ask for them.
    asked = [int(name[1:]) - 1 for name in expected if name[:1] == "C" and name[1:].isdecimal() and len(name) < 9]
    last = min(max(columns.max(initial=0), *asked, 0), MAX_SPARSE_COLUMNS)
    names = ["C0", *(f"C{index + 1}" for index in range(1, last + 1))]
    first = 0 if 0 in columns else 1
    matrix = csr_array((values, columns - first, starts), shape=(len(labels), last + 1 - first))
    table = ColumnTable({"C1": np.array(labels)}, len(labels), matrix, tuple(names[first:]))
    table = table.densified(names) if last <= _MOST_DENSE and last * len(labels) < 1e8 else table
    table.label = file.label
    table.absent_value = 0.0
    return table
