"""From the evidence of all rows, the options and what training knew, to the way that each column is read."""

from collections.abc import Mapping
from dataclasses import dataclass

from linkfit.data import centuries
from linkfit.data.chunk import Role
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
    shown_by,
)
from linkfit.data.options import ReadOptions
from linkfit.data.spelling import Form
from linkfit_scorer.model.cells import level_name
from linkfit_scorer.names import fold

_LIKELY_LEVELS = {"None", "none"}  # among words, even where they stand for missing among numbers


@dataclass(frozen=True)
class Decision:
    readings: dict[str, Reading]
    conventions: Conventions  # those that these rows showed
    guessed: frozenset[str]  # the columns whose text a model could read otherwise
    missing_words: dict[str, frozenset[str]]  # such as NA, by the categorical column in which they were read as missing


def decide(
    evidence: Mapping[str, Evidence],
    roles: Mapping[str, Role],
    options: ReadOptions,
    style: Style,
    trained: Conventions,
) -> Decision:
    kinds = {name: kind_of(name, one, roles[name], options.decimal is not None) for name, one in evidence.items()}
    forms = {name: one.examples for name, one in evidence.items() if kinds[name] != "categorical"}
    shown_marks = {**style.decimals, **shown_by(forms, MARK_OF_FORM)}
    shown_orders = {**style.date_orders, **shown_by(forms, ORDER_OF_FORM)}
    marks = Clues(options.decimal, shown_marks, trained.decimal, trained.decimals)
    orders = Clues(options.date_order, shown_orders, trained.date_order, trained.date_orders)
    # A dash that stands for missing among the numbers does so among the words as well.
    dashes = {dash for name in kinds if kinds[name] == "numeric" for dash in evidence[name].dashes} - _LIKELY_LEVELS
    dashes = dashes.union(trained.dashes)
    has_marks = bool(marks.given or marks.shown or marks.trained or marks.trained_by_column)

    readings = {}
    guessed = set()
    missing_words = {}
    chosen_marks = {}
    chosen_orders = {}
    latest_years = {}
    for name, role in roles.items():
        reading = Reading(kinds.get(name, "numeric"), (marks.likeliest(name) or ".") if has_marks else ".")
        one = evidence.get(name)
        if one is not None and reading.kind == "numeric":
            mark = decimal_of(name, one, marks, style, trained.separator)
            reading = reading._replace(decimal=mark.value)
            if one.has(*AMBIGUOUS_NUMBERS):
                chosen_marks[name] = mark.value
            if mark.is_guess:
                guessed.add(name)
        elif one is not None and reading.kind == "date":
            order = date_order_of(name, one, orders)
            reading = reading._replace(date_order=order.value)
            if centuries.has_short_years(one):
                reading = reading._replace(latest_year=_latest_year(name, one, options, orders, trained))
            if one.has(Form.DAY_OR_MONTH):
                chosen_orders[name] = order.value
            if one.years and not (options.latest_year or trained.latest_year):
                latest_years[fold(name)] = centuries.latest_year_for_later_rows(one.years, reading.latest_year)
            if order.is_guess or (centuries.has_short_years(one) and not options.latest_year):
                guessed.add(name)
        elif one is not None:
            reading = reading._replace(order=one.order)
            is_respelled = reading.decimal == "," and not one.is_declared_text  # a file's 1.000 is then the level 1000
            is_ambiguous = one.has_ambiguous_levels or (one.has(*AMBIGUOUS_NUMBERS) and not is_respelled)
            if is_ambiguous and not (marks.given or marks.shown):
                guessed.add(name)
            if words := one.missing_words.difference(options.missing, options.real_levels, role.levels):
                missing_words[name] = words
        if one is not None and (one.has_typed_numbers or one.has(Form.TYPED)):
            guessed.discard(name)  # as text, its numbers could be taken for thousands
        readings[name] = _with_markers(reading, role, options, dashes)

    decimal, decimals = marks.learned(chosen_marks)
    date_order, date_orders = orders.learned(chosen_orders)
    learned = {
        "decimal": decimal,
        "decimals": decimals,
        "date_order": date_order,
        "date_orders": date_orders,
        "latest_years": latest_years,
        "dashes": sorted(dashes),
        "separator": style.separator,
    }
    return Decision(readings, Conventions.stored(learned), frozenset(guessed), missing_words)


def _latest_year(name: str, evidence: Evidence, options: ReadOptions, orders: Clues, trained: Conventions) -> int:
    if not (orders.given or orders.in_training(name)):
        centuries.warn_if_year_may_lead(name, evidence)
    known = options.latest_year or trained.latest_year or trained.latest_years.get(fold(name))
    return known or centuries.latest_year_of(name, evidence)


def _with_markers(reading: Reading, role: Role, options: ReadOptions, dashes: set[str]) -> Reading:
    """A marker that was given outranks a level that a format or a model declares, and a dash does not."""
    if not (options.missing or options.real_levels or dashes):
        return reading._replace(real=role.levels) if role.levels else reading
    markers = markers_of(frozenset(options.missing), reading.decimal)
    real = {level for level in role.levels if not markers.matches_level(level)}.union(options.real_levels)
    order = [one for one in reading.order if level_name(one) in real or not markers.matches_level(level_name(one))]
    return reading._replace(missing=markers.texts | dashes, real=frozenset(real), order=tuple(order))
