"""Delta, Iceberg and Hudi tables. Their folders keep deleted rows, which only a log tells from the current ones."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path, PurePath

from linkfit_scorer.errors import DataError

LOG_FOLDERS = ("_delta_log", ".hoodie", "metadata")

_LOG_FILES = {
    "Delta": re.compile(r"(^|/)_delta_log/"),
    "Hudi": re.compile(r"(^|/)\.hoodie/"),
    "Iceberg": re.compile(r"(^|/)metadata/(v[0-9]+|[0-9]+-[^/]+)\.metadata\.json(\.gz)?$"),
}
_WAYS_OUT = {
    "Delta": "deltalake.DeltaTable(path).to_pyarrow_table()",
    "Hudi": "Spark or the hudi package",
    "Iceberg": "pyiceberg's table.scan().to_arrow()",
}


def refuse_logged_within(paths: Iterable[PurePath], label: str) -> None:
    """Raise an error if one of the files belongs to a table's log."""
    for path in map(PurePath.as_posix, paths):
        for kind, pattern in _LOG_FILES.items():
            if pattern.search(path):
                raise DataError(
                    f"{label} holds files of a table in {kind} format, where deleted and overwritten rows stay on "
                    f"disk. Read the table with {_WAYS_OUT[kind]} and give the result, or export it as plain Parquet."
                )


def refuse_logged_above(files: Sequence[Path], label: str) -> None:
    """Raise an error if a table's log lies beside or above the files, as for a glob or a partition inside a table."""
    parents = {file.absolute().parent for file in files if file.suffix == ".parquet"}
    ancestors = {folder for parent in parents for folder in (parent, *parent.parents)}
    for folder in ancestors:
        refuse_logged_within((file for name in LOG_FOLDERS for file in (folder / name).glob("*")), label)
