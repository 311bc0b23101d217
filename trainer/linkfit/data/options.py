"""The options of reading. Each settles something that is otherwise inferred."""

import codecs
from typing import Any, Literal

from pydantic import Field, field_validator

from linkfit.options import Names, Options


class ReadOptions(Options):
    categorical: Names = Field([], description="Columns to read as categorical, whatever they hold.")
    numeric: Names = Field([], description="Columns to read as numbers, even if they look like codes.")
    levels: dict[str, list[Any]] = Field({}, description="The levels of a categorical column, in order.")
    columns: Names | None = Field(None, description="Read only these columns.")
    format: Literal["csv", "parquet", "arrow", "excel", "jsonl", "arff", "svmlight"] | None = Field(
        None, description="The file format. By default the content decides."
    )
    sep: str | None = Field(None, description='The separator of fields: one character, "tab" or "space".')
    header: bool | None = Field(None, description="Whether the first row names the columns.")
    skip_rows: int | None = Field(None, ge=0, description="The number of lines above the header.")
    encoding: str | None = Field(None, description="The text encoding, if it is not UTF-8, UTF-16 or Windows-1252.")
    decimal: Literal[".", ","] | None = Field(None, description="The decimal mark.")
    date_order: Literal["dmy", "mdy"] | None = Field(None, description="How to read a date such as 03/04/2024.")
    missing: Names = Field([], description="More spellings of a missing value.")
    real_levels: Names = Field([], description='Text that is a real level, not a missing value, such as "NA".')
    sheet: int | str | None = Field(None, description="The sheet of a workbook, by name or by position from 0.")

    @field_validator("sep")
    @classmethod
    def _one_character(cls, sep: str) -> str:
        sep = {"tab": "\t", "\\t": "\t", "space": " "}.get(sep, sep)
        if len(sep) != 1 or not sep.isascii() or sep in '"\r\n\0':
            raise ValueError('Give one ASCII character, "tab" or "space"')
        return sep

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, encoding: str) -> str:
        try:
            b"    ".decode(encoding, "replace")
        except (LookupError, ValueError):
            raise ValueError('Give the name of a text encoding, such as "utf-8" or "gbk"') from None
        return codecs.lookup(encoding).name
