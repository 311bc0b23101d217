"""How a source writes its numbers, dates and missing values. A model keeps this, and reads later rows alike."""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal, Self

from linkfit.options import Options

Mark = Literal[".", ","]
DateOrder = Literal["dmy", "mdy"]


class Conventions(Options):
    """Model files and stored frames hold these fields by name, so one may be added but never renamed.

    A dict holds the columns that differ from the file as a whole, by their folded names.
    """

    of_options: ClassVar = ("decimal", "date_order", "latest_year", "missing", "real_levels", "encoding")

    decimal: Mark | None = None
    decimal_marks: dict[str, Mark] = {}  # noqa: RUF012
    date_order: DateOrder | None = None
    date_orders: dict[str, DateOrder] = {}  # noqa: RUF012
    latest_year: int | None = None
    latest_years: dict[str, int] = {}  # noqa: RUF012
    missing: list[str] = []  # noqa: RUF012
    inferred_markers: list[str] = []  # These, such as "?", stood among numbers and were not given.  # noqa: RUF012
    real_levels: list[str] = []  # noqa: RUF012
    encoding: str | None = None
    separator: str | None = None

    @classmethod
    def stored(cls, fields: Mapping[str, Any]) -> Self:
        """Build conventions from stored fields, ignoring the empty ones and any that a later release has added."""
        return cls.of({name: value for name, value in fields.items() if value and name in cls.model_fields})

    def updated(self, newer: "Conventions") -> "Conventions":
        """Markers add up. Otherwise the newer conventions hold, where they say anything."""
        if not (self.model_fields_set and newer.model_fields_set):
            return self if self.model_fields_set else newer
        fields = self.given()
        for name, value in newer.given().items():
            if isinstance(value, list):
                fields[name] = sorted({*getattr(self, name), *value})
            elif isinstance(value, dict):
                fields[name] = getattr(self, name) | value
            else:
                fields[name] = value
        return self.stored(fields)
