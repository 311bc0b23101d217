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
from pathlib import Path, PurePath, PurePosixPath
from typing import Any

from linkfit.data.folders import Partition, data_files, expand, partition_of, root_of
from linkfit.limits import check_unpacked
from linkfit_scorer.atomic import write_error
from linkfit_scorer.errors import DataError
from linkfit_scorer.names import quote

_BLOCK_BYTES = 1 << 20
_MOST_LAYERS = 3  # This allows a .tar.gz inside a .zip, and stops an archive that contains itself.
_WORKBOOK_PARTS = ("xl/workbook.xml", "xl/workbook.bin", "content.xml")
_OTHER_OFFICE_PARTS = {"word/document.xml", "ppt/presentation.xml"}
_TAR_MAGIC = slice(257, 265)
_UNPACKING_ERRORS = (
    OSError, EOFError, RuntimeError, UnicodeError, zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError,
)  # fmt: skip


class PlainFile:
    """A file. A temporary one is removed once nothing refers to it, and travels with its content when pickled."""

    def __init__(self, path: Path, name: str, is_temporary: bool = False) -> None:
        self.path = path
        self.name = name
        self._is_temporary = is_temporary
        self.partition: Partition = {}
        if is_temporary:
            weakref.finalize(self, path.unlink, missing_ok=True)

    @staticmethod
    def holding(blocks: Iterable[bytes], name: str, suffix: str = "") -> "PlainFile":
        """Write the blocks to a temporary file, which messages will call `name`."""
        with tempfile.NamedTemporaryFile(prefix="linkfit-", suffix=suffix, delete=False, buffering=0) as file:
            plain = PlainFile(Path(file.name), name, is_temporary=True)
            for block in blocks:
                try:
                    while block:
                        block = block[file.write(block) :]
                except OSError as error:
                    raise write_error(error, f"a temporary copy of {quote(name)} (TMPDIR sets the folder)") from error
        return plain

    def within(self, partition: Partition) -> "PlainFile":
        """Record that the file lies in this partition, and return the file."""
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
            return PlainFile.holding, ([self.path.read_bytes()], self.name)
        return PlainFile, (self.path.absolute(), self.name)


def plain_files(location: Any) -> Iterator[PlainFile]:
    """`location` is a path, a folder, a glob, "-" for standard input, an open file, or a list of paths."""
    if isinstance(location, PlainFile):
        yield from _unpacked(location, location.size)
    elif isinstance(location, list | tuple):
        yield from _listed(location)
    elif is_stream(location) or str(location) == "-":
        stream = location if is_stream(location) else sys.stdin.buffer
        yield from plain_files(PlainFile.holding(_blocks(stream), str(getattr(stream, "name", "the stream"))))
    else:
        paths = expand(location)
        root = root_of(location)
        for path in paths:
            try:
                with path.open("rb") as stream:
                    file = (
                        PlainFile(path, str(path)) if path.is_file() else PlainFile.holding(_blocks(stream), str(path))
                    )
            except OSError as error:
                raise DataError(f"Cannot read {quote(path)}: {error.strerror}.") from None
            yield from plain_files(file.within(partition_of(path.relative_to(root))))


def is_stream(data: Any) -> bool:
    """A pandas frame answers `read` with its column of that name, which cannot be called."""
    return callable(getattr(data, "read", None))


def _listed(locations: Sequence[Any]) -> list[PlainFile]:
    """Here a key=value folder is a partition if the files differ in it."""
    files = [file for location in locations for file in plain_files(location)]
    partitions = [partition_of(PurePath(file.name)) for file in files]
    varying = {key for partition in partitions for key in partition if partition[key] != partitions[0].get(key)}
    return [
        file.within({key: value for key, value in partition.items() if key in varying})
        for file, partition in zip(files, partitions, strict=True)
    ]


def is_workbook(file: PlainFile) -> bool:
    if not file.head(4).startswith(b"PK\x03\x04"):
        return file.head(4) == b"\xd0\xcf\x11\xe0"
    with zipfile.ZipFile(file.path) as archive:
        return any(part in archive.namelist() for part in _WORKBOOK_PARTS)


def _unpacked(file: PlainFile, packed_size: int, layers: int = 0) -> list[PlainFile]:
    """Take off every layer of packing. `packed_size` is the size that the limit on compression is measured from."""
    try:
        members = _members(file, packed_size)
    except _UNPACKING_ERRORS as error:
        raise DataError(f"Cannot unpack {file.label}; it may be truncated: {error}") from None
    if members is None:
        return [file]
    if layers == _MOST_LAYERS or not members:
        raise DataError(f"The archive {file.label} holds no data file. Unpack it, and give the file itself.")
    # Each member gets its share of the allowance, so that nesting cannot multiply it.
    share = packed_size // len(members)
    return [plain for member in members for plain in _unpacked(member.within(file.partition), share, layers + 1)]


def _members(file: PlainFile, packed_size: int) -> list[PlainFile] | None:
    """Take off one layer of packing and return the files inside, or return None if the file is not packed."""
    head = file.head(_TAR_MAGIC.stop)
    extractor = _Extractor(file, packed_size)
    if head.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(file.path) as archive:
            check_unpacked(sum(member.file_size for member in archive.infolist()), packed_size, file.label)
            if is_workbook(file):
                return None
            if _OTHER_OFFICE_PARTS.intersection(archive.namelist()):
                raise DataError(f"{file.label} is a Word or PowerPoint document. Save its table as CSV or Excel.")
            zipped = {member.filename: member for member in archive.infolist() if member.file_size}
            return extractor.copy_members(zipped, archive.open)
    if head[_TAR_MAGIC] in (b"ustar\x0000", b"ustar  \x00"):
        with tarfile.open(file.path, "r:") as tar:
            tarred = {member.name: member for member in tar if member.isfile() and member.size}
            return extractor.copy_members(tarred, tar.extractfile)
    if decompress := _decompressor(head):
        name = re.sub(r"(?i)\.(gz|zstd?|bz2|xz)$", "", file.name)
        return [extractor.copy(decompress(file.path), name)]
    return None


class _Extractor:
    """Copies what an archive holds to temporary files, and stops once their total size is beyond the limit."""

    def __init__(self, archive: PlainFile, packed_size: int) -> None:
        self._archive = archive
        self._packed_size = packed_size
        self._written = 0

    def copy(self, stream: Any, name: str) -> PlainFile:
        return PlainFile.holding(self._counted_blocks(stream), name)

    def copy_members(self, by_name: dict[str, Any], open_member: Callable[[Any], Any]) -> list[PlainFile]:
        """Copy the members that hold rows. A member's name in the archive is never used as a path on disk."""
        by_path = {PurePosixPath(name): member for name, member in by_name.items()}
        return [
            self.copy(open_member(by_path[path]), f"{self._archive.name}/{path}").within(partition_of(path))
            for path in data_files(list(by_path), self._archive.label)
        ]

    def _counted_blocks(self, stream: Any) -> Iterator[bytes]:
        with stream:
            for block in _blocks(stream):
                self._written += len(block)
                check_unpacked(self._written, self._packed_size, self._archive.label)
                yield block


def _decompressor(head: bytes) -> Any:
    """Return the function that opens a compressed file with these first bytes, or None."""
    if head.startswith(b"\x28\xb5\x2f\xfd"):
        import pyarrow as pa

        return lambda path: pa.CompressedInputStream(pa.OSFile(str(path)), "zstd")
    if head.startswith(b"BZh") and head[4:10] == b"1AY&SY":
        return bz2.open
    if head.startswith(b"\x1f\x8b"):
        return gzip.open
    if head.startswith(b"\xfd7zXZ"):
        return lzma.open
    return None


def _blocks(stream: Any) -> Iterator[bytes]:
    while block := stream.read(_BLOCK_BYTES):
        yield block.encode() if isinstance(block, str) else block


def line_at(file: PlainFile, position: int) -> int:
    """Return the number of the line that holds a byte."""
    line = 1
    for start in range(0, position, _BLOCK_BYTES):
        block = file.read(start, min(start + _BLOCK_BYTES, position))
        line += block.count(b"\n") or block.count(b"\r")
    return line
