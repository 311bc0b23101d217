"""What the cells of a column say about its type. Evidence adds up over chunks, so all rows have a vote."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array
from linkfit.data.chunk import Cells, Chunk, Factor, ReadAs, Text
from linkfit.data.markers import Markers
from linkfit.data.spelling import DATES, NUMBERS, POSIX_LATEST_YEAR, Form, form_of, without_typed_suffix, written_year
from linkfit_scorer.model.cells import MISSING_SPELLINGS
from linkfit_scorer.model.columns import Coded
from linkfit_scorer.names import quote

FEW_VALUES = 15  # whole numbers with no more distinct values than this may be codes, beside words such as "4+"
_WORDS_ENOUGH = 200  # leading distinct cells that, if all are words, make a chunk's column text
_WORDS_SAMPLED = 50  # to see whether the words are amounts with a unit
# 12 kg, 1.5kg, $1.2M or <0.5, but not a month such as 1987 Jan, nor a code such as A01.1 or 12B.
_AMOUNT_WITH_UNIT = re.compile(
    r"(?![0-9]{4} (?:Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec))"
    r"(?:[<>~≤≥$€£] ?[0-9][0-9.,]* ?[^\d]{0,6}|-?[0-9][0-9,.]*(?:[.,][0-9]+| )[^\d]{1,6}"
    r"|[^\d]{1,4} [0-9.,]+[.,][0-9]{2})"
)
_SUBDIVIDED_CODE = re.compile(r"[0-9]+[A-Da-d]")  # 136A, beside 136; a later letter is more likely a unit or a slip
_OPEN_CLASS = re.compile(r"[0-9]+\+")  # 7+, beside the counts up to 6
_MISSING_WORDS = frozenset(MISSING_SPELLINGS) - {""}
_DECIMAL_OR_THOUSAND = re.compile(r"-?[1-9][0-9]{0,2}[.,][0-9]{3}")
_PLAIN_DECIMAL = re.compile(r"-?(0|[1-9][0-9]*)\.[0-9]+")
_TRAILING_MINUS = re.compile(r"[0-9]+-")
_ACCOUNTING = re.compile(r"[($€£¥]|[-\u2013\u2014]  ")  # a spreadsheet pads the dash that it shows for zero
_ZERO_DASHES = frozenset("-\u2013\u2014")


class Reading(NamedTuple):
    """How a column's cells are to be read."""

    kind: str
    decimal: str = "."
    date_order: str = "dmy"
    missing: frozenset[str] = frozenset()  # besides the usual spellings
    real: frozenset[str] = frozenset()
    order: tuple[object, ...] = ()
    is_closed: bool = False  # to levels outside `order`
    latest_year: int = POSIX_LATEST_YEAR  # that two digits can stand for


@dataclass(frozen=True)
class Evidence:
    counts: Array = field(default_factory=lambda: np.zeros(len(Form), np.int64))  # cells of each form
    examples: dict[Form, tuple[int, str]] = field(default_factory=dict)  # the first row number and text
    distinct_numbers: int = 0  # in any one chunk
    distinct_words: int = 0
    inferred_markers: frozenset[str] = frozenset()  # cells such as ?, - or null, which among numbers are missing
    years: frozenset[int] = frozenset()  # as written, so below 100 for two digits
    is_factor: bool = False
    is_declared_text: bool = False
    has_typed_numbers: bool = False
    has_markers: bool = False  # of those that were given
    has_hundreds: bool = False  # whole numbers of three digits, which would stand beside 1.250 if that is a thousand
    has_units: bool = False  # its words are amounts such as 12 kg
    has_accounting_dash: bool = False  # a dash among amounts as accountants write them, where it may be a zero
    has_ambiguous_levels: bool = False  # such as 2.500, in a column that a typed format holds as categorical
    missing_words: frozenset[str] = frozenset()  # such as NA in a text file, which a model may know as a level
    subdivided_codes: int = 0  # words such as 136A
    open_classes: int = 0  # words such as 7+
    trailing_minuses: int = 0  # whole numbers such as 50-, counted only where the first is one
    order: tuple[object, ...] = ()  # of an ordered categorical
    two_spellings: tuple[str, ...] = ()  # of one number, such as 1.1 and 1.10, in any one chunk

    def __add__(self, later: "Evidence") -> "Evidence":
        return Evidence(
            counts=self.counts + later.counts,
            examples=later.examples | self.examples,
            distinct_numbers=max(self.distinct_numbers, later.distinct_numbers),
            distinct_words=max(self.distinct_words, later.distinct_words),
            inferred_markers=self.inferred_markers | later.inferred_markers,
            years=self.years | later.years,
            is_factor=self.is_factor or later.is_factor,
            is_declared_text=self.is_declared_text or later.is_declared_text,
            has_typed_numbers=self.has_typed_numbers or later.has_typed_numbers,
            has_markers=self.has_markers or later.has_markers,
            has_hundreds=self.has_hundreds or later.has_hundreds,
            has_units=self.has_units or later.has_units,
            has_accounting_dash=self.has_accounting_dash or later.has_accounting_dash,
            has_ambiguous_levels=self.has_ambiguous_levels or later.has_ambiguous_levels,
            missing_words=self.missing_words | later.missing_words,
            subdivided_codes=self.subdivided_codes + later.subdivided_codes,
            open_classes=self.open_classes + later.open_classes,
            trailing_minuses=self.trailing_minuses + later.trailing_minuses,
            order=self.order if self.order == later.order else tuple(dict.fromkeys(self.order + later.order)),
            two_spellings=self.two_spellings or later.two_spellings,
        )

    def first(self, *forms: Form) -> tuple[int, str]:
        """The row number and the text of the first cell that has one of the forms."""
        return min(self.examples[form] for form in forms if form in self.examples)

    def example(self, *forms: Form) -> str:
        row, text = self.first(*forms)
        return f"{quote(without_typed_suffix(text))} in row {row}"

    def has(self, *forms: Form) -> bool:
        return any(form in self.examples for form in forms)


def gather(chunk: Chunk, roles: Mapping[str, ReadAs], markers: Markers, is_uniform: bool) -> dict[str, Evidence]:
    """`is_uniform`: all chunks type a column alike, so that plain numbers need no evidence."""
    return {
        name: _of_coded(cells, roles[name], markers, chunk) if isinstance(cells, Coded) else _of_array(cells, markers)
        for name, cells in chunk.columns.items()
        if not (is_uniform and _is_plain(cells, roles[name]))
    }


def _is_plain(cells: Cells, role: ReadAs) -> bool:
    return role.kind in ("auto", "numeric") and not isinstance(cells, Coded) and cells.dtype.kind != "M"


def _of_array(values: Array, markers: Markers) -> Evidence:
    if not len(values) or (values.dtype.kind in "fM" and np.isnan(values[0]) and np.isnan(values).all()):
        return Evidence()
    counts = np.zeros(len(Form), np.int64)
    if values.dtype.kind != "M":
        counts[Form.WHOLE] = len(values)
        return Evidence(counts, distinct_numbers=FEW_VALUES + 1, has_typed_numbers=True)
    counts[Form.DATE] = len(values)
    dates = markers.blanked(values)
    ends = np.array([np.fmin.reduce(dates), np.fmax.reduce(dates)])
    years = 1970 + ends[~np.isnat(ends)].astype("datetime64[Y]").astype(int)
    return Evidence(counts, years=frozenset(years[years >= 100].tolist()))


def _of_coded(cells: Coded, role: ReadAs, markers: Markers, chunk: Chunk) -> Evidence:
    is_file_text = isinstance(cells, Text) and not cells.is_declared
    missing_words = _MISSING_WORDS.intersection(cells.levels) if is_file_text else frozenset()
    if role.kind in ("categorical", "verbatim") or (role.kind == "auto" and not isinstance(cells, Text)):
        is_ordered = isinstance(cells, Factor) and cells.is_ordered
        sampled = [level for level in cells.levels[:_WORDS_SAMPLED] if isinstance(level, str)]
        return Evidence(
            is_factor=True,
            has_ambiguous_levels=not is_file_text and any(map(_DECIMAL_OR_THOUSAND.fullmatch, sampled)),
            missing_words=missing_words,
            order=tuple(cells.levels) if is_ordered else (),
            two_spellings=_two_spellings(cells) if role.kind != "verbatim" else (),
        )
    texts = list(map(str, cells.levels))
    if len(texts) > _WORDS_ENOUGH and all(form_of(text) == Form.WORD for text in texts[:_WORDS_ENOUGH]):
        forms = np.full(len(texts), Form.WORD)
    else:
        forms = np.array(list(map(markers.form_of if markers.texts else form_of, texts)), np.int8)
    by_row = cells.mapped(forms, Form.MISSING)
    counts = np.bincount(by_row, minlength=len(Form))
    found = [Form(form) for form in np.flatnonzero(counts).tolist() if form != Form.MISSING]
    first_rows = {form: int((by_row == form).argmax()) for form in found}

    def having(is_chosen: Array, most: int | None = None) -> list[str]:
        return [texts[level] for level in np.flatnonzero(is_chosen)[:most].tolist()]

    def has_hundreds() -> bool:
        return any(sum(map(str.isdigit, text)) == 3 for text in having(forms == Form.WHOLE))

    def rows_matching(form: Form, pattern: re.Pattern[str]) -> int:
        """Other text is not searched if the form's first cell does not match, since all would have to."""
        if form not in found or not pattern.fullmatch(texts[cells.codes[first_rows[form]]].strip()):
            return 0
        is_match = np.array([pattern.fullmatch(text.strip()) is not None for text in texts])
        return int(cells.mapped(is_match & (forms == form), False).sum())

    words = having(forms == Form.WORD, _WORDS_SAMPLED)
    inferred_markers = frozenset(map(str.strip, having(forms == Form.LIKELY_MARKER)))
    return Evidence(
        counts=counts,
        examples={form: (chunk.number_of(row), texts[cells.codes[row]]) for form, row in first_rows.items()},
        distinct_numbers=int(((forms >= NUMBERS.start) & (forms < NUMBERS.stop)).sum()) if counts[NUMBERS].any() else 0,
        distinct_words=int(np.count_nonzero(forms == Form.WORD)),
        inferred_markers=inferred_markers,
        years=frozenset(map(written_year, having((forms >= DATES.start) & (forms < DATES.stop))))
        if counts[DATES].any()
        else frozenset(),
        is_declared_text=isinstance(cells, Text) and cells.is_declared,
        has_typed_numbers=isinstance(cells, Text) and cells.has_numbers,
        has_markers=bool(markers.texts) and any(map(markers.matches_level, having(forms == Form.MISSING))),
        has_hundreds=Form.POINT_OR_GROUP in found and has_hundreds(),
        has_units=len(words) > FEW_VALUES and all(_AMOUNT_WITH_UNIT.fullmatch(word.strip()) for word in words),
        has_accounting_dash=bool(inferred_markers & _ZERO_DASHES) and any(map(_ACCOUNTING.search, texts)),
        missing_words=missing_words,
        subdivided_codes=rows_matching(Form.WORD, _SUBDIVIDED_CODE),
        open_classes=rows_matching(Form.WORD, _OPEN_CLASS),
        trailing_minuses=rows_matching(Form.WHOLE, _TRAILING_MINUS),
        two_spellings=_two_spellings(cells) if words or not is_file_text else (),
    )


def _two_spellings(cells: Coded) -> tuple[str, ...]:
    """Codes such as 250.1 and 250.10 become one level. So do 1 and 1.0, but those are rarely meant to differ."""
    if not any(isinstance(level, str) and "." in level for level in cells.levels[:_WORDS_SAMPLED]):
        return ()
    first_spellings: dict[str, str] = {}
    for level in cells.levels:
        if isinstance(level, str) and _PLAIN_DECIMAL.fullmatch(spelling := level.strip()):
            first = first_spellings.setdefault(spelling.rstrip("0"), spelling)
            if first != spelling:
                return first, spelling
    return ()
