"""From the evidence of all rows, the options and what training knew, to the way that each column is read."""

from collections.abc import Mapping
from dataclasses import dataclass

from linkfit.data import centuries
from linkfit.data.chunk import ReadAs
from linkfit.data.conventions import Conventions
from linkfit.data.evidence import Evidence, Reading
from linkfit.data.kinds import kind_of
from linkfit.data.markers import markers_of
from linkfit.data.notation import (
    AMBIGUOUS_NUMBERS,
    MARK_OF_FORM,
    ORDER_OF_FORM,
    Clues,
    Style,
    date_order_of,
    decimal_of,
    refuse_thousands_in_unlike_parts,
    shown_by,
)
from linkfit.data.options import ReadOptions
from linkfit.data.spelling import Form
from linkfit.progress import warn
from linkfit_scorer.model.cells import level_name
from linkfit_scorer.names import fold, listing, quote

_LIKELY_LEVELS = {"None", "none"}  # These stay levels among words, even where they are missing among numbers.
_COMMON_SHARE = 0.1  # A marker such as - that fills more of a column's rows than this may well be a level there.


@dataclass(frozen=True)
class Decision:
    readings: dict[str, Reading]
    conventions: Conventions  # These rows showed these conventions.
    guessed: frozenset[str]  # A model could read the text of these columns otherwise.
    missing_words: dict[str, frozenset[str]]  # These words, such as NA, were read as missing in a categorical column.


@dataclass(frozen=True)
class _ColumnDecision:
    reading: Reading
    is_guess: bool = False  # A model could read the column's text otherwise.
    chosen_mark: str | None = None  # This is set only if the column has cells such as 1.250.
    chosen_order: str | None = None  # This is set only if the column has cells such as 03/04/2024.
    later_latest_year: int | None = None  # The two-digit years of later rows will stand for no year after this.
    missing_words: frozenset[str] = frozenset()


def decide(
    evidence: Mapping[str, Evidence],
    wanted: Mapping[str, ReadAs],
    options: ReadOptions,
    style: Style,
    trained: Conventions,
) -> Decision:
    """Decide every column's kind first, then its notation and its markers, on which the other columns have a say."""
    is_decimal_given = options.decimal is not None
    kinds = {name: kind_of(name, evidence[name], wanted[name], is_decimal_given) for name in evidence}
    forms = {name: evidence[name].examples for name in evidence if kinds[name] != "categorical"}
    shown_marks = {**style.decimal_marks, **shown_by(forms, MARK_OF_FORM)}
    shown_orders = {**style.date_orders, **shown_by(forms, ORDER_OF_FORM)}
    marks = Clues(options.decimal, shown_marks, trained.decimal, trained.decimal_marks)
    orders = Clues(options.date_order, shown_orders, trained.date_order, trained.date_orders)
    # A marker that stands for missing among the numbers does so among the words as well.
    among_numbers = {marker for name in kinds if kinds[name] == "numeric" for marker in evidence[name].inferred_markers}
    among_numbers -= _LIKELY_LEVELS
    inferred_markers = among_numbers.union(trained.inferred_markers)

    def decide_column(name: str) -> _ColumnDecision:
        if name not in evidence:  # It holds plain numbers.
            return _ColumnDecision(Reading("numeric", _likeliest_mark(name, marks)))
        if kinds[name] == "numeric":
            return _decide_numbers(name, evidence[name], marks, style, trained)
        reading = Reading(kinds[name], _likeliest_mark(name, marks))
        if kinds[name] == "date":
            return _decide_dates(name, evidence[name], reading, orders, options, trained)
        _warn_of_lost_levels(name, evidence[name], among_numbers - wanted[name].levels, options)
        return _decide_levels(evidence[name], reading, wanted[name], marks, options)

    columns = {name: decide_column(name) for name in wanted}
    readings = {name: _with_markers(columns[name].reading, wanted[name], options, inferred_markers) for name in wanted}
    # As text, typed numbers could be taken for thousands, so a column with any is never read again.
    typed = {name for name in evidence if evidence[name].has_typed_numbers or evidence[name].has(Form.TYPED)}
    return Decision(
        readings=readings,
        conventions=_learned(columns, marks, orders, inferred_markers, style),
        guessed=frozenset(name for name, column in columns.items() if column.is_guess) - typed,
        missing_words={name: column.missing_words for name, column in columns.items() if column.missing_words},
    )


def _likeliest_mark(name: str, marks: Clues) -> str:
    has_clues = marks.given or marks.shown or marks.trained or marks.trained_by_column
    if not has_clues:  # This spares a wide table the folding of every name.
        return "."
    return marks.likeliest(name) or "."


def _decide_numbers(name: str, evidence: Evidence, marks: Clues, style: Style, trained: Conventions) -> _ColumnDecision:
    mark = decimal_of(name, evidence, marks, style, trained.separator)
    if style.has_unlike_parts and not marks.given:
        refuse_thousands_in_unlike_parts(name, evidence, mark.value)
    chosen_mark = mark.value if evidence.has(*AMBIGUOUS_NUMBERS) else None
    may_be_codes = evidence.has(Form.CODE)  # A model could know 007 as a level.
    return _ColumnDecision(Reading("numeric", mark.value), mark.is_guess or may_be_codes, chosen_mark)


def _decide_dates(
    name: str, evidence: Evidence, reading: Reading, orders: Clues, options: ReadOptions, trained: Conventions
) -> _ColumnDecision:
    order = date_order_of(name, evidence, orders)
    reading = reading._replace(date_order=order.value)
    has_short_years = centuries.has_short_years(evidence)
    if has_short_years:
        reading = reading._replace(latest_year=_latest_year(name, evidence, options, orders, trained))
    later_latest_year = None
    if evidence.years and not (options.latest_year or trained.latest_year):
        later_latest_year = centuries.latest_year_for_later_rows(evidence.years, reading.latest_year)
    return _ColumnDecision(
        reading,
        is_guess=order.is_guess or (has_short_years and not options.latest_year),
        chosen_order=order.value if evidence.has(Form.DAY_OR_MONTH) else None,
        later_latest_year=later_latest_year,
    )


def _decide_levels(
    evidence: Evidence, reading: Reading, read_as: ReadAs, marks: Clues, options: ReadOptions
) -> _ColumnDecision:
    is_respelled = reading.decimal == "," and not evidence.is_declared_text  # A file's 1.000 is then the level 1000.
    is_ambiguous = evidence.has_ambiguous_levels or (evidence.has(*AMBIGUOUS_NUMBERS) and not is_respelled)
    return _ColumnDecision(
        reading._replace(order=evidence.order),
        is_guess=is_ambiguous and not (marks.given or marks.shown),
        missing_words=evidence.missing_words.difference(options.missing, options.real_levels, read_as.levels),
    )


def _warn_of_lost_levels(name: str, evidence: Evidence, markers_among_numbers: set[str], options: ReadOptions) -> None:
    if evidence.two_spellings:
        warn(
            f"Column {quote(name)} has both {listing(evidence.two_spellings)}, which are one number and so one level. "
            "If they are different codes, put a letter before each code."
        )
    markers = (evidence.inferred_markers & markers_among_numbers).difference(options.real_levels, options.missing)
    if markers and (share := evidence.counts[Form.LIKELY_MARKER] / evidence.counts.sum()) > _COMMON_SHARE:
        warn(
            f"Column {quote(name)} has {listing(sorted(markers))} in {share:.0%} of its rows, which was read as "
            "missing, as it is among the numbers of another column. If it is a level, list it in `real_levels`."
        )


def _learned(
    columns: Mapping[str, _ColumnDecision], marks: Clues, orders: Clues, inferred_markers: set[str], style: Style
) -> Conventions:
    """Return the conventions that a model keeps from these rows, to read later rows alike."""
    chosen_marks = {name: column.chosen_mark for name, column in columns.items() if column.chosen_mark}
    chosen_orders = {name: column.chosen_order for name, column in columns.items() if column.chosen_order}
    latest_years = {
        fold(name): column.later_latest_year for name, column in columns.items() if column.later_latest_year
    }
    decimal, decimal_marks = marks.learned(chosen_marks)
    date_order, date_orders = orders.learned(chosen_orders)
    fields = {
        "decimal": decimal,
        "decimal_marks": decimal_marks,
        "date_order": date_order,
        "date_orders": date_orders,
        "latest_years": latest_years,
        "inferred_markers": sorted(inferred_markers),
        "separator": style.separator,
    }
    return Conventions.stored(fields)


def _latest_year(name: str, evidence: Evidence, options: ReadOptions, orders: Clues, trained: Conventions) -> int:
    if not (orders.given or orders.in_training(name)):
        centuries.warn_if_year_may_lead(name, evidence)
    if given := options.latest_year or trained.latest_year:
        return given
    if remembered := trained.latest_years.get(fold(name)):
        centuries.warn_if_a_century_later_is_past(name, evidence, remembered)
        return remembered
    return centuries.latest_year_of(name, evidence)


def _with_markers(reading: Reading, read_as: ReadAs, options: ReadOptions, inferred_markers: set[str]) -> Reading:
    """A marker that was given outranks a level that a format or a model declares, and an inferred one does not."""
    if not (options.missing or options.real_levels or inferred_markers):
        return reading._replace(real=read_as.levels) if read_as.levels else reading
    markers = markers_of(frozenset(options.missing), reading.decimal)
    real = {level for level in read_as.levels if not markers.matches_level(level)}.union(options.real_levels)

    def is_level(name: str) -> bool:
        return name in real or not markers.matches_level(name)

    order = [level for level in reading.order if is_level(level_name(level))]
    return reading._replace(missing=markers.texts | inferred_markers, real=frozenset(real), order=tuple(order))
