"""Files that a caller names by URL. Only those within the operator's allowed locations are ever touched."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import Any

from obstore.exceptions import BaseError

from linkfit.data.folders import data_files, expand, partition_of, root_of
from linkfit.data.table_logs import LOG_FOLDERS, refuse_logged_within
from linkfit.data.unpack import PlainFile
from linkfit_scorer.errors import AccessError, DataError, LimitError, LinkfitError, UnavailableError
from linkfit_scorer.names import quote
from linkfit_scorer.registry import open_store

_LONGEST_CAUSE = 300  # A message quotes this many characters of a store's error.


def bounded(blocks: Iterable[bytes], most_bytes: int) -> Iterator[bytes]:
    """Pass the blocks on, and fail as soon as their total is over the limit."""
    total = 0
    for block in blocks:
        total += len(block)
        _check_size(total, most_bytes)
        yield block


def _check_size(size: int, most_bytes: int) -> None:
    if size > most_bytes:
        raise LimitError(f"The data is over this server's limit of {most_bytes >> 20:,} MiB.")


def allowed_files(url: str, allowed: Sequence[str], most_bytes: int) -> list[PlainFile]:
    location = url.removeprefix("file://")
    if "\0" in url or ".." in re.split(r"[/\\]", url):
        raise _refusal(url)
    return _in_bucket(url, allowed, most_bytes) if "://" in location else _on_disk(location, allowed, most_bytes)


def _refusal(url: str) -> AccessError:
    return AccessError(f"{quote(url)} is not in a location that this server may import from. See its --allow-import.")


def _on_disk(location: str, allowed: Sequence[str], most_bytes: int) -> list[PlainFile]:
    allowed_paths = [place.removeprefix("file://") for place in allowed]
    allowed_folders = [Path(path).resolve() for path in allowed_paths if "://" not in path]

    def resolve_if_allowed(path: Path) -> Path:
        real = Path(os.path.realpath(path))
        if not (path.is_absolute() and any(map(real.is_relative_to, allowed_folders))):
            raise _refusal(location)
        return real

    resolve_if_allowed(Path(location))  # This comes first, so that the answer says nothing of what exists elsewhere.
    root = root_of(location)
    files = []
    for path in expand(location):
        file = PlainFile(resolve_if_allowed(path), str(path))
        files.append(file.within(partition_of(path.relative_to(root))))
    if not all(file.path.is_file() for file in files):
        raise _refusal(location)
    _check_size(sum(file.size for file in files), most_bytes)
    return files


def _in_bucket(url: str, allowed: Sequence[str], most_bytes: int) -> list[PlainFile]:
    """The store is opened from the operator's own URL, so a caller cannot choose the host."""
    buckets = [place.rstrip("/") for place in allowed if "://" in place]
    root = next((bucket for bucket in buckets if f"{url}/".startswith(f"{bucket}/")), None)
    if root is None:
        raise _refusal(url)
    store = open_store(root)
    key = url.removeprefix(root).strip("/")
    try:
        objects = _objects_under(store, key, quote(url))
        _check_size(sum(meta["size"] for meta in objects.values()), most_bytes)
        files = []
        for path, meta in objects.items():
            blocks = map(bytes, store.get(meta["path"]).stream())
            file = PlainFile.holding(blocks, f"{root}/{meta['path']}")
            files.append(file.within(partition_of(path)))
    except FileNotFoundError:
        files = []
    except LinkfitError:
        raise
    except (BaseError, ValueError) as error:
        cause = str(error).splitlines()[0][:_LONGEST_CAUSE]
        raise UnavailableError(f"Cannot read {quote(url)}: {cause}") from None
    if not files:
        raise DataError(f"There is no object at or under {quote(url)}.")
    return files


def _objects_under(store: Any, key: str, label: str) -> dict[PurePosixPath, Any]:
    """Find the objects that hold rows, by their paths below the key, or else the one object at the key."""
    prefix = PurePosixPath(key)
    listed = {path.relative_to(prefix): meta for path, meta in _listing(store, key).items()}
    if not listed:
        return {PurePosixPath(prefix.name): store.head(key)}
    paths = data_files(list(listed), label)
    if any(path.suffix == ".parquet" for path in paths):  # The key may be one partition of a table with a log.
        for log in (folder / name for folder in prefix.parents for name in LOG_FOLDERS):
            refuse_logged_within(_listing(store, str(log)), label)
    return {path: listed[path] for path in paths}


def _listing(store: Any, key: str) -> dict[PurePosixPath, Any]:
    return {PurePosixPath(meta["path"]): meta for batch in store.list(key or None) for meta in batch if meta["size"]}
