"""Whether a column holds numbers, dates or levels."""

from linkfit.data.chunk import ReadAs
from linkfit.data.evidence import FEW_VALUES, Evidence
from linkfit.data.spelling import DATES, NUMBERS, Form
from linkfit.progress import warn
from linkfit_scorer.errors import DataError
from linkfit_scorer.names import quote

_STRAY_SHARE = 0.02  # words among a few whole numbers are typing errors up to this share, and levels beyond it
_FEW_WORDS = 3  # distinct words among measurements that are more likely markers, such as ND, than levels
_FRACTIONS = (Form.TYPED, Form.POINT, Form.COMMA)
_WITH_MARK = (*_FRACTIONS, Form.POINT_OR_GROUP, Form.COMMA_OR_GROUP)


def kind_of(name: str, evidence: Evidence, role: ReadAs, is_decimal_given: bool) -> str:
    if role.kind in ("categorical", "verbatim"):
        return role.kind
    if evidence.is_factor:
        if evidence.has_typed_numbers:
            warn(f"Column {quote(name)} holds numbers in some parts and levels in others, so it is categorical.")
        return "categorical"
    numbers = evidence.counts[NUMBERS].sum()
    dates = evidence.counts[DATES].sum()
    kind = role.kind if role.kind != "auto" else "date" if dates > numbers else "numeric"
    if role.kind == "date" and numbers and not dates:  # a spreadsheet's serial numbers count from another day
        raise DataError(f"Column {quote(name)} holds numbers, but should hold dates, such as 2024-01-31.")
    fitting = dates if kind == "date" else numbers
    strays = numbers + dates + evidence.counts[Form.WORD] - fitting
    if role.kind == "auto" and _is_categorical(name, evidence, kind, fitting, strays, is_decimal_given):
        return "categorical"
    if strays:
        way_out = "" if role.kind != "auto" else ", or list the column in `categorical`"
        raise DataError(
            f"Column {quote(name)} has {_stray(evidence, kind)}, "
            f"but should hold {'dates' if kind == 'date' else 'numbers'}. "
            f"Correct the cell, list its text in `missing`{way_out}."
        )
    if kind == "numeric":
        _warn_of_doubtful_numbers(name, evidence, role)
    return kind


def _warn_of_doubtful_numbers(name: str, evidence: Evidence, role: ReadAs) -> None:
    if evidence.has_accounting_dash:
        warn(
            f"Column {quote(name)} has a dash among its amounts, which was read as missing. "
            "If it stands for zero, write 0; if not, list it in `missing`."
        )
    if role.kind == "auto" and 0 < evidence.trailing_minuses == evidence.counts[NUMBERS].sum():
        warn(
            f"Column {quote(name)} has only numbers such as {evidence.example(Form.WHOLE)}, which were read as "
            "negative. If they name classes, list the column in `categorical`; if not, list it in `numeric`."
        )


def _is_categorical(
    name: str, evidence: Evidence, kind: str, fitting: int, strays: int, is_decimal_given: bool
) -> bool:
    """`fitting` counts the cells of the likeliest kind, and `strays` the others."""
    if kind == "numeric" and evidence.has(Form.CODE) and not evidence.has(*_FRACTIONS):
        return True
    if evidence.has_units and strays > fitting:
        warn(
            f"Column {quote(name)} is categorical, because its amounts have a unit or a sign that is not known, as "
            f"{evidence.example(Form.WORD)}. Write plain numbers, or list the column in `categorical`."
        )
        return True
    if not fitting:
        return bool(strays or evidence.has(Form.LIKELY_MARKER) or evidence.is_declared_text)
    if not strays:
        return kind == "numeric" and evidence.is_declared_text and _stays_text(name, evidence, is_decimal_given)
    is_measure = kind == "date" or evidence.distinct_numbers > FEW_VALUES or evidence.has(*_FRACTIONS)
    are_few = strays <= (fitting / 2 if is_measure else _STRAY_SHARE * fitting)
    if are_few and not (kind == "numeric" and _are_codes(evidence, strays)):
        return False
    distinct_fitting = fitting if kind == "date" else evidence.distinct_numbers
    has_few_words = evidence.distinct_words <= max(_FEW_WORDS, distinct_fitting)
    is_amount = is_measure or evidence.has(*_WITH_MARK)
    is_mostly_numbers = evidence.distinct_numbers > max(FEW_VALUES, evidence.distinct_words)
    if strays < fitting or (is_amount and has_few_words) or is_mostly_numbers or evidence.has_typed_numbers:
        warn(
            f"Column {quote(name)} is categorical, because it has {_stray(evidence, kind)}. If that stands for a "
            "missing value, list it in `missing`; if not, list the column in `categorical`."
        )
    return True


def _are_codes(evidence: Evidence, strays: int) -> bool:
    """Whether the words among whole numbers are all like 136A, or like 7+ above a few counts. Those are no slips."""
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


def _stray(evidence: Evidence, kind: str) -> str:
    forms = [Form.WORD, *(form for form in Form if (form.is_number if kind == "date" else form.is_date))]
    if evidence.has(*forms):
        return evidence.example(*forms)
    if evidence.counts[NUMBERS].any() and evidence.counts[DATES].any():
        return "numbers in some files and dates in others"
    return "numbers" if kind == "date" else "dates"
