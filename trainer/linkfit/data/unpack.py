"""From whatever was given to a plain file on disk, which is neither piped nor packed."""

import bz2
import gzip
import lzma
import re
import sys
import tarfile
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path, PurePath, PurePosixPath
from typing import Any

from linkfit.data.folders import Partition, data_files, expand, partition_of, root_of
from linkfit.limits import check_unpacked
from linkfit_scorer.atomic import write_error
from linkfit_scorer.errors import DataError
from linkfit_scorer.names import quote

_BLOCK = 1 << 20
_MOST_LAYERS = 3
_WORKBOOK_PARTS = ("xl/workbook.xml", "xl/workbook.bin", "content.xml")
_OTHER_OFFICE_PARTS = {"word/document.xml", "ppt/presentation.xml"}
_TAR_MAGIC = slice(257, 265)
_UNPACKING_ERRORS = (
    OSError, EOFError, RuntimeError, UnicodeError, zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError,
)  # fmt: skip


class Plain:
    """A file. A temporary one is removed once nothing refers to it, and travels with its content when pickled."""

    def __init__(self, path: Path, name: str, is_temporary: bool = False) -> None:
        self.path, self.name, self._is_temporary = path, name, is_temporary
        self.partition: Partition = {}
        if is_temporary:
            weakref.finalize(self, path.unlink, missing_ok=True)

    @staticmethod
    def holding(blocks: Iterable[bytes], name: str, suffix: str = "") -> "Plain":
        with tempfile.NamedTemporaryFile(prefix="linkfit-", suffix=suffix, delete=False, buffering=0) as file:
            plain = Plain(Path(file.name), name, is_temporary=True)
            for block in blocks:
                try:
                    while block:
                        block = block[file.write(block) :]
                except OSError as error:
                    raise write_error(error, f"a temporary copy of {quote(name)} (TMPDIR sets the folder)") from error
        return plain

    def within(self, partition: Partition) -> "Plain":
        """The same file, now known to lie in this partition."""
        self.partition = partition | self.partition
        return self

    @property
    def label(self) -> str:
        return quote(self.name)

    @property
    def size(self) -> int:
        return self.path.stat().st_size

    def head(self, count: int) -> bytes:
        return self.read(0, count)

    def read(self, start: int, stop: int) -> bytes:
        with self.path.open("rb") as file:
            file.seek(start)
            return file.read(stop - start)

    def blocks(self) -> Iterator[bytes]:
        with self.path.open("rb") as file:
            yield from _blocks(file)

    def __reduce__(self) -> tuple[Any, ...]:
        if self._is_temporary:
            return Plain.holding, ([self.path.read_bytes()], self.name)
        return Plain, (self.path.absolute(), self.name)


def plain_files(location: Any) -> Iterator[Plain]:
    """`location` is a path, a folder, a glob, "-" for standard input, an open file, or a list of paths."""
    if isinstance(location, Plain):
        yield from _unpacked(location, location.size)
    elif isinstance(location, list | tuple):
        yield from _listed(location)
    elif is_stream(location) or str(location) == "-":
        stream = location if is_stream(location) else sys.stdin.buffer
        yield from plain_files(Plain.holding(_blocks(stream), str(getattr(stream, "name", "the stream"))))
    else:
        paths = expand(location)
        root = root_of(location)
        for path in paths:
            try:
                with path.open("rb") as stream:
                    file = Plain(path, str(path)) if path.is_file() else Plain.holding(_blocks(stream), str(path))
            except OSError as error:
                raise DataError(f"Cannot read {quote(path)}: {error.strerror}.") from None
            yield from plain_files(file.within(partition_of(path.relative_to(root))))


def is_stream(data: Any) -> bool:
    """A pandas frame answers `read` with its column of that name, which cannot be called."""
    return callable(getattr(data, "read", None))


def _listed(locations: Sequence[Any]) -> list[Plain]:
    """Here a key=value folder is a partition if the files differ in it."""
    files = [file for location in locations for file in plain_files(location)]
    partitions = [partition_of(PurePath(file.name)) for file in files]
    varying = {key for one in partitions for key in one if one[key] != partitions[0].get(key)}
    return [
        file.within({key: value for key, value in partition.items() if key in varying})
        for file, partition in zip(files, partitions, strict=True)
    ]


def is_workbook(file: Plain) -> bool:
    if not file.head(4).startswith(b"PK\x03\x04"):
        return file.head(4) == b"\xd0\xcf\x11\xe0"
    with zipfile.ZipFile(file.path) as archive:
        return any(part in archive.namelist() for part in _WORKBOOK_PARTS)


def _unpacked(file: Plain, packed_size: int, layers: int = 0) -> list[Plain]:
    head = file.head(_TAR_MAGIC.stop)
    written = 0

    def guarded(stream: Any) -> Iterator[bytes]:
        nonlocal written
        with stream:
            for block in _blocks(stream):
                written += len(block)
                check_unpacked(written, packed_size, file.label)
                yield block

    def members(by_name: dict[str, Any], open_member: Callable[[Any], Any]) -> list[Plain]:
        """Each is copied to a temporary file, so its name in the archive is never a path on disk."""
        by_path = {PurePosixPath(name): member for name, member in by_name.items()}
        return [
            Plain.holding(guarded(open_member(by_path[path])), f"{file.name}/{path}").within(partition_of(path))
            for path in data_files(list(by_path), file.label)
        ]

    try:
        if head.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(file.path) as archive:
                check_unpacked(sum(member.file_size for member in archive.infolist()), packed_size, file.label)
                if is_workbook(file):
                    return [file]
                if _OTHER_OFFICE_PARTS.intersection(archive.namelist()):
                    raise DataError(f"{file.label} is a Word or PowerPoint document. Save its table as CSV or Excel.")
                inner = members({one.filename: one for one in archive.infolist() if one.file_size}, archive.open)
        elif head[_TAR_MAGIC] in (b"ustar\x0000", b"ustar  \x00"):
            with tarfile.open(file.path, "r:") as tar:
                inner = members({one.name: one for one in tar if one.isfile() and one.size}, tar.extractfile)
        elif opener := _decompressor(head):
            inner = [Plain.holding(guarded(opener(file.path)), re.sub(r"(?i)\.(gz|zstd?|bz2|xz)$", "", file.name))]
        else:
            return [file]
    except _UNPACKING_ERRORS as error:
        raise DataError(f"Cannot unpack {file.label}; it may be truncated: {error}") from None
    if layers == _MOST_LAYERS or not inner:
        raise DataError(f"The archive {file.label} holds no data file. Unpack it, and give the file itself.")
    # Each member gets its share of the allowance, so that nesting cannot multiply it.
    share = packed_size // len(inner)
    return [plain for one in inner for plain in _unpacked(one.within(file.partition), share, layers + 1)]


def _decompressor(head: bytes) -> Any:
    if head.startswith(b"\x28\xb5\x2f\xfd"):
        import pyarrow as pa

        return lambda path: pa.CompressedInputStream(pa.OSFile(str(path)), "zstd")
    if head.startswith(b"BZh") and head[4:10] == b"1AY&SY":
        return bz2.open
    return gzip.open if head.startswith(b"\x1f\x8b") else lzma.open if head.startswith(b"\xfd7zXZ") else None


def _blocks(stream: Any) -> Iterator[bytes]:
    for block in iter(lambda: stream.read(_BLOCK) or None, None):
        yield block.encode() if isinstance(block, str) else block


def line_at(file: Plain, position: int) -> int:
    """The number of the line that holds a byte."""
    blocks = map(partial(_up_to, file, position), range(0, position, _BLOCK))
    return 1 + sum(block.count(b"\n") or block.count(b"\r") for block in blocks)


def _up_to(file: Plain, stop: int, start: int) -> bytes:
    return file.read(start, min(start + _BLOCK, stop))
