"""What a design should hold, and how it is built from the training rows."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import filterfalse
from typing import Any, Literal

import numpy as np

from linkfit.columns.inputs import Inputs, input_column, known_level
from linkfit.columns.roles import Roles
from linkfit.columns.summaries import Summaries
from linkfit.data.chunk import Chunk
from linkfit.data.evidence import Reading
from linkfit.design.design import Design
from linkfit.engine.executors.base import Shards
from linkfit.progress import warn
from linkfit.terms.effects import Effect
from linkfit.terms.parametric import Contrast, Survey, cells, monomial, sparse_columns
from linkfit.terms.smooths.build import SmoothSpec, smooth
from linkfit_scorer.errors import DataError, ParameterError
from linkfit_scorer.model.cells import level_name
from linkfit_scorer.model.columns import Numeric
from linkfit_scorer.names import listing, quote

MOST_FREQUENT = "most_frequent"
_CROSSED_ROWS = 100_000  # from which fewer lookups per row repay a wider layout


@dataclass(frozen=True)
class Specification:
    roles: Roles
    terms: tuple[tuple[str, ...], ...]
    smooths: tuple[SmoothSpec, ...] = ()
    sparse_names: tuple[str, ...] = ()
    other_inputs: tuple[str, ...] = ()  # imputed like the rest, but in no effect
    has_intercept: bool = True
    has_random_intercept: bool = True
    is_centred: bool = True  # possible only with an intercept that is free to absorb the shift
    coding: Literal["reference", "all", "sum"] = "reference"
    references: Mapping[str, Any] = field(default_factory=dict)
    center_products: bool = False
    skip_missing: bool = False
    plug_values: Mapping[str, Any] = field(default_factory=dict)
    drop_constant: bool = True
    is_lenient: bool = False  # about a named level that the rows lack, as a fold's may

    @property
    def columns(self) -> tuple[str, ...]:
        """The dense columns that it reads."""
        groups = [*self.terms, *(spec.columns for spec in self.smooths), self.other_inputs]
        return tuple(dict.fromkeys(name for group in groups for name in group))

    def build(
        self, chunks: Shards[Chunk], summaries: Summaries, readings: Mapping[str, Reading], classes: tuple[str, ...]
    ) -> Design:
        terms, names = self._informative(summaries)
        columns = {
            name: input_column(
                name, summaries, readings[name], self.skip_missing, self._named(self.plug_values, name, summaries)
            )
            for name in names
        }
        complete = frozenset(name for name in columns if name in summaries.numeric and not summaries.missing(name))
        rows = Survey(chunks, self.roles, summaries, Inputs(columns, complete))
        effects = self._parametric(rows, terms)
        if self.sparse_names:
            drop_constant = self.drop_constant and self.has_intercept
            effects.append(sparse := sparse_columns(summaries, self.sparse_names, self.is_centred, drop_constant))
            columns |= {name: Numeric(name, 0.0) for name in sparse.names}
        effects += [self._smooth(rows, spec) for spec in self.smooths if columns.keys() >= set(spec.columns)]
        effects = [effect for effect in effects if effect.names]
        used = {name for effect in effects for name in effect.columns}.union(self.other_inputs)
        inputs = tuple(column for name, column in columns.items() if name in used)
        allows_pivot = len(classes) <= 2
        # Each group, or each pair of classes, would keep a sum for every cell.
        allows_crossing = summaries.rows >= _CROSSED_ROWS and self.roles.group is None and len(classes) <= 2
        return Design(self.roles, classes, inputs, tuple(effects), self.has_intercept, allows_pivot, allows_crossing)

    def _informative(self, summaries: Summaries) -> tuple[list[tuple[str, ...]], list[str]]:
        """The terms that can add to the model, and the columns that it still reads."""
        empty = [name for name in self.columns if summaries.missing(name) == summaries.rows]
        constant = [name for name in self.columns if name not in empty and self._is_constant(name, summaries)]
        if not (empty or constant):
            return list(self.terms), list(self.columns)
        terms = [term for term in self.terms if set(term).isdisjoint(empty)]
        terms = self._without_repeats(terms, constant, summaries)
        needed = {name for term in terms for name in term}
        if not self.has_random_intercept:
            needed.update(self.other_inputs)
        constant = [name for name in constant if name not in needed]
        if empty:
            warn(f"Left out, because no training row has a value: {listing(empty)}.")
        if constant:
            warn(f"Left out, because all training rows have the same value: {listing(constant)}.")
        dropped = {*empty, *constant}
        return terms, [name for name in self.columns if name not in dropped]

    def _is_constant(self, name: str, summaries: Summaries) -> bool:
        """Whether it has a single value, and may be left out for that."""
        if name in self.plug_values and summaries.missing(name):
            return False
        if not (self.drop_constant or any(name in spec.columns for spec in self.smooths)):
            return False
        if name in summaries.numeric:
            return summaries.numeric[name].sd == 0
        return np.count_nonzero(summaries.categorical[name].weights) == 1

    def _without_repeats(
        self, terms: list[tuple[str, ...]], constant: list[str], summaries: Summaries
    ) -> list[tuple[str, ...]]:
        """A constant times the rest of a term only repeats that rest. So a column of ones may be the intercept."""
        zeros = {name for name in constant if name in summaries.numeric and not summaries.numeric[name].mean}
        present = {frozenset(term) for term in terms if set(term).isdisjoint(constant)}
        if self.has_intercept:
            present.add(frozenset())
        kept = []
        for term in terms:
            rest = frozenset(term).difference(constant)
            if len(rest) == len(set(term)) or (rest not in present and zeros.isdisjoint(term)):
                kept.append(term)
                present.add(rest)
        return kept

    def _parametric(self, rows: Survey, terms: list[tuple[str, ...]]) -> list[Effect]:
        for name in self.references.keys() & rows.summaries.numeric.keys():
            raise ParameterError(f"reference_levels names {quote(name)}, which is numeric. List it in `categorical`.")
        # As in R, a factor loses a level only if the model also holds the rest of its term.
        present = {frozenset(term) for term in terms + [()] * self.has_intercept}
        is_factor = rows.summaries.categorical.__contains__
        parts = {term: (tuple(filter(is_factor, term)), tuple(filterfalse(is_factor, term))) for term in terms}
        means = {name: one.mean * self.center_products for name, one in rows.summaries.numeric.items()}
        products = {numerics: tuple(map(means.__getitem__, numerics)) for _, numerics in parts.values() if numerics}
        tables = [factors for factors, _ in parts.values() if factors]
        rows = rows.surveyed([*tables, *((name,) for factors in tables for name in factors)], products)
        effects: list[Effect] = []
        without_reference = {name for factors in tables for name in factors}
        for term, (factors, numerics) in parts.items():
            contrasts = {
                name: self._contrast(rows, name) if frozenset(term) - {name} in present else "all" for name in factors
            }
            without_reference -= {name for name in factors if contrasts[name] != "all"}
            origins = products.get(numerics, ()) if len(term) > 1 else (0.0,) * len(numerics)
            effects.append(
                cells(rows, term, contrasts, origins) if factors else monomial(rows, term, origins, self.is_centred)
            )
            if not numerics:
                present.add(frozenset())
        for name in sorted(without_reference & self.references.keys()):
            if not self.is_lenient and self.references[name] != MOST_FREQUENT:
                warn(f'"reference_levels" has no effect on {quote(name)}, since the model needs all of its levels.')
        return effects

    def _contrast(self, rows: Survey, name: str) -> Contrast:
        levels, wanted = rows.inputs.levels(name), self._named(self.references, name, rows.summaries)
        if wanted is None:
            return 0 if self.coding == "reference" else self.coding
        if wanted == MOST_FREQUENT and wanted not in levels:
            return int(rows.surveys[name,].argmax())
        return levels.index(known_level(wanted, name, levels, "reference_levels"))

    def _named(self, given: Mapping[str, Any], name: str, summaries: Summaries) -> Any:
        value = given.get(name)
        if self.is_lenient and name in summaries.categorical and value not in (None, MOST_FREQUENT):
            return value if level_name(value) in summaries.categorical[name].by_level() else None
        return value

    def _smooth(self, rows: Survey, spec: SmoothSpec) -> Effect:
        for name in spec.columns:
            if name in rows.summaries.categorical:
                raise DataError(
                    f"Column {quote(name)} is categorical, so it cannot be smoothed. List it in `x` instead."
                )
        if effect := smooth(rows, spec):
            return effect
        warn(
            f"Column {listing(spec.columns)} has too few distinct values for a smooth, so it enters as a straight line."
        )
        return monomial(rows, spec.columns, (0.0,), self.is_centred)
