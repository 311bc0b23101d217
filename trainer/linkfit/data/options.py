"""The options of reading. Each fixes something that is otherwise inferred."""

import codecs
from typing import Any, Literal

from pydantic import Field, field_validator

from linkfit.options import Names, Options

Format = Literal["csv", "parquet", "arrow", "excel", "jsonl", "arff", "svmlight", "stata", "sas", "spss"]


class ReadOptions(Options):
    categorical: Names = Field([], description="Columns to read as categorical, whatever they hold.")
    numeric: Names = Field([], description="Columns to read as numbers, even if they look like codes.")
    levels: dict[str, list[Any]] = Field({}, description="The levels of a categorical column, in order.")
    columns: Names | None = Field(None, description="Read only these columns.")
    format: Format | None = Field(None, description="The file format. By default the content decides.")
    sep: str | None = Field(None, description='The separator of fields: one character, "tab" or "space".')
    header: bool | None = Field(None, description="Whether the first row names the columns.")
    skip_rows: int | None = Field(None, ge=0, description="The number of lines above the header.")
    skip_footer: int | None = Field(
        None, ge=0, description="The number of rows below the table, such as totals and notes. Blank ones do not count."
    )
    encoding: str | None = Field(None, description="The text encoding, if it is not UTF-8, UTF-16 or Windows-1252.")
    decimal: Literal[".", ","] | None = Field(None, description="The decimal mark.")
    date_order: Literal["dmy", "mdy"] | None = Field(None, description="How to read a date such as 03/04/2024.")
    latest_year: int | None = Field(
        None, ge=100, le=9999, description="The latest year that two digits can stand for: with 2030, 31 is 1931."
    )
    missing: Names = Field([], description="More spellings of a missing value. A number matches by its value.")
    real_levels: Names = Field([], description='Text that is a real level, not a missing value, such as "NA".')
    sheet: int | str | None = Field(None, description="The sheet of a workbook, by name or by position from 0.")

    def for_validation(self) -> "ReadOptions":
        """Drop what describes the training file alone. Its conventions still apply, unless the cells contradict."""
        if not self.model_fields_set:
            return self
        skip_footer = 0 if self.skip_footer == 0 else None
        return self.changed(levels=None, decimal=None, date_order=None, encoding=None, skip_footer=skip_footer)

    @field_validator("sep")
    @classmethod
    def _one_character(cls, sep: str) -> str:
        sep = {"tab": "\t", "\\t": "\t", "space": " "}.get(sep, sep)
        if len(sep) != 1 or not sep.isascii() or sep in '"\r\n\0':
            raise ValueError('Give one ASCII character, "tab" or "space"')
        return sep

    @field_validator("encoding")
    @classmethod
    def _canonical_encoding(cls, encoding: str) -> str:
        try:
            b"    ".decode(encoding, "replace")
        except (LookupError, ValueError):
            raise ValueError('Give the name of a text encoding, such as "utf-8" or "gbk"') from None
        return codecs.lookup(encoding).name
