"""Which files of a folder, a glob, an archive or a bucket hold rows, and what their paths say about them."""

import glob
import os
import re
from collections.abc import Iterable, Sequence
from itertools import takewhile
from pathlib import Path, PurePath
from typing import TypeVar
from urllib.parse import unquote

from linkfit.data.table_logs import refuse_logged_above, refuse_logged_within
from linkfit.progress import warn
from linkfit_scorer.errors import DataError
from linkfit_scorer.names import quote

AnyPath = TypeVar("AnyPath", bound=PurePath)
Partition = dict[str, str | None]  # columns whose one value a file's path gives, as in region=north/part-0.parquet

_NULL_PARTITIONS = ("__HIVE_DEFAULT_PARTITION__", "NULL", "")  # the second is from older DuckDB
_MARKER = re.compile(
    r"(?i)[._].*|~\$.*|.*(\.crc|\.md5|\.sha[0-9]*|\.done|_\$folder\$)|success|(md5|sha[0-9]+)sums|thumbs\.db|desktop\.ini"
    r"|(.*[_-])?manifest(\.json)?|.*(~|\.bak|\.orig|\.old|\.swp)"
)
_DOCUMENT = re.compile(
    r"(?i)((read[ _-]?me|liesmich|(?-i:LICEN[CS]E))([ _-][^.]*)?|licen[cs]e|copying|changelog|citation)"
    r"(\.(txt|text|cff))?"
    r"|.*\.(md|rst|pdf|html?|xml|docx?|rtf|png|jpe?g|ya?ml|names|sas7bcat)"
)
_TABLE_SUFFIX = re.compile(r"(?i).*\.(csv|tsv|parquet|xlsx)")


def expand(location: str | os.PathLike[str]) -> list[Path]:
    """The files that a path, a folder or a glob stands for, with part-2 before part-10."""
    path = Path(os.path.expanduser(location))  # noqa: PTH111
    if "://" in str(location):
        raise DataError(f"Cannot read the URL {quote(location)}. Download it, or import it through a trainer.")
    if os.path.exists(path) and not path.is_dir():  # noqa: PTH110
        return [path]
    found = [path] if os.path.isdir(path) else list(map(Path, glob.glob(str(path), recursive=True)))  # noqa: PTH112, PTH207
    if not found:
        raise DataError(f"There is no file {quote(location)}.")
    root = root_of(location)
    files = {file for top in found for file in (top, *top.rglob("*")) if file.is_file()}
    matched = {file.relative_to(root) for file in found if _TABLE_SUFFIX.fullmatch(file.name)}
    kept = [root / file for file in data_files([file.relative_to(root) for file in files], quote(location), matched)]
    refuse_logged_above(kept, quote(location))
    if not kept:
        raise DataError(f"The folder {quote(location)} holds no data files.")
    return kept


def root_of(location: str | os.PathLike[str]) -> Path:
    """The folder itself, a file's folder, or the part of a glob before its first wildcard."""
    path = Path(os.path.expanduser(location))  # noqa: PTH111
    if os.path.exists(path):  # noqa: PTH110
        return path if path.is_dir() else path.parent
    return Path(*takewhile(lambda part: not glob.has_magic(part), path.parts))


def data_files(paths: Sequence[AnyPath], label: str, matched: Iterable[AnyPath] = ()) -> list[AnyPath]:
    """Of relative paths, those that hold rows, in order. `matched` ones were asked for, even if named like _a.csv."""
    refuse_logged_within(paths, label)
    matched = set(matched)
    visible = [
        path
        for path in paths
        if not any(map(_is_hidden_folder, path.parts[:-1]))
        and (not _MARKER.fullmatch(path.name) or (path in matched and not path.name.startswith(("~$", "."))))
    ]
    tables = [path for path in visible if not _DOCUMENT.fullmatch(path.name)] or visible
    _warn_of_extra_rows(paths, tables, label)
    return sorted(tables, key=lambda path: re.sub("[0-9]+", lambda digits: digits[0].zfill(20), str(path)))


def _warn_of_extra_rows(paths: Sequence[PurePath], tables: Sequence[PurePath], label: str) -> None:
    by_stem: dict[PurePath, PurePath] = {}
    for path in sorted(filter(lambda path: _TABLE_SUFFIX.fullmatch(path.name), tables)):
        if (first := by_stem.setdefault(path.with_suffix(""), path)) != path:
            warn(
                f"{label} holds both {quote(first)} and {quote(path)}, and the rows of both were read. "
                "If one is a copy, give the other's path, or a glob."
            )
            break
    if any("_spark_metadata" in path.parts for path in paths):
        warn(f"{label} was written by a Spark stream. All its parts were read, even any that its log does not list.")


def _is_hidden_folder(name: str) -> bool:
    return name.startswith((".", "_")) and "=" not in name


def partition_of(path: PurePath) -> Partition:
    """The key=value folders above a file, as Hive escapes them."""
    pairs = [folder.partition("=") for folder in path.parts[:-1]]
    return {
        unquote(key): None if value in _NULL_PARTITIONS else unquote(value)
        for key, equals, value in pairs
        if key and equals
    }
