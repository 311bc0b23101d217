"""What a design should hold, and how it is built from the training rows."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import filterfalse
from typing import Any, Literal

from linkfit.data.chunk import Chunk
from linkfit.data.evidence import Reading
from linkfit.design.design import Design
from linkfit.design.effects import Effect
from linkfit.design.inputs import Inputs, input_column, known_level
from linkfit.design.parametric import Contrast, TrainingRows, cells, monomial, sparse_columns
from linkfit.design.profile import Profile
from linkfit.design.rows import Roles
from linkfit.design.smooths.build import SmoothSpec, smooth
from linkfit.engine.executors.base import Shards
from linkfit.progress import warn
from linkfit_scorer.errors import DataError, ParameterError
from linkfit_scorer.model.cells import level_name
from linkfit_scorer.model.columns import Numeric
from linkfit_scorer.names import listing, quote

MOST_FREQUENT = "most_frequent"
_CROSSED_ROWS = 100_000  # from which fewer lookups per row repay a wider layout


@dataclass(frozen=True)
class Recipe:
    roles: Roles
    terms: tuple[tuple[str, ...], ...]
    smooths: tuple[SmoothSpec, ...] = ()
    sparse_names: tuple[str, ...] = ()
    other_inputs: tuple[str, ...] = ()  # imputed like the rest, but in no effect
    has_intercept: bool = True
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
        self, chunks: Shards[Chunk], profile: Profile, readings: Mapping[str, Reading], classes: tuple[str, ...]
    ) -> Design:
        columns = {
            name: input_column(
                name, profile, readings[name], self.skip_missing, self._named(self.plug_values, name, profile)
            )
            for name in self._varying(profile)
        }
        complete = frozenset(name for name in columns if name in profile.numeric and not profile.missing(name))
        rows = TrainingRows(chunks, self.roles, profile, Inputs(columns, complete))
        terms = [term for term in self.terms if columns.keys() >= set(term)]
        effects = self._parametric(rows, terms)
        if self.sparse_names:
            effects.append(sparse := sparse_columns(profile, self.sparse_names, self.is_centred, self.drop_constant))
            columns |= {name: Numeric(name, 0.0) for name in sparse.names}
        effects += [self._smooth(rows, spec) for spec in self.smooths if columns.keys() >= set(spec.columns)]
        effects = [effect for effect in effects if effect.names]
        used = {name for effect in effects for name in effect.columns}.union(self.other_inputs)
        inputs = tuple(column for name, column in columns.items() if name in used)
        allows_pivot = len(classes) <= 2
        # Each group, or each pair of classes, would keep a sum for every cell.
        allows_crossing = profile.rows >= _CROSSED_ROWS and self.roles.group is None and len(classes) <= 2
        return Design(self.roles, classes, inputs, tuple(effects), self.has_intercept, allows_pivot, allows_crossing)

    def _varying(self, profile: Profile) -> list[str]:
        smoothed = {name for spec in self.smooths for name in spec.columns}
        empty = [name for name in self.columns if profile.missing(name) == profile.rows]
        constant = [
            name
            for name in self.columns
            if name not in empty
            and (self.drop_constant or name in smoothed)
            and not (name in self.plug_values and profile.missing(name))
            and (
                profile.numeric[name].sd == 0
                if name in profile.numeric
                else (profile.categorical[name].weights > 0).sum() == 1
            )
        ]
        if empty:
            warn(f"Left out, because no training row has a value: {listing(empty)}.")
        if constant:
            warn(f"Left out, because all training rows have the same value: {listing(constant)}.")
        dropped = {*empty, *constant}
        return [name for name in self.columns if name not in dropped]

    def _parametric(self, rows: TrainingRows, terms: list[tuple[str, ...]]) -> list[Effect]:
        for name in self.references.keys() & rows.profile.numeric.keys():
            raise ParameterError(f"reference_levels names {quote(name)}, which is numeric. List it in `categorical`.")
        # As in R, a factor loses a level only if the model also holds the rest of its term.
        present = {frozenset(term) for term in terms + [()] * self.has_intercept}
        is_factor = rows.profile.categorical.__contains__
        parts = {term: (tuple(filter(is_factor, term)), tuple(filterfalse(is_factor, term))) for term in terms}
        means = {name: one.mean * self.center_products for name, one in rows.profile.numeric.items()}
        products = {numerics: tuple(map(means.__getitem__, numerics)) for _, numerics in parts.values() if numerics}
        tables = [factors for factors, _ in parts.values() if factors]
        rows = rows.surveyed([*tables, *((name,) for factors in tables for name in factors)], products)
        effects: list[Effect] = []
        for term, (factors, numerics) in parts.items():
            contrasts = {
                name: self._contrast(rows, name) if frozenset(term) - {name} in present else "all" for name in factors
            }
            origins = products.get(numerics, ()) if len(term) > 1 else (0.0,) * len(numerics)
            effects.append(
                cells(rows, term, contrasts, origins) if factors else monomial(rows, term, origins, self.is_centred)
            )
            if not numerics:
                present.add(frozenset())
        return effects

    def _contrast(self, rows: TrainingRows, name: str) -> Contrast:
        levels, wanted = rows.inputs.levels(name), self._named(self.references, name, rows.profile)
        if wanted is None:
            return 0 if self.coding == "reference" else self.coding
        if wanted == MOST_FREQUENT and wanted not in levels:
            return int(rows.surveys[name,].argmax())
        return levels.index(known_level(wanted, name, levels, "reference_levels"))

    def _named(self, given: Mapping[str, Any], name: str, profile: Profile) -> Any:
        value = given.get(name)
        if self.is_lenient and name in profile.categorical and value not in (None, MOST_FREQUENT):
            return value if level_name(value) in profile.categorical[name].by_level() else None
        return value

    def _smooth(self, rows: TrainingRows, spec: SmoothSpec) -> Effect:
        for name in spec.columns:
            if name in rows.profile.categorical:
                raise DataError(
                    f"Column {quote(name)} is categorical, so it cannot be smoothed. List it in `x` instead."
                )
        if effect := smooth(rows, spec):
            return effect
        warn(
            f"Column {listing(spec.columns)} has too few distinct values for a smooth, so it enters as a straight line."
        )
        return monomial(rows, spec.columns, (0.0,), self.is_centred)
