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
# A partition holds the columns whose one value a file's path gives, as in region=north/part-0.parquet.
Partition = dict[str, str | None]

_NULL_PARTITIONS = ("__HIVE_DEFAULT_PARTITION__", "NULL", "")  # Older DuckDB writes the second.
_NUMBER_WIDTH = 20  # Numbers in paths are padded to so many digits, which sorts them by value.
# Programs leave these files beside the data: flags of success, checksums, manifests, locks and backups.
_SIDE_FILE = re.compile(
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
    """Return the files that a path, a folder or a glob stands for, with part-2 before part-10."""
    path = Path(os.path.expanduser(location))  # noqa: PTH111
    if "://" in str(location):
        raise DataError(f"Cannot read the URL {quote(location)}. Download it, or import it through a trainer.")
    if os.path.exists(path) and not path.is_dir():  # noqa: PTH110
        return [path]
    matches = [path] if os.path.isdir(path) else list(map(Path, glob.glob(str(path), recursive=True)))  # noqa: PTH112, PTH207
    if not matches:
        raise DataError(f"There is no file {quote(location)}.")
    root = root_of(location)
    files = {file for match in matches for file in (match, *match.rglob("*")) if file.is_file()}
    relative_paths = [file.relative_to(root) for file in files]
    matched_tables = {match.relative_to(root) for match in matches if _TABLE_SUFFIX.fullmatch(match.name)}
    kept = [root / file for file in data_files(relative_paths, quote(location), matched_tables)]
    refuse_logged_above(kept, quote(location))
    if not kept:
        raise DataError(f"The folder {quote(location)} holds no data files.")
    return kept


def root_of(location: str | os.PathLike[str]) -> Path:
    """Return the folder itself, a file's folder, or the part of a glob before its first wildcard."""
    path = Path(os.path.expanduser(location))  # noqa: PTH111
    if os.path.exists(path):  # noqa: PTH110
        return path if path.is_dir() else path.parent
    return Path(*takewhile(lambda part: not glob.has_magic(part), path.parts))


def data_files(paths: Sequence[AnyPath], label: str, matched: Iterable[AnyPath] = ()) -> list[AnyPath]:
    """Return, in order, those of the relative paths that hold rows.

    The `matched` ones were asked for, so they count even if they are named like _a.csv.
    """
    refuse_logged_within(paths, label)
    matched = set(matched)
    visible = [path for path in paths if _is_visible(path, is_asked_for=path in matched)]
    tables = [path for path in visible if not _DOCUMENT.fullmatch(path.name)] or visible
    _warn_of_extra_rows(paths, tables, label)
    return sorted(tables, key=_with_padded_numbers)


def _is_visible(path: PurePath, is_asked_for: bool) -> bool:
    if any(map(_is_hidden_folder, path.parts[:-1])):
        return False
    if _SIDE_FILE.fullmatch(path.name):
        return is_asked_for and not path.name.startswith(("~$", "."))
    return True


def _with_padded_numbers(path: PurePath) -> str:
    return re.sub("[0-9]+", lambda digits: digits[0].zfill(_NUMBER_WIDTH), str(path))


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
    """Read the key=value folders above a file, undoing Hive's escapes."""
    pairs = [folder.partition("=") for folder in path.parts[:-1]]
    return {
        unquote(key): None if value in _NULL_PARTITIONS else unquote(value)
        for key, equals, value in pairs
        if key and equals
    }
