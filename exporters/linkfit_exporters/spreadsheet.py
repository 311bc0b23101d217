"""Keeping text as text in CSV files that a spreadsheet may open."""

import re

_FORMULA_START = ("=", "+", "-", "@", "\t", "\r")
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


def as_text(cell: str) -> str:
    """The cell, behind an apostrophe if a spreadsheet would otherwise run it as a formula."""
    runs = cell.lstrip(" ").startswith(_FORMULA_START) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if runs else cell
