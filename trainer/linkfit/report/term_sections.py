"""A report's part for each term: its test, its coefficients, its effect, and how the rows bear it out."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain, groupby
from typing import Any, NamedTuple

import numpy as np

from linkfit.families.base import ExponentialFamily
from linkfit.families.links import Logit
from linkfit.inference.term_test import TermTest
from linkfit.postestimation.drop1 import Dropped, without_each_term
from linkfit.postestimation.terms import ModelTerm, terms_of
from linkfit.postestimation.wald import smooth_test, type_two_test
from linkfit.report import row_plots
from linkfit.report.effect_plots import effect_figure
from linkfit.report.given_rows import GivenRows
from linkfit.report.plots import Plots
from linkfit.report.smooth_plots import PlotOptions, smooth_figure
from linkfit.report.smooth_rows import ShownRows, shown_rows
from linkfit.results import random_effects, tables
from linkfit.results.fixed_part import fixed_part
from linkfit.results.groups import groups_of
from linkfit.results.random_effects import RandomEffects
from linkfit.results.record import Record, Table
from linkfit.results.sources import sparse_inputs
from linkfit.terms.smooths.effects import CurveEffect, Smooth
from linkfit_scorer.errors import StateError, UnsupportedError
from linkfit_scorer.model.columns import Categorical

MOST_SECTIONS = 300  # of parametric terms
LEVEL = 0.95

_MOST_COEFFICIENTS = 60  # in one term's table
_APPROXIMATE = "approximate"  # the kind of a smooth's test
_MOST_EFFECTS = 6  # of one group, that are drawn
_MOST_COMBINED = 3  # columns by which actual and expected are compared at once

Plot = Callable[[], Any]  # It draws a figure when it is called.


class NamedTest(NamedTuple):
    term: str
    kind: str
    test: TermTest

    @property
    def method(self) -> str:
        return f"{self.kind} {'F' if self.test.is_f else 'χ²'}"

    @property
    def df(self) -> str:
        return f"{round(self.test.df, 1):g}"

    @property
    def df_name(self) -> str:
        return "edf" if self.kind == _APPROXIMATE else "df"


class TermSection(NamedTuple):
    title: str
    tests: list[NamedTest]  # A smooth by a factor has one for each level.
    table: Table
    note: str
    plots: list[Plot]


def plotted_columns(record: Record, variables: tuple[str, ...]) -> list[str]:
    """Bands and other derived factors are plotted by their levels, and derived numbers by their raw columns."""
    by_name = {derived.name: derived for derived in record.design.derivation.derived}
    columns = (by_name[name].sources if name in by_name and not by_name[name].levels else [name] for name in variables)
    return list(dict.fromkeys(chain.from_iterable(columns)))


def compared_columns(record: Record) -> list[str]:
    """Return all those by which some section compares actual and expected responses."""
    terms = terms_of(record)
    with_sections = [*terms[:MOST_SECTIONS], *(term for term in terms if term.smooth)]
    variables = [
        *(name for term in with_sections for name in term.variables),
        *(one.factor.name for one in record.random),
    ]
    sparse = set(sparse_inputs(record))
    return [name for name in plotted_columns(record, tuple(variables)) if name not in sparse]


@dataclass(frozen=True, eq=False)
class TermSections:
    record: Record
    rows: GivenRows | None

    def __iter__(self) -> Iterator[TermSection]:
        yield from map(self._of_parametric, self._parametric[:MOST_SECTIONS])
        curves = [term for term in self._terms if term.smooth and isinstance(term.smooth.effect, CurveEffect)]
        for _, of_effect in groupby(curves, lambda term: term.smooth and term.smooth.effect):
            yield self._of_curves(list(of_effect))
        yield from map(self._of_group, groups_of(self.record))

    @property
    def left_out(self) -> int:
        return max(len(self._parametric) - MOST_SECTIONS, 0)

    def _of_parametric(self, term: ModelTerm) -> TermSection:
        columns = self._axis_first(plotted_columns(self.record, term.variables))
        effect = partial(effect_figure, self._with_ranges, columns, LEVEL)
        is_in_term = np.isin(self._coefficient_columns, term.columns)
        if self.record.family.has_slopes_by_class and not self.record.actual.get("lambda_"):
            is_in_term &= tables.coefficient_places(self.record)[1] > 0  # The first class's are 0.
        rows = np.flatnonzero(is_in_term)
        table: Table = {
            name: np.array(values)[rows[:_MOST_COEFFICIENTS]] for name, values in self._coefficients.items()
        }
        table[""] = [name.removeprefix(f"{term.name}.") for name in table[""].tolist()]  # The title says the rest.
        is_basis = not set(term.variables) <= self.record.design.inputs.keys()  # No one of its columns has a ratio.
        if (ratio := _ratio_name(self.record)) and not is_basis:
            table = _with_ratios(table, ratio)
        more = len(rows) - _MOST_COEFFICIENTS
        note = f"{more:,} more are in coef()." if more > 0 else ""
        return TermSection(term.name, list(self._test(term)), table, note, [effect, *self._comparisons(columns)])

    def _of_curves(self, terms: list[ModelTerm]) -> TermSection:
        smooths = [term.smooth for term in terms if term.smooth]
        figure = partial(smooth_figure, self.record, smooths, self._shown_rows, PlotOptions(LEVEL))
        comparisons = self._comparisons(plotted_columns(self.record, terms[0].variables))
        tests = [test for term in terms for test in self._test(term)]
        return TermSection(f"Smooth of {smooths[0].effect.name}", tests, {}, "", [figure, *comparisons])

    def _of_group(self, group: RandomEffects) -> TermSection:
        smooths = [term for term in self._terms if term.smooth in self.record.design.random_smooths]
        tests = [test for term in smooths if term.variables[0] == group.factor.name for test in self._test(term)]
        table = random_effects.variance_components([group], residual_variance=None)
        del table["group"]
        draw = partial(Plots(self.record).random_effects, level=LEVEL, group=group.name)
        plots: list[Plot] = [partial(draw, name) for name in group.names[:_MOST_EFFECTS]]
        plots += self._comparisons(plotted_columns(self.record, (group.factor.name,)))
        note = f"It has {len(group.factor.levels):,} levels."
        if self.record.random:
            note += " To test a random term, give linkfit.compare the models with and without it."
        return TermSection(f"Random effects of {group.name}", tests, table, note, plots)

    def _comparisons(self, columns: list[str]) -> list[Plot]:
        rows = self.rows
        if rows is None or not set(columns) <= set(rows.columns) or len(columns) > _MOST_COMBINED:
            return []
        return [partial(row_plots.actual_vs_expected, rows.observed, *columns)]

    def _axis_first(self, columns: list[str]) -> list[str]:
        """A number makes a better axis than a factor, and a factor of many levels than one of few."""
        inputs = self.record.design.derivation.inputs_by_name | self.record.design.inputs

        def level_count(name: str) -> float:
            column = inputs[name]
            return len(column.levels) if isinstance(column, Categorical) else np.inf

        return sorted(columns, key=level_count, reverse=True)

    def _test(self, term: ModelTerm) -> Iterator[NamedTest]:
        """Yield the term's test, if the model has one that can be trusted."""
        record = self.record
        if term.smooth:
            if "p_value" in record.tables.get("smooths", {}):
                yield NamedTest(term.name, _APPROXIMATE, smooth_test(record, term.smooth.name))
        elif "p_value" in record.tables.get("anova", {}):
            yield NamedTest(term.name, f"type {'I' * record.given.get('type', 3)}", _anova_test(record, term))
        elif term.name in self._dropped:
            yield NamedTest(term.name, "drop1", self._dropped[term.name].test)
        elif self._fixed.has_covariance and not record.is_separated:
            yield NamedTest(term.name, "Wald", type_two_test(self._fixed, term, self._parametric))

    @cached_property
    def _dropped(self) -> dict[str, Dropped]:
        """Wald's test needs a covariance, and misleads near separation. The training rows then allow a better one."""
        record = self.record
        is_needed = record.given.get("firth") or record.is_separated or not self._fixed.has_covariance
        is_possible = not record.has_robust_errors and len(self._terms) <= MOST_SECTIONS
        if is_needed and is_possible and self.rows and self.rows.are_training_rows:
            with suppress(UnsupportedError, StateError):
                return without_each_term(record, self.rows.opened)
        return {}

    @cached_property
    def _coefficients(self) -> Table:
        record = self.record
        all_columns = tables.coefficients(record)
        table = {"class": all_columns["class"]} if "class" in all_columns else {}
        table |= {"": all_columns["names"], "estimate": all_columns["coefficients"]}
        if record.inference:
            limits = tables.intervals(record, LEVEL)
            table |= {"std_error": all_columns["std_error"], "lower": limits["lower"], "upper": limits["upper"]}
        return table | ({"p_value": all_columns["p_value"]} if record.inference else {})

    @cached_property
    def _coefficient_columns(self) -> Any:
        return tables.coefficient_places(self.record)[0]

    @cached_property
    def _with_ranges(self) -> Record:
        if "ranges" in self._fixed.tables or self.rows is None:
            return self._fixed
        return self._fixed.adding(tables={"ranges": self.rows.ranges()})

    @cached_property
    def _shown_rows(self) -> dict[Smooth, ShownRows]:
        return shown_rows(self.record, self.record.design.curves, self.rows.source) if self.rows else {}

    @cached_property
    def _fixed(self) -> Record:
        return fixed_part(self.record)

    @cached_property
    def _terms(self) -> list[ModelTerm]:
        return terms_of(self.record)

    @cached_property
    def _parametric(self) -> list[ModelTerm]:
        return [term for term in self._terms if term.smooth is None]


def _anova_test(record: Record, term: ModelTerm) -> TermTest:
    anova = record.tables["anova"]
    row = anova["term"].index(term.name)
    denominator_df = anova["df"][-1] if record.family.has_dispersion else np.inf
    return TermTest.of(anova["chi_square"][row], anova["df"][row], denominator_df)


@np.errstate(over="ignore")
def _with_ratios(table: Table, ratio: str) -> Table:
    """Add exp(estimate), and put the limits on that scale."""
    ratios = {ratio: np.exp(table["estimate"])}
    ratios |= {f"{end}_ratio": np.exp(table[end]) for end in ("lower", "upper") if end in table}
    before = {name: values for name, values in table.items() if name not in ("lower", "upper", "p_value")}
    return before | ratios | {name: values for name, values in table.items() if name == "p_value"}


def _ratio_name(record: Record) -> str | None:
    """Return what exp(coefficient) is called, where it means something."""
    family = record.family
    if not isinstance(family, ExponentialFamily):
        return None
    if isinstance(family.link, Logit):
        return "odds_ratio"
    return "ratio" if family.link.traits.is_logarithm else None
