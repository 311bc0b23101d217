"""From whatever was given to a plain file on disk: not piped, not compressed and, if it is text, in UTF-8."""

import bz2
import codecs
import glob
import gzip
import lzma
import os
import re
import sys
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from linkfit.limits import check_unpacked
from linkfit.progress import warn
from linkfit_scorer.atomic import write_error
from linkfit_scorer.errors import DataError
from linkfit_scorer.names import quote

_BLOCK = 1 << 20
_MOST_LAYERS = 3
_WORKBOOK_PARTS = ("xl/workbook.xml", "xl/workbook.bin", "content.xml")
_BOMS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))


class Plain:
    """A file. A temporary one is removed once nothing refers to it, and travels with its content when pickled."""

    def __init__(self, path: Path, name: str, is_temporary: bool = False) -> None:
        self.path, self.name, self._is_temporary = path, name, is_temporary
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
    files = {file for top in found for file in top.rglob("*") if _is_data(file.relative_to(top)) and file.is_file()}
    files |= {file for file in found if file.is_file()}
    if not files:
        raise DataError(f"The folder {quote(location)} holds no data files.")
    return sorted(files, key=lambda file: re.sub("[0-9]+", lambda digits: digits[0].zfill(20), str(file)))


def _is_data(relative: Path) -> bool:
    return not any(part.startswith((".", "_", "~$")) for part in relative.parts)


def plain_files(location: Any) -> Iterator[Plain]:
    """`location` is a path, a folder, a glob, "-" for standard input, or an open file."""
    if isinstance(location, Plain):
        yield from _unpacked(location, location.size)
    elif hasattr(location, "read") or str(location) == "-":
        stream = location if hasattr(location, "read") else sys.stdin.buffer
        yield from plain_files(Plain.holding(_blocks(stream), str(getattr(stream, "name", "the stream"))))
    else:
        for path in expand(location):
            try:
                with path.open("rb") as stream:
                    file = Plain(path, str(path)) if path.is_file() else Plain.holding(_blocks(stream), str(path))
            except OSError as error:
                raise DataError(f"Cannot read {quote(path)}: {error.strerror}.") from None
            yield from plain_files(file)


def is_workbook(file: Plain) -> bool:
    if not file.head(4).startswith(b"PK\x03\x04"):
        return file.head(4) == b"\xd0\xcf\x11\xe0"
    with zipfile.ZipFile(file.path) as archive:
        return any(part in archive.namelist() for part in _WORKBOOK_PARTS)


def _unpacked(file: Plain, packed_size: int, layers: int = 0) -> list[Plain]:
    head, written = file.head(10), 0

    def guarded(stream: Any) -> Iterator[bytes]:
        nonlocal written
        with stream:
            for block in _blocks(stream):
                written += len(block)
                check_unpacked(written, packed_size, file.label)
                yield block

    try:
        if head.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(file.path) as archive:
                members = sorted(archive.infolist(), key=lambda member: member.filename)
                check_unpacked(sum(member.file_size for member in members), packed_size, file.label)
                if is_workbook(file):
                    return [file]
                members = [member for member in members if member.file_size and _is_data(Path(member.filename))]
                inner = [Plain.holding(guarded(archive.open(m)), f"{file.name}/{m.filename}") for m in members]
        elif opener := _decompressor(head):
            inner = [Plain.holding(guarded(opener(file.path)), re.sub(r"(?i)\.(gz|zstd?|bz2|xz)$", "", file.name))]
        else:
            return [file]
    except (OSError, EOFError, RuntimeError, UnicodeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError) as error:
        raise DataError(f"Cannot unpack {file.label}; it may be truncated: {error}") from None
    if layers == _MOST_LAYERS or not inner:
        raise DataError(f"The archive {file.label} holds no data file. Unpack it, and give the file itself.")
    # Each member gets its share of the allowance, so that nesting cannot multiply it.
    return [plain for one in inner for plain in _unpacked(one, packed_size // len(inner), layers + 1)]


def _decompressor(head: bytes) -> Any:
    if head.startswith(b"\x28\xb5\x2f\xfd"):
        import pyarrow as pa

        return lambda path: pa.CompressedInputStream(pa.OSFile(str(path)), "zstd")
    if head.startswith(b"BZh") and head[4:] == b"1AY&SY":
        return bz2.open
    return gzip.open if head.startswith(b"\x1f\x8b") else lzma.open if head.startswith(b"\xfd7zXZ") else None


def _blocks(stream: Any) -> Iterator[bytes]:
    for block in iter(lambda: stream.read(_BLOCK) or None, None):
        yield block.encode() if isinstance(block, str) else block


def as_utf8(file: Plain, encoding: str | None) -> Plain:
    head = file.head(4096)
    encoding = encoding or next((name for bom, name in _BOMS if head.startswith(bom)), None)
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding is None and 0 in head:
        raise DataError(f"{file.label} is not text, nor any format that linkfit reads. See `format`.")
    if encoding in (None, "utf-8"):
        line, has_multibyte = _first_invalid_line(file)
        if line is None:
            return file
        if encoding or has_multibyte or not _is_western(file):
            raise DataError(f"Line {line} of {file.label} is not valid UTF-8. Correct it, or give the `encoding`.")
        warn(f"{file.label} is not UTF-8, so it was read as Windows-1252. If that is wrong, give the `encoding`.")
        encoding = "cp1252"
    try:
        return Plain.holding(map(str.encode, codecs.iterdecode(file.blocks(), str(encoding))), file.name)
    except UnicodeError:
        raise DataError(f"{file.label} is not valid {encoding}. Give the right `encoding`.") from None


def _first_invalid_line(file: Plain) -> tuple[int | None, bool]:
    """And whether valid characters beyond ASCII come before it, which shows that the file is damaged UTF-8."""
    decoder, position, has_multibyte = codecs.getincrementaldecoder("utf-8")(), 0, False
    try:
        for block in file.blocks():
            if not block.isascii() or decoder.getstate()[0]:
                has_multibyte |= not decoder.decode(block).isascii()
            position += len(block)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError as error:
        return line_at(file, position + error.start), has_multibyte or not error.object[: error.start].isascii()
    return None, has_multibyte


def _is_western(file: Plain) -> bool:
    """Western text has accents here and there; Chinese, Cyrillic or Greek has nothing else in a word."""
    sample = next(block for block in file.blocks() if not block.isascii())
    runs = list(map(len, re.findall(rb"[\x80-\xff]+", sample)))
    return not re.search(rb"[\x81\x8d\x8f\x90\x9d]", sample) and runs.count(1) >= len(runs) / 2


def line_at(file: Plain, position: int) -> int:
    """The number of the line that holds a byte."""
    blocks = map(partial(_up_to, file, position), range(0, position, _BLOCK))
    return 1 + sum(block.count(b"\n") or block.count(b"\r") for block in blocks)


def _up_to(file: Plain, stop: int, start: int) -> bytes:
    return file.read(start, min(start + _BLOCK, stop))
