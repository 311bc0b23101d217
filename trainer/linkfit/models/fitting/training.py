"""The usable rows of a fit, with what is known of them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from linkfit.columns.inputs import levels_of
from linkfit.columns.roles import Roles
from linkfit.columns.summaries import Summaries, summarize
from linkfit.data.chunk import Chunk
from linkfit.data.evidence import Reading
from linkfit.design.design import Design
from linkfit.design.specification import Specification
from linkfit.engine.executors.base import Executor, Shards
from linkfit.families.base import Family
from linkfit.families.catalog import make_family
from linkfit.limits import check_memory
from linkfit.parameters import GLMParams
from linkfit.results.record import Table
from linkfit_scorer.model.columns import Categorical


@dataclass(frozen=True, eq=False)
class Training:
    params: GLMParams
    specification: Specification
    chunks: Shards[Chunk]  # the usable rows
    readings: dict[str, Reading]
    source_rows: int
    executor: Executor
    seed: int
    started: float
    classes: tuple[str, ...] = ()
    actual: dict[str, Any] = field(default_factory=dict)  # the family and its shape
    validation: Shards[Chunk] | None = None
    validation_roles: Roles | None = None

    @property
    def roles(self) -> Roles:
        return self.specification.roles

    @property
    def family(self) -> Family:
        return make_family(self.actual, len(self.classes))

    @property
    def deadline(self) -> float:
        return self.started + (self.params.max_runtime_secs or math.inf)

    @cached_property
    def summaries(self) -> Summaries:
        return self.chunks.sum(self.summarizer)

    @property
    def summarizer(self) -> Callable[[Chunk], Summaries]:
        names = dict.fromkeys([*self.specification.columns, *self.roles.names])
        return partial(summarize, names=names, roles=self.roles, sparse_width=len(self.specification.sparse_names))

    @cached_property
    def design(self) -> Design:
        return self.specification.build(self.chunks, self.summaries, self.readings, self.classes)

    def categorical(self, name: str) -> Categorical:
        levels = levels_of(name, self.summaries.categorical[name], self.readings[name])
        return Categorical(name, levels, decimal_comma=self.readings[name].decimal == ",")

    def same_rows(self, **changes: Any) -> "Training":
        """With changes that leave the profile as it is."""
        changed = replace(self, **changes)
        vars(changed)["summaries"] = self.summaries
        return changed

    def model_matrix(self, columns: Sequence[int]) -> Table:
        """Some of the design's columns on the user's scale, with NaN in the rows that were not used."""
        design = self.design
        check_memory(24 * self.source_rows * len(columns), "Keeping the transformed columns", "Do not keep them.")
        picks = np.zeros((len(design.names), len(columns)))
        picks[columns, np.arange(len(columns))] = 1.0
        matrix, theta = np.full((len(columns), self.source_rows), np.nan), design.internal(picks)
        for numbers, blocks in self.chunks.each(lambda chunk: (chunk.numbers(), list(design.times(chunk, theta)))):
            matrix[:, numbers] = np.hstack([matrix[:, :0], *blocks])
        return {design.names[column]: values for column, values in zip(columns, matrix, strict=True)}

    def summary(self) -> Table:
        """Of each column, for reports."""
        known = self.summaries
        names = list(dict.fromkeys([*self.roles.names, *self.specification.columns]))
        return {
            "column": names,
            "type": [self.readings[name].kind for name in names],
            "missing": [known.missing(name) for name in names],
            "mean": [known.numeric[name].mean if name in known.numeric else math.nan for name in names],
            "sd": [known.numeric[name].sd if name in known.numeric else math.nan for name in names],
            "levels": [
                int((known.categorical[name].weights > 0).sum()) if name in known.categorical else None
                for name in names
            ],
        }
