"""What the cells of a column say about its type. Evidence adds up over chunks, so all rows have a vote."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array
from linkfit.data.chunk import Cells, Chunk, Factor, ReadAs, Text, is_file_text
from linkfit.data.markers import Markers
from linkfit.data.spelling import DATES, NUMBERS, POSIX_LATEST_YEAR, Form, form_of, without_typed_suffix, written_year
from linkfit_scorer.model.cells import MISSING_SPELLINGS
from linkfit_scorer.model.columns import Coded
from linkfit_scorer.names import quote

FEW_VALUES = 15  # Whole numbers with no more distinct values than this may be codes, beside words such as "4+".
_MOST_REMEMBERED = 1000  # distinct texts of a column
_WORDS_ENOUGH = 200  # If so many leading distinct cells are all words, the rest of the chunk is taken for words.
_WORDS_SAMPLED = 50  # A pattern that most levels would share is looked for in only so many.
# This matches 12 kg, 1.5kg, $1.2M or <0.5, but not a month such as 1987 Jan, nor a code such as A01.1 or 12B.
_AMOUNT_WITH_UNIT = re.compile(
    r"(?![0-9]{4} (?:Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec))"
    r"(?:[<>~≤≥$€£] ?[0-9][0-9.,]* ?[^\d]{0,6}|-?[0-9][0-9,.]*(?:[.,][0-9]+| )[^\d]{1,6}"
    r"|[^\d]{1,4} [0-9.,]+[.,][0-9]{2})"
)
_SUBDIVIDED_CODE = re.compile(r"[0-9]+[A-Da-d]")  # 136A subdivides 136. A later letter is more likely a unit.
_OPEN_CLASS = re.compile(r"[0-9]+\+")  # 7+ is the class above the counts up to 6.
_MISSING_WORDS = frozenset(MISSING_SPELLINGS) - {""}
_DECIMAL_OR_THOUSAND = re.compile(r"-?[1-9][0-9]{0,2}[.,][0-9]{3}")
_PLAIN_DECIMAL = re.compile(r"-?(0|[1-9][0-9]*)\.[0-9]+")
_TRAILING_MINUS = re.compile(r"[0-9]+-")
_ACCOUNTING = re.compile(r"[($€£¥]|[-\u2013\u2014]  ")  # A spreadsheet pads the dash that it shows for zero.
_ZERO_DASHES = frozenset("-\u2013\u2014")


class Reading(NamedTuple):
    """How a column's cells are to be read."""

    kind: str
    decimal: str = "."
    date_order: str = "dmy"
    missing: frozenset[str] = frozenset()  # These spell a missing value, besides the usual spellings.
    real: frozenset[str] = frozenset()  # These are levels, even if they spell a missing value.
    order: tuple[object, ...] = ()  # The levels come in this order, if it is not empty.
    is_closed: bool = False  # A level outside `order` is an error.
    latest_year: int = POSIX_LATEST_YEAR  # Two digits stand for no year later than this.


@dataclass(frozen=True)
class Evidence:
    """Describes the cells of one column.

    `counts` has the number of cells of each `Form`, and `examples` the row number and the text of the first.
    """

    counts: Array = field(default_factory=lambda: np.zeros(len(Form), np.int64))
    examples: dict[Form, tuple[int, str]] = field(default_factory=dict)
    distinct_numbers: int = 0  # This and the next are the most that any one chunk has.
    distinct_words: int = 0
    inferred_markers: frozenset[str] = frozenset()  # These cells, such as ? or null, are missing among numbers.
    years: frozenset[int] = frozenset()  # Years are kept as written, so one of two digits is below 100.
    is_factor: bool = False
    is_declared_text: bool = False
    has_typed_numbers: bool = False
    has_markers: bool = False  # Some cell is a marker that the `missing` option lists.
    has_hundreds: bool = False  # Whole numbers of three digits occur, as they would beside 1.250 if that is a thousand.
    has_units: bool = False  # The words are amounts such as 12 kg.
    has_accounting_dash: bool = False  # A dash stands among amounts as accountants write them, so it may be a zero.
    has_ambiguous_levels: bool = False  # A typed format holds levels such as 2.500.
    missing_words: frozenset[str] = frozenset()  # A text file has these, such as NA, which a model may know as levels.
    subdivided_codes: int = 0  # So many cells are words such as 136A.
    open_classes: int = 0  # So many cells are words such as 7+.
    trailing_minuses: int = 0  # So many cells are like 50-. They are counted only if the first whole number is.
    order: tuple[object, ...] = ()  # The source holds an ordered categorical with these levels.
    two_spellings: tuple[str, ...] = ()  # Some chunk spells one number in these two ways, such as 1.1 and 1.10.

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
        """Return the row number and the text of the first cell that has one of the forms."""
        return min(self.examples[form] for form in forms if form in self.examples)

    def example(self, *forms: Form) -> str:
        row, text = self.first(*forms)
        return f"{quote(without_typed_suffix(text))} in row {row}"

    def has(self, *forms: Form) -> bool:
        return any(form in self.examples for form in forms)


def gather(chunk: Chunk, wanted: Mapping[str, ReadAs], markers: Markers, is_uniform: bool) -> dict[str, Evidence]:
    """Return the evidence of each column of a chunk.

    If `is_uniform`, all chunks give a column the same type, so plain numbers need no evidence.
    """
    return {
        name: _of_coded(cells, wanted[name], markers, chunk) if isinstance(cells, Coded) else _of_array(cells, markers)
        for name, cells in chunk.columns.items()
        if not (is_uniform and _is_plain(cells, wanted[name]))
    }


def _is_plain(cells: Cells, read_as: ReadAs) -> bool:
    return read_as.kind in ("auto", "numeric") and not isinstance(cells, Coded) and cells.dtype.kind != "M"


def _of_array(values: Array, markers: Markers) -> Evidence:
    if not len(values) or (values.dtype.kind in "fM" and np.isnan(values[0]) and np.isnan(values).all()):
        return Evidence()
    counts = np.zeros(len(Form), np.int64)
    if values.dtype.kind != "M":
        counts[Form.WHOLE] = len(values)
        return Evidence(counts, distinct_numbers=FEW_VALUES + 1, has_typed_numbers=True)
    counts[Form.DATE] = len(values)
    dates = markers.blanked(values)
    extremes = np.array([np.fmin.reduce(dates), np.fmax.reduce(dates)])
    years = 1970 + extremes[~np.isnat(extremes)].astype("datetime64[Y]").astype(int)
    return Evidence(counts, years=frozenset(years[years >= 100].tolist()))


def _of_coded(cells: Coded, read_as: ReadAs, markers: Markers, chunk: Chunk) -> Evidence:
    is_declared_factor = read_as.kind == "auto" and not isinstance(cells, Text)
    if is_declared_factor or read_as.kind in ("categorical", "verbatim"):
        return _of_factor(cells, read_as)
    return _of_text(cells, markers, chunk)


def _of_factor(cells: Coded, read_as: ReadAs) -> Evidence:
    is_ordered = isinstance(cells, Factor) and cells.is_ordered
    sampled = [level for level in cells.levels[:_WORDS_SAMPLED] if isinstance(level, str)]
    return Evidence(
        is_factor=True,
        has_ambiguous_levels=not is_file_text(cells) and any(map(_DECIMAL_OR_THOUSAND.fullmatch, sampled)),
        missing_words=_missing_words(cells),
        order=tuple(cells.levels) if is_ordered else (),
        two_spellings=_two_spellings(cells) if read_as.kind != "verbatim" else (),
    )


def _of_text(cells: Coded, markers: Markers, chunk: Chunk) -> Evidence:
    """Classify each distinct text once, and count the rows by their codes."""
    texts = list(map(str, cells.levels))
    forms = _shared_forms(tuple(texts), markers) if len(texts) <= _MOST_REMEMBERED else _forms_of(texts, markers)
    form_by_row = cells.mapped(forms, Form.MISSING)
    counts = np.bincount(form_by_row, minlength=len(Form))
    present_forms = [Form(form) for form in np.flatnonzero(counts).tolist() if form != Form.MISSING]
    first_rows = {form: int((form_by_row == form).argmax()) for form in present_forms}
    examples = {form: (chunk.number_of(row), texts[cells.codes[row]]) for form, row in first_rows.items()}

    def texts_where(is_chosen: Array, most: int | None = None) -> list[str]:
        return [texts[level] for level in np.flatnonzero(is_chosen)[:most].tolist()]

    def has_hundreds() -> bool:
        return any(sum(map(str.isdigit, text)) == 3 for text in texts_where(forms == Form.WHOLE))

    def rows_matching(form: Form, pattern: re.Pattern[str]) -> int:
        """Other text is not searched if the form's first cell does not match, since all would have to."""
        if form not in examples or not pattern.fullmatch(examples[form][1].strip()):
            return 0
        is_match = np.array([pattern.fullmatch(text.strip()) is not None for text in texts])
        return int(cells.mapped(is_match & (forms == form), False).sum())

    words = texts_where(forms == Form.WORD, _WORDS_SAMPLED)
    dates = texts_where(_is_among(forms, DATES)) if counts[DATES].any() else []
    inferred_markers = frozenset(map(str.strip, texts_where(forms == Form.LIKELY_MARKER)))
    return Evidence(
        counts=counts,
        examples=examples,
        distinct_numbers=int(_is_among(forms, NUMBERS).sum()) if counts[NUMBERS].any() else 0,
        distinct_words=int(np.count_nonzero(forms == Form.WORD)),
        inferred_markers=inferred_markers,
        years=frozenset(map(written_year, dates)),
        is_declared_text=isinstance(cells, Text) and cells.is_declared,
        has_typed_numbers=isinstance(cells, Text) and cells.has_numbers,
        has_markers=bool(markers.texts) and any(map(markers.matches_level, texts_where(forms == Form.MISSING))),
        has_hundreds=Form.POINT_OR_GROUP in examples and has_hundreds(),
        has_units=len(words) > FEW_VALUES and all(_AMOUNT_WITH_UNIT.fullmatch(word.strip()) for word in words),
        has_accounting_dash=bool(inferred_markers & _ZERO_DASHES) and any(map(_ACCOUNTING.search, texts)),
        missing_words=_missing_words(cells),
        subdivided_codes=rows_matching(Form.WORD, _SUBDIVIDED_CODE),
        open_classes=rows_matching(Form.WORD, _OPEN_CLASS),
        trailing_minuses=rows_matching(Form.WHOLE, _TRAILING_MINUS),
        two_spellings=_two_spellings(cells) if words or not is_file_text(cells) else (),
    )


@lru_cache(maxsize=32)
def _shared_forms(texts: tuple[str, ...], markers: Markers) -> Array:
    """The chunks of a frame share their lists of levels, which need be classified only once."""
    return _forms_of(list(texts), markers)


def _forms_of(texts: list[str], markers: Markers) -> Array:
    if len(texts) > _WORDS_ENOUGH and all(form_of(text) == Form.WORD for text in texts[:_WORDS_ENOUGH]):
        return np.full(len(texts), Form.WORD)
    classify = markers.form_of if markers.texts else form_of
    return np.array(list(map(classify, texts)), np.int8)


def _is_among(forms: Array, group: slice) -> Array:
    return (forms >= group.start) & (forms < group.stop)


def _missing_words(cells: Coded) -> frozenset[str]:
    return _MISSING_WORDS.intersection(cells.levels) if is_file_text(cells) else frozenset()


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
