"""What the cells of a column say about its type. Evidence adds up over chunks, so all rows have a vote."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array
from linkfit.data.chunk import Cells, Chunk, Factor, Role, Text
from linkfit.data.options import ReadOptions
from linkfit.data.spelling import DATES, NUMBERS, Form, form_of
from linkfit.progress import warn
from linkfit_scorer.errors import DataError
from linkfit_scorer.model.columns import Coded
from linkfit_scorer.names import quote

_FEW_VALUES = 15  # whole numbers with no more distinct values than this may be codes, beside words such as "4+"
_STRAY_SHARE = 0.02
_WORDS_ENOUGH = 200  # leading distinct cells that, if all are words, make a chunk's column text


@dataclass(frozen=True)
class Evidence:
    counts: Array = field(default_factory=lambda: np.zeros(len(Form), np.int64))  # cells of each form
    examples: dict[Form, tuple[int, str]] = field(default_factory=dict)  # the first row number and text
    distinct_numbers: int = 0  # in any one chunk
    dashes: frozenset[str] = frozenset()
    is_factor: bool = False
    is_declared_text: bool = False
    order: tuple[object, ...] = ()  # of an ordered categorical

    def __add__(self, later: "Evidence") -> "Evidence":
        return Evidence(
            self.counts + later.counts,
            later.examples | self.examples,
            max(self.distinct_numbers, later.distinct_numbers),
            self.dashes | later.dashes,
            self.is_factor or later.is_factor,
            self.is_declared_text or later.is_declared_text,
            self.order if self.order == later.order else tuple(dict.fromkeys(self.order + later.order)),
        )

    def example(self, *forms: Form) -> str:
        row, text = min(self.examples[form] for form in forms if form in self.examples)
        return f"{quote(text)} in row {row}"

    def has(self, *forms: Form) -> bool:
        return any(form in self.examples for form in forms)


class Reading(NamedTuple):
    """How a column's cells are to be read."""

    kind: str
    decimal: str = "."
    date_order: str = "dmy"
    missing: frozenset[str] = frozenset()  # besides the usual spellings
    real: frozenset[str] = frozenset()
    order: tuple[object, ...] = ()
    is_closed: bool = False  # to levels outside `order`


def gather(chunk: Chunk, roles: Mapping[str, Role], missing: frozenset[str], is_uniform: bool) -> dict[str, Evidence]:
    """`is_uniform`: all chunks type a column alike, so that plain numbers need no evidence."""
    return {
        name: _evidence(cells, roles[name], missing, chunk)
        for name, cells in chunk.columns.items()
        if not (is_uniform and _is_plain(cells, roles[name]))
    }


def _is_plain(cells: Cells, role: Role) -> bool:
    return role.kind in ("auto", "numeric") and not isinstance(cells, Coded) and cells.dtype.kind != "M"


def _evidence(cells: Cells, role: Role, missing: frozenset[str], chunk: Chunk) -> Evidence:
    counts = np.zeros(len(Form), np.int64)
    if not isinstance(cells, Coded):
        is_empty = cells.dtype.kind in "fM" and (not len(cells) or (np.isnan(cells[0]) and np.isnan(cells).all()))
        counts[Form.DATE if cells.dtype.kind == "M" else Form.WHOLE] = 0 if is_empty else len(cells)
        return Evidence(counts, distinct_numbers=0 if is_empty else _FEW_VALUES + 1)
    if role.kind in ("categorical", "verbatim") or (role.kind == "auto" and not isinstance(cells, Text)):
        is_ordered = isinstance(cells, Factor) and cells.is_ordered
        return Evidence(is_factor=True, order=tuple(cells.levels) if is_ordered else ())
    texts = list(map(str, cells.levels))
    if len(texts) > _WORDS_ENOUGH and all(form_of(text) == Form.WORD for text in texts[:_WORDS_ENOUGH]):
        forms = np.full(len(texts), Form.WORD)
    else:
        forms = np.array([Form.MISSING if text.strip() in missing else form_of(text) for text in texts], np.int8)
    by_row = cells.mapped(forms, Form.MISSING)
    counts += np.bincount(by_row, minlength=len(Form))
    rows = {
        Form(form): int((by_row == form).argmax()) for form in np.flatnonzero(counts).tolist() if form != Form.MISSING
    }
    return Evidence(
        counts,
        {form: (chunk.number_of(row), texts[cells.codes[row]]) for form, row in rows.items()},
        int(((forms >= NUMBERS.start) & (forms < NUMBERS.stop)).sum()),
        frozenset(texts[level].strip() for level in np.flatnonzero(forms == Form.DASH)),
        is_declared_text=isinstance(cells, Text) and cells.is_declared,
    )


def decide(
    evidence: Mapping[str, Evidence], roles: Mapping[str, Role], options: ReadOptions, mark: str | None
) -> dict[str, Reading]:
    """`mark` is the decimal mark that the file's other cells show, if they do."""
    kinds = {name: _kind(name, one, roles[name]) for name, one in evidence.items()}
    # A dash that stands for missing among the numbers does so among the words as well.
    missing = frozenset(options.missing).union(*(evidence[name].dashes for name in kinds if kinds[name] == "numeric"))
    missing -= {"None", "none"} - set(options.missing)
    readings, real = {}, frozenset(options.real_levels)
    for name, role in roles.items():
        readings[name] = reading = Reading(kinds.get(name, "numeric"), missing=missing, real=role.levels | real)
        if (one := evidence.get(name)) is None:
            continue
        if reading.kind == "numeric":
            reading = reading._replace(decimal=_decimal(name, one, options.decimal, mark))
        elif reading.kind == "date":
            reading = reading._replace(date_order=_date_order(name, one, options.date_order))
        readings[name] = reading._replace(order=one.order)
    return readings


def _kind(name: str, evidence: Evidence, role: Role) -> str:
    if role.kind in ("categorical", "verbatim"):
        return role.kind
    if evidence.is_factor:
        return "categorical"
    counts = evidence.counts
    numbers, dates, words = counts[NUMBERS].sum(), counts[DATES].sum(), counts[Form.WORD]
    kind = role.kind if role.kind != "auto" else "date" if dates > numbers else "numeric"
    if role.kind == "date" and numbers and not dates:  # a spreadsheet's serial numbers count from another day
        raise DataError(f"Column {quote(name)} holds numbers, but should hold dates, such as 2024-01-31.")
    fitting, others = (
        (dates, range(NUMBERS.start, NUMBERS.stop)) if kind == "date" else (numbers, range(DATES.start, DATES.stop))
    )
    strays = numbers + dates + words - fitting
    if role.kind == "auto":
        is_measure = kind == "date" or evidence.distinct_numbers > _FEW_VALUES or evidence.has(Form.POINT, Form.COMMA)
        if evidence.has(Form.CODE) and not evidence.has(Form.POINT, Form.COMMA) and kind == "numeric":
            return "categorical"
        if not fitting:
            return "categorical" if words or counts[Form.DASH] or evidence.is_declared_text else "numeric"
        if not strays and evidence.is_declared_text and kind == "numeric":
            if evidence.distinct_numbers > _FEW_VALUES and evidence.has(Form.POINT, Form.COMMA):
                warn(f"Column {quote(name)} holds numbers as text, so it is categorical. Convert it if it is not.")
            return "categorical"
        if strays > (fitting / 2 if is_measure else _STRAY_SHARE * fitting):
            if strays < fitting:
                warn(f"Column {quote(name)} is categorical, because it has {_stray(evidence, others)}.")
            return "categorical"
    if strays:
        way_out = "" if role.kind != "auto" else ", or list the column in `categorical`"
        raise DataError(
            f"Column {quote(name)} has {_stray(evidence, others)}, "
            f"but should hold {'dates' if kind == 'date' else 'numbers'}. "
            f"Correct the cell, list its text in `missing`{way_out}."
        )
    return kind


def _stray(evidence: Evidence, others: range) -> str:
    forms = [Form.WORD, *map(Form, others)]
    return evidence.example(*forms) if evidence.has(*forms) else "numbers in some files and dates in others"


def _decimal(name: str, evidence: Evidence, given: str | None, mark: str | None) -> str:
    point, comma = evidence.has(Form.POINT), evidence.has(Form.COMMA)
    if (point and comma) or (given == "," and point) or (given == "." and comma):
        shown = " and ".join(evidence.example(form) for form in (Form.POINT, Form.COMMA) if evidence.has(form))
        raise DataError(f"Column {quote(name)} has {shown}. Use one decimal mark throughout, and give it as `decimal`.")
    if given or point or comma:
        return given or ("." if point else ",")
    if evidence.has(Form.COMMA_OR_GROUP) or (mark == "," and evidence.has(Form.POINT_OR_GROUP)):
        doubt = f"Column {quote(name)} has {evidence.example(Form.COMMA_OR_GROUP, Form.POINT_OR_GROUP)}"
        if mark is None:
            raise DataError(f'{doubt}, which could be a decimal or a thousand. Set `decimal` to "," or ".".')
        warn(f"{doubt}. It was read with the decimal mark {quote(mark)}, like the other columns; `decimal` sets it.")
        return mark
    return "."


def _date_order(name: str, evidence: Evidence, given: str | None) -> str:
    day, month = evidence.has(Form.DAY_FIRST), evidence.has(Form.MONTH_FIRST)
    if (day and month) or (given == "dmy" and month) or (given == "mdy" and day):
        shown = " and ".join(
            evidence.example(form) for form in (Form.DAY_FIRST, Form.MONTH_FIRST) if evidence.has(form)
        )
        raise DataError(f"Column {quote(name)} has {shown}. Use one order throughout, and give it as `date_order`.")
    if not (given or day or month) and evidence.has(Form.DAY_OR_MONTH):
        raise DataError(
            f"Column {quote(name)} has {evidence.example(Form.DAY_OR_MONTH)}, where the day or the month could come "
            'first. Set `date_order` to "dmy" or "mdy".'
        )
    return given or ("mdy" if month else "dmy")
