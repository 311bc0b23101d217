"""The columns Z of the random terms, whose coefficients vary by the levels of a group."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.columns.inputs import Inputs
from linkfit.data.chunk import Chunk
from linkfit.engine.shard import Shard
from linkfit.linalg.grouped import GroupPair, GroupPattern, GroupShape, consecutive
from linkfit_scorer.model.columns import Categorical
from linkfit_scorer.model.terms import Product
from linkfit_scorer.names import distinct

NO_LEVEL = -1
# What a random effect multiplies: some columns, each with one of its levels or, if it is numeric, with NO_LEVEL.
Sources = tuple[tuple[str, int], ...]


class RandomColumn(NamedTuple):
    """A product of numeric columns and of indicators of levels. The empty product is the intercept's."""

    name: str  # of its random effect
    sources: Sources = ()
    center: float = 0.0
    scale: float = 1.0

    def values(self, inputs: Mapping[str, Array]) -> Array | float:
        product: Array | float = 1.0
        for name, level in self.sources:
            is_numeric = level == NO_LEVEL
            product = product * (inputs[name] if is_numeric else inputs[name] == level)
        return (product - self.center) / self.scale


class TermColumns(NamedTuple):
    """Effects that may be correlated with each other."""

    written: str  # as a formula has it
    columns: Sequence[RandomColumn]


@dataclass(frozen=True, eq=False)
class GroupColumns:
    """All the random terms of one group. Fits use their columns centred and scaled, which does not change the model."""

    name: str  # as the user wrote it
    factor: Categorical
    terms: Sequence[TermColumns]  # Only the first can have an intercept, as its first column.

    @cached_property
    def columns(self) -> list[RandomColumn]:
        return [column for term in self.terms for column in term.columns]

    @property
    def names(self) -> list[str]:
        return distinct([column.name for column in self.columns])

    @property
    def shape(self) -> GroupShape:
        return GroupShape(len(self.columns), len(self.factor.levels))

    @property
    def centers(self) -> Vector:
        return np.array([column.center for column in self.columns])

    @property
    def scales(self) -> Vector:
        return np.array([column.scale for column in self.columns])

    @property
    def to_original(self) -> Array:
        """The map from a level's effects on these columns to those on the user's."""
        matrix = np.diag(1 / self.scales)
        matrix[0] -= self.centers / self.scales
        return matrix


@dataclass(frozen=True, eq=False)
class RandomDesign:
    """A cell is a pair of levels of two groups. Its key is the first level times the second group's levels, plus the
    second level."""

    groups: Sequence[GroupColumns]
    inputs: Inputs
    cell_keys: Mapping[GroupPair, Array]  # in order, of the cells that some training row has

    @property
    def terms(self) -> list[slice]:
        """Each term's place among the effects of all groups."""
        return consecutive([len(term.columns) for group in self.groups for term in group.terms])

    @property
    def written_terms(self) -> list[str]:
        return [term.written for group in self.groups for term in group.terms]

    def pattern(self) -> GroupPattern:
        shapes = tuple(group.shape for group in self.groups)
        cells = {
            (k, m): np.array(np.divmod(keys, shapes[m].levels), np.int32) for (k, m), keys in self.cell_keys.items()
        }
        return GroupPattern(shapes, cells)

    def added_to(self, shard: Shard, chunk: Chunk) -> Shard:
        """A row whose level is missing gets the mean effect, which is 0. So its columns are 0, in any level."""
        values = self.inputs.of(chunk)
        codes = _level_codes(self.groups, chunk)
        z = np.empty((self.terms[-1].stop, chunk.count))
        columns = (
            (column, levels) for group, levels in zip(self.groups, codes, strict=True) for column in group.columns
        )
        for row, (column, levels) in zip(z, columns, strict=True):
            row[:] = column.values(values)
            row[levels < 0] = 0.0
        cells = [np.maximum(levels, 0) for levels in codes]
        cells += [self.cell_keys[pair].searchsorted(keys) for pair, keys in _keys_by_row(self.groups, codes).items()]
        return replace(shard, random_columns=z, cells=np.array(cells, np.intp))


def source_levels(sources: Sources, inputs: Inputs) -> tuple[int, ...]:
    """Return the number of levels of each factor among the sources."""
    return tuple(len(inputs.levels(name)) for name, level in sources if level != NO_LEVEL)


def random_product(group: str, sources: Sources, level_counts: Sequence[int], effects: Array) -> Product:
    """Return the scorer's term for one effect, which is given as (levels of the group, predictors)."""
    numerics = tuple(name for name, level in sources if level == NO_LEVEL)
    levels = {name: level for name, level in sources if level != NO_LEVEL}
    table = np.zeros((len(effects), *level_counts, effects.shape[1]))
    np.moveaxis(table, 0, -2)[tuple(levels.values())] = effects
    return Product((group, *levels), numerics, (0.0,) * len(numerics), table)


def cells_met(groups: Sequence[GroupColumns], chunk: Chunk) -> dict[GroupPair, Array]:
    """Return the keys of the cells that these rows have, for each pair of groups."""
    return {pair: sorted_distinct(keys) for pair, keys in _keys_by_row(groups, _level_codes(groups, chunk)).items()}


def sorted_distinct(keys: Array) -> Array:
    """Return the distinct keys above -1. It is several times faster than np.unique, which hashes before it sorts."""
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=-1) != 0]


def _level_codes(groups: Sequence[GroupColumns], chunk: Chunk) -> list[Array]:
    return [group.factor.codes(chunk.columns[group.factor.name]) for group in groups]


def _keys_by_row(groups: Sequence[GroupColumns], codes: Sequence[Array]) -> dict[GroupPair, Array]:
    """A row that lacks either level has the key -1. A search puts it in the first cell, to which it adds nothing."""
    keys = {}
    for k, m in combinations(range(len(groups)), 2):
        has_both = (codes[k] >= 0) & (codes[m] >= 0)
        keys[k, m] = np.where(has_both, codes[k].astype(np.int64) * groups[m].shape.levels + codes[m], -1)
    return keys
