"""A row below the header that gives the units of the columns."""

import re
from collections.abc import Collection

from linkfit.data.formats.records import Row, forms_in, value_columns
from linkfit.data.spelling import Form, form_of

_UNIT = re.compile(
    r"[(\[]?(in )?([$€£¥%‰]|USD|EUR|GBP|CHF|°[CF]?|[kcmµ]?(m[23²³]?|g|l)|ha|ft|lbs?|mph|[kMG]Wh?|h?Pa|ppm|min"
    r"|(year|month|week|day|hour|minute|second|tonne|dollar|euro|person|thousand|million)s?|per ?cent|count|number)"
    r"(/\w{1,5})?[)\]]?"
)
_CAPTION = re.compile(r"(?i)units?|[(\[].*[)\]]")  # A row of units may have this in a column of text.


def is_units_row(row: Row, below: list[Row], markers: Collection[str]) -> bool:
    """Tell whether the row has a known unit above a column of numbers, and nothing that could be data."""
    cells = [cell.strip() for cell in row]
    columns = value_columns(below)
    has_unit = any(_UNIT.fullmatch(cells[j]) and cells[j] not in markers for j in columns if j < len(cells))
    if not has_unit or any(form.is_value for form in forms_in(row, columns)):
        return False
    others = [cell for j, cell in enumerate(cells) if j not in columns]
    return all(form_of(cell) in (Form.MISSING, Form.LIKELY_MARKER) or _CAPTION.fullmatch(cell) for cell in others)
