"""The decimal mark and the date order of each column.

The first of these that says anything decides: the option, the column's own cells, the file's other columns, and the
conventions of the training data.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from linkfit.data.evidence import Evidence
from linkfit.data.spelling import Form, customary_mark
from linkfit.progress import warn
from linkfit_scorer.errors import DataError
from linkfit_scorer.names import fold, quote

MARK_OF_FORM = {Form.POINT: ".", Form.COMMA: ","}
ORDER_OF_FORM = {Form.DAY_FIRST: "dmy", Form.MONTH_FIRST: "mdy"}
AMBIGUOUS_NUMBERS = (Form.POINT_OR_GROUP, Form.COMMA_OR_GROUP)


@dataclass(frozen=True)
class Style:
    """What the first rows of a file show, in all of its columns and not only those that are read."""

    separator: str | None = None
    decimal_marks: Mapping[str, str] = field(default_factory=dict)  # Both mappings go by folded names.
    date_orders: Mapping[str, str] = field(default_factory=dict)
    has_typed_numbers: bool = False
    has_unlike_parts: bool = False  # The files seem to come from systems with different decimal marks.


def shown_by(forms: Mapping[str, Collection[Form]], meanings: Mapping[Form, str]) -> dict[str, str]:
    """Return the mark or the order of each column whose cells show just one, by the column's folded name."""
    shown = {}
    for name, column_forms in forms.items():
        values = [meanings[form] for form in meanings if form in column_forms]
        if len(values) == 1:
            shown[fold(name)] = values[0]
    return shown


class Choice(NamedTuple):
    value: str
    is_guess: bool = False  # Nothing in the file or its options showed it, so a model may know better.


@dataclass(frozen=True)
class Clues:
    """All that is known about the decimal mark, or about the date order. Columns go by their folded names."""

    given: str | None  # The option says this.
    shown: Mapping[str, str]  # The cells of these columns leave one reading only.
    trained: str | None  # The training data as a whole had this.
    trained_by_column: Mapping[str, str]  # These columns of the training data departed from it.

    def in_training(self, name: str) -> str | None:
        return self.trained_by_column.get(fold(name), self.trained)

    def in_other_columns(self, name: str) -> str | None:
        """Return what the other columns show, if they agree.

        A column that differed from this one in training, and still does, says nothing about it.
        """
        trained_here = self.in_training(name)
        candidates = set()
        for shown_there, trained_there in self._shown_and_trained:
            is_unchanged = shown_there == trained_there
            differed = trained_here is not None and trained_there != trained_here
            if not (differed and is_unchanged):
                candidates.add(shown_there)
        return candidates.pop() if len(candidates) == 1 else None

    def likeliest(self, name: str) -> str | None:
        return self.given or self.shown.get(fold(name)) or self.in_other_columns(name) or self.in_training(name)

    def learned(self, chosen: Mapping[str, str]) -> tuple[str | None, dict[str, str]]:
        """Return the convention of the file as a whole, and the columns that depart from it."""
        by_column = {fold(name): value for name, value in chosen.items()} | dict(self.shown)
        values = set(by_column.values())
        overall = self.given or (values.pop() if len(values) == 1 else None)
        return overall, {name: value for name, value in by_column.items() if value != overall}

    @cached_property
    def _shown_and_trained(self) -> set[tuple[str, str | None]]:
        return {(value, self.in_training(name)) for name, value in self.shown.items()}


def decimal_of(name: str, evidence: Evidence, clues: Clues, style: Style, trained_separator: str | None) -> Choice:
    """Choose the decimal mark of a numeric column, and warn where the choice could change a value."""
    if stated := _given_or_shown(name, evidence, clues.given, MARK_OF_FORM, "decimal mark", "decimal"):
        is_lone_comma = stated == "," and not clues.given and "." in clues.shown.values()
        if is_lone_comma and clues.in_training(name) != ",":  # A cell such as 4,6 may then be a list.
            warn(
                f"Column {quote(name)} has {evidence.example(Form.COMMA)}, which was read with a decimal comma, "
                "although other columns have a decimal point. If it is no number, list the column in `categorical`."
            )
        return Choice(stated)
    if not evidence.has(*AMBIGUOUS_NUMBERS):
        return Choice(clues.likeliest(name) or ".")
    ambiguity = f"Column {quote(name)} has {evidence.example(*AMBIGUOUS_NUMBERS)}"
    trained = clues.in_training(name)
    if mark := clues.in_other_columns(name):
        is_plain_point = mark == "." and not evidence.has(Form.COMMA_OR_GROUP)
        is_expected = (mark == trained) if trained else is_plain_point
        if not is_expected:
            warn(
                f"{ambiguity}. It was read with the decimal mark {quote(mark)}, like the other columns; "
                "`decimal` sets it."
            )
        return Choice(mark)
    if trained:
        if {style.separator, trained_separator} == {",", ";"}:  # The file may come from another system.
            warn(
                f"{ambiguity}. It was read with the decimal mark {quote(trained)}, like the training file, "
                "although that had another separator; `decimal` sets it."
            )
        return Choice(trained, is_guess=True)
    return Choice(_guessed_decimal(ambiguity, evidence, style), is_guess=True)


def refuse_thousands_in_unlike_parts(name: str, evidence: Evidence, mark: str) -> None:
    """One file's decimal comma says nothing of the 4.380 in a file from another system."""
    as_thousands = Form.POINT_OR_GROUP if mark == "," else Form.COMMA_OR_GROUP
    if evidence.has(as_thousands):
        raise DataError(
            f"Column {quote(name)} has {evidence.example(as_thousands)}, which could be a decimal or a thousand, and "
            "the files differ in their separators or decimal marks. Read them apart, or confirm one `decimal`."
        )


def _guessed_decimal(ambiguity: str, evidence: Evidence, style: Style) -> str:
    """Guess the mark of cells such as 1,250 and 1.250 from their currency, the separator and the other cells."""
    has_commas = evidence.has(Form.COMMA_OR_GROUP)
    customary = customary_mark(evidence.first(*AMBIGUOUS_NUMBERS)[1])
    has_semicolons = style.separator == ";"  # Programs write these where the comma is the decimal mark.
    if customary == "." and has_commas and not has_semicolons:
        return "."
    ambiguity += ", which could be a decimal or a thousand"
    if has_commas:
        mark = customary or ("." if style.has_typed_numbers else None)
    elif customary == ",":
        mark = ","
    elif has_semicolons or evidence.has_hundreds:
        mark = None if has_semicolons and evidence.has_hundreds else "."
    else:
        return "."
    if mark is None:
        raise DataError(f'{ambiguity}. Set `decimal` to "," or ".".')
    warn(f"{ambiguity}. It was read with the decimal mark {quote(mark)}; `decimal` sets it.")
    return mark


def date_order_of(name: str, evidence: Evidence, clues: Clues) -> Choice:
    """Choose whether the day or the month comes first, and refuse a column for which nothing shows it."""
    if stated := _given_or_shown(name, evidence, clues.given, ORDER_OF_FORM, "order", "date_order"):
        return Choice(stated)
    if not evidence.has(Form.DAY_OR_MONTH):
        return Choice("dmy")
    example = evidence.example(Form.DAY_OR_MONTH)
    ambiguity = f"Column {quote(name)} has {example}, where the day or the month could come first"
    trained = clues.in_training(name)
    if order := clues.in_other_columns(name):
        if order != trained:
            warn(f"{ambiguity}. It was read as {quote(order)}, like the other columns; `date_order` sets it.")
        return Choice(order)
    if trained is None:
        raise DataError(f'{ambiguity}. Set `date_order` to "dmy" or "mdy".')
    return Choice(trained, is_guess=True)


def _given_or_shown(
    name: str, evidence: Evidence, given: str | None, meanings: Mapping[Form, str], what: str, option: str
) -> str | None:
    """Return what the option or the column's cells say. They must agree."""
    forms = [form for form in meanings if evidence.has(form)]
    values = {meanings[form] for form in forms} | ({given} if given else set())
    if len(values) > 1:
        shown = " and ".join(map(evidence.example, forms))
        raise DataError(f"Column {quote(name)} has {shown}. Use one {what} throughout, and give it as `{option}`.")
    return values.pop() if values else None


def common_style(styles: list[Style]) -> Style:
    """Return what the files of a folder agree on."""
    if len(styles) == 1:
        return styles[0]
    separators = {style.separator for style in styles} - {None}
    has_both_separators = separators >= {",", ";"}
    marks = {frozenset(style.decimal_marks.values()) for style in styles}
    return Style(
        separators.pop() if len(separators) == 1 else None,
        _agreed([style.decimal_marks for style in styles]),
        _agreed([style.date_orders for style in styles]),
        any(style.has_typed_numbers for style in styles),
        has_unlike_parts=has_both_separators or marks >= {frozenset("."), frozenset(",")},
    )


def _agreed(by_file: list[Mapping[str, str]]) -> dict[str, str]:
    values_by_column = defaultdict(set)
    for by_column in by_file:
        for name, value in by_column.items():
            values_by_column[name].add(value)
    return {name: values.pop() for name, values in values_by_column.items() if len(values) == 1}
