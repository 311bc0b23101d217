"""Whether a column holds numbers, dates or levels."""

from typing import NamedTuple

from linkfit.data.chunk import ReadAs
from linkfit.data.evidence import FEW_VALUES, Evidence
from linkfit.data.spelling import DATES, NUMBERS, Form
from linkfit.progress import warn
from linkfit_scorer.errors import DataError
from linkfit_scorer.names import quote

_STRAY_SHARE = 0.02  # Words among a few whole numbers are typing errors up to this share, and levels beyond it.
_STRAY_SHARE_OF_MEASUREMENTS = 0.5  # Measurements and dates are seldom levels, so it takes far more words.
_FEW_WORDS = 3  # Among measurements, so few distinct words are more likely markers, such as ND, than levels.
_FRACTIONS = (Form.TYPED, Form.POINT, Form.COMMA)
_WITH_MARK = (*_FRACTIONS, Form.POINT_OR_GROUP, Form.COMMA_OR_GROUP)


class _Tally(NamedTuple):
    """Counts the cells that fit a column's likeliest kind, and the strays that do not. Missing cells are neither."""

    kind: str
    fitting: int
    strays: int


def kind_of(name: str, evidence: Evidence, read_as: ReadAs, is_decimal_given: bool) -> str:
    """Return "numeric", "date", "categorical" or "verbatim", and refuse numbers or dates that have stray cells."""
    if read_as.kind in ("categorical", "verbatim"):
        return read_as.kind
    if evidence.is_factor:
        if evidence.has_typed_numbers:
            warn(f"Column {quote(name)} holds numbers in some parts and levels in others, so it is categorical.")
        return "categorical"
    numbers = evidence.counts[NUMBERS].sum()
    dates = evidence.counts[DATES].sum()
    if read_as.kind == "date" and numbers and not dates:  # A spreadsheet's serial numbers count from another day.
        raise DataError(f"Column {quote(name)} holds numbers, but should hold dates, such as 2024-01-31.")
    commoner_kind = "date" if dates > numbers else "numeric"
    kind = commoner_kind if read_as.kind == "auto" else read_as.kind
    fitting = dates if kind == "date" else numbers
    strays = numbers + dates + evidence.counts[Form.WORD] - fitting
    if read_as.kind == "auto" and _is_categorical(name, evidence, _Tally(kind, fitting, strays), is_decimal_given):
        return "categorical"
    if strays:
        way_out = ", or list the column in `categorical`" if read_as.kind == "auto" else ""
        raise DataError(
            f"Column {quote(name)} has {_first_stray(evidence, kind)}, "
            f"but should hold {'dates' if kind == 'date' else 'numbers'}. "
            f"Correct the cell, list its text in `missing`{way_out}."
        )
    if kind == "numeric":
        _warn_of_ambiguous_dashes(name, evidence, read_as)
    return kind


def _warn_of_ambiguous_dashes(name: str, evidence: Evidence, read_as: ReadAs) -> None:
    if evidence.has_accounting_dash:
        warn(
            f"Column {quote(name)} has a dash among its amounts, which was read as missing. "
            "If it stands for zero, write 0; if not, list it in `missing`."
        )
    if read_as.kind == "auto" and 0 < evidence.trailing_minuses == evidence.counts[NUMBERS].sum():
        warn(
            f"Column {quote(name)} has only numbers such as {evidence.example(Form.WHOLE)}, which were read as "
            "negative. If they name classes, list the column in `categorical`; if not, list it in `numeric`."
        )


def _is_categorical(name: str, evidence: Evidence, tally: _Tally, is_decimal_given: bool) -> bool:
    """Tell whether a column of undeclared kind holds levels, and warn if its author may have meant otherwise."""
    is_numeric = tally.kind == "numeric"
    if is_numeric and evidence.has(Form.CODE) and not evidence.has(*_FRACTIONS):
        return True
    if evidence.has_units and tally.strays > tally.fitting:
        warn(
            f"Column {quote(name)} is categorical, because its amounts have a unit or a sign that is not known, as "
            f"{evidence.example(Form.WORD)}. Write plain numbers, or list the column in `categorical`."
        )
        return True
    if not tally.fitting:
        return bool(tally.strays or evidence.has(Form.LIKELY_MARKER) or evidence.is_declared_text)
    if not tally.strays:
        return is_numeric and evidence.is_declared_text and _stays_text(name, evidence, is_decimal_given)
    if _strays_are_typing_errors(evidence, tally):
        return False
    if _strays_may_be_markers(evidence, tally):
        warn(
            f"Column {quote(name)} is categorical, because it has {_first_stray(evidence, tally.kind)}. "
            "If that stands for a missing value, list it in `missing`; if not, list the column in `categorical`."
        )
    return True


def _holds_measurements(evidence: Evidence, kind: str) -> bool:
    return kind == "date" or evidence.distinct_numbers > FEW_VALUES or evidence.has(*_FRACTIONS)


def _strays_are_typing_errors(evidence: Evidence, tally: _Tally) -> bool:
    share = _STRAY_SHARE_OF_MEASUREMENTS if _holds_measurements(evidence, tally.kind) else _STRAY_SHARE
    if tally.strays > share * tally.fitting:
        return False
    return not (tally.kind == "numeric" and _are_codes(evidence, tally.strays))


def _strays_may_be_markers(evidence: Evidence, tally: _Tally) -> bool:
    """Tell whether the column looks like values with words for the missing ones, rather than like levels."""
    distinct_fitting = tally.fitting if tally.kind == "date" else evidence.distinct_numbers
    has_few_words = evidence.distinct_words <= max(_FEW_WORDS, distinct_fitting)
    is_amount = _holds_measurements(evidence, tally.kind) or evidence.has(*_WITH_MARK)
    is_mostly_numbers = evidence.distinct_numbers > max(FEW_VALUES, evidence.distinct_words)
    are_outnumbered = tally.strays < tally.fitting
    return are_outnumbered or (is_amount and has_few_words) or is_mostly_numbers or evidence.has_typed_numbers


def _are_codes(evidence: Evidence, strays: int) -> bool:
    """Tell whether the words among whole numbers are all like 136A, or like 7+ above a few counts."""
    if evidence.has(*_WITH_MARK):
        return False
    is_top_class = evidence.open_classes == strays and evidence.distinct_numbers <= FEW_VALUES
    return is_top_class or evidence.subdivided_codes == strays


def _stays_text(name: str, evidence: Evidence, is_decimal_given: bool) -> bool:
    """Numbers that a typed format holds as text are levels, unless something explains why they are text."""
    if evidence.has_typed_numbers or evidence.has_markers or (is_decimal_given and evidence.has(*_WITH_MARK)):
        return False
    is_amount = evidence.has(*_WITH_MARK) or not evidence.first(Form.WHOLE)[1].strip().isdigit()
    if is_amount and evidence.distinct_numbers > FEW_VALUES:
        warn(f"Column {quote(name)} holds numbers as text, so it is categorical. List it in `numeric` if it is not.")
    return True


def _first_stray(evidence: Evidence, kind: str) -> str:
    """Describe, for a message, the first cell that is not of this kind."""
    if kind == "date":
        forms = [Form.WORD, *(form for form in Form if form.is_number)]
    else:
        forms = [Form.WORD, *(form for form in Form if form.is_date)]
    if evidence.has(*forms):
        return evidence.example(*forms)
    if evidence.counts[NUMBERS].any() and evidence.counts[DATES].any():
        return "numbers in some files and dates in others"
    return "numbers" if kind == "date" else "dates"
