"""Columns that only label the rows, because a program saved its index with the table."""

import json
import re
from collections.abc import Mapping, Sequence

UNNAMED = "row_name"  # A first column of labels gets this name if it has none.
INDEX_ATTRIBUTE = "linkfit_row_names"  # This key of a pandas frame's `attrs` names the column that was a saved index.

# pandas, readr and R give these names to a saved index that had none.
_LEFTOVER = re.compile(r"Unnamed: 0(\.[0-9]+)*|\.\.\.1|row\.names")


def is_leftover(name: str) -> bool:
    return _LEFTOVER.fullmatch(name) is not None


def leftover_index(names: Sequence[str]) -> str | None:
    return names[0] if names and is_leftover(names[0]) else None


def is_unnamed(name: str) -> bool:
    """Tell whether a program made this name up for an index that had none."""
    return name == UNNAMED or is_leftover(name)


def noted_index(attributes: Mapping[str, object], names: Sequence[str]) -> str | None:
    """Return the column that `linkfit.read` noted as a saved index, if the frame still has it."""
    index = attributes.get(INDEX_ATTRIBUTE)
    return index if isinstance(index, str) and index in names else leftover_index(names)


def stored_index(metadata: Mapping[bytes, bytes] | None, names: Sequence[str]) -> str | None:
    """Return the index that pandas noted in an Arrow schema. A MultiIndex usually holds factors, which stay columns."""
    try:
        (index,) = json.loads((metadata or {})[b"pandas"])["index_columns"]
    except (KeyError, TypeError, ValueError):
        index = None
    return index if index in names else leftover_index(names)
