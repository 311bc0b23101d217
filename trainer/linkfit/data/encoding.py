"""Text in any encoding, as a file in UTF-8."""

import codecs
import os
import re

from linkfit.data.unpack import PlainFile, line_at
from linkfit.progress import warn
from linkfit_scorer.errors import DataError

_SAMPLE_BYTES = 4096
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19\x1c-\x1e]")  # Text has tabs, line ends and escapes, but not these.
_LEAST_UTF16_ZEROS = 0.25  # More than this share of UTF-16's bytes are zero, since each digit and separator has one.
_UNDEFINED_IN_WINDOWS_1252 = re.compile(rb"[\x81\x8d\x8f\x90\x9d]")


def as_utf8(file: PlainFile, encoding: str | None, trained: str | None = None) -> PlainFile:
    """Return the file itself if it is UTF-8, or else a copy that is.

    `trained` is the encoding that was given for the training data. It serves for a file that is not Unicode.
    """
    head = file.head(_SAMPLE_BYTES)
    encoding = encoding or next((name for bom, name in _BOMS if head.startswith(bom)), None)
    if encoding is None and 0 in head:
        encoding = _encoding_with_zeros(head, file)
    if encoding in (None, "utf-8"):
        line, has_multibyte = _first_invalid_line(file)
        if line is None:
            return file
        if encoding is None and trained and not trained.startswith("utf"):
            encoding = trained
        elif encoding or has_multibyte or not _is_western(file):
            raise DataError(f"Line {line} of {file.label} is not valid UTF-8. Correct it, or give the `encoding`.")
        else:
            warn(f"{file.label} is not UTF-8, so it was read as Windows-1252. If that is wrong, give the `encoding`.")
            encoding = "cp1252"
    try:
        return PlainFile.holding(map(str.encode, codecs.iterdecode(file.blocks(), str(encoding))), file.name)
    except (UnicodeError, LookupError):
        raise DataError(f"{file.label} is not valid {encoding}. Give the right `encoding`.") from None


def without_ctrl_z(file: PlainFile) -> PlainFile:
    """Programs from the days of DOS close a text file with Ctrl-Z."""
    if file.read(max(file.size - 1, 0), file.size) != b"\x1a":
        return file
    copy = PlainFile.holding(file.blocks(), file.name)
    os.truncate(copy.path, file.size - 1)
    return copy


def _encoding_with_zeros(head: bytes, file: PlainFile) -> str | None:
    """Recognize UTF-16 without a BOM. Return None for text that is padded with zero bytes, and refuse anything else."""
    if head.count(0) > _LEAST_UTF16_ZEROS * len(head):
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
        text = head.decode(encoding, "ignore")
        if "\0" not in text and not _CONTROL.search(text) and re.search(r"[\r\n,;\t]", text):
            return encoding
    text = head.decode("latin-1")
    if not _CONTROL.search(text) and re.match(r"[^\0]+[\r\n]", text):
        return None
    raise DataError(f"{file.label} is not text, nor any format that linkfit reads. See `format`.")


def _first_invalid_line(file: PlainFile) -> tuple[int | None, bool]:
    """Return the first line that is not UTF-8, if any, and whether valid characters beyond ASCII come before it.

    Such characters show that the file is damaged UTF-8, and not in another encoding.
    """
    decoder = codecs.getincrementaldecoder("utf-8")()
    position = 0
    has_multibyte = False
    try:
        for block in file.blocks():
            unfinished_character, _ = decoder.getstate()
            if unfinished_character or not block.isascii():
                has_multibyte |= not decoder.decode(block).isascii()
            position += len(block)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError as error:
        has_multibyte |= not error.object[: error.start].isascii()
        return line_at(file, position + error.start), has_multibyte
    return None, has_multibyte


def _is_western(file: PlainFile) -> bool:
    """Western text has accents here and there; Chinese, Cyrillic or Greek has nothing else in a word."""
    sample = next(block for block in file.blocks() if not block.isascii())
    runs = list(map(len, re.findall(rb"[\x80-\xff]+", sample)))
    return not _UNDEFINED_IN_WINDOWS_1252.search(sample) and runs.count(1) >= len(runs) / 2
