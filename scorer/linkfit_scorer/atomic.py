"""Files that appear whole or not at all."""

import errno
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from linkfit_scorer.errors import DataError, LimitError, LinkfitError
from linkfit_scorer.names import quote

_LONGEST_DRAFT_STEM = 100  # This leaves room for the draft's suffix within a file system's limit on names.


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Write beside `path`, and move the file into place once the block has succeeded."""
    target = Path(path).expanduser()
    try:
        if target.exists() and not target.is_file():  # A pipe or a device cannot be replaced.
            with target.open("wb") as file:
                yield file
            return
        target = target.resolve()
        draft = target.with_name(f".{target.name[:_LONGEST_DRAFT_STEM]}.{secrets.token_hex(4)}.part")
        try:
            with draft.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise write_error(error, quote(path)) from error


def sync(path: Path) -> None:
    """Make a file, or a folder's list of names, outlast a power cut."""
    if os.name == "posix":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_error(error: OSError, what: str) -> LinkfitError:
    """Turn the system's error into one for the user. `what` names the thing that was being written."""
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return LimitError(f"Cannot write {what}: the disk is full. Free some space and try again.")
    return DataError(f"Cannot write {what}: {error.strerror or error}.")
