"""The first of a fit's three values: the training rows, encoded for the engine."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from linkfit.columns.roles import with_clusters
from linkfit.data.chunk import Chunk
from linkfit.design.build import build_design
from linkfit.design.design import Design
from linkfit.design.random import build_random_design
from linkfit.engine.cuda.placement import place
from linkfit.engine.executors.base import Shards
from linkfit.engine.shard import Shard
from linkfit.fitting.training import Training
from linkfit.limits import check_memory
from linkfit.linalg.dense import unit_vectors
from linkfit.progress import report
from linkfit.results.record import Table
from linkfit.terms.random import RandomDesign
from linkfit_scorer.model.columns import Categorical

_BYTES_PER_KEPT_VALUE = 24  # The value is copied twice on its way into a table.


@dataclass(frozen=True, eq=False)
class Data:
    training: Training
    design: Design
    random: RandomDesign | None
    shards: Shards[Shard]
    device: str  # where the shards are

    @staticmethod
    def of(training: Training, asked_device: str) -> "Data":
        design = build_design(training.specification, training.rows, training.classes, training.derivations)
        specification = training.specification
        random = build_random_design(specification, training.rows, design) if specification.is_mixed else None
        return Data.encoded(training, design, random, asked_device)

    @staticmethod
    def encoded(training: Training, design: Design, random: RandomDesign | None, asked_device: str) -> "Data":
        values = training.rows.count * (design.layout.dense_width + len(design.effects))
        shards, device = place(_encoded(training, design, random), asked_device, values)
        return Data(training, design, random, shards, device)

    @property
    def count(self) -> int:
        return self.training.rows.count

    @property
    def weight(self) -> float:
        return self.training.rows.weight

    def with_design(self, design: Design) -> "Data":
        """Return the same columns encoded in another way, on the same device."""
        shards, _ = place(_encoded(self.training, design, self.random), self.device, math.inf)
        return replace(self, design=design, shards=shards)


def _encoded(training: Training, design: Design, random: RandomDesign | None) -> Shards[Shard]:
    report("Encoding")
    rows = training.rows
    clusters = None if rows.roles.cluster is None else rows.categorical(rows.roles.cluster)
    return rows.chunks.map(partial(_shard, design, rows.summaries.complete, random, clusters))


def _shard(
    design: Design, complete: frozenset[str], random: RandomDesign | None, clusters: Categorical | None, chunk: Chunk
) -> Shard:
    shard = design.shard(chunk, complete)
    if random:
        return random.added_to(shard, chunk)
    return with_clusters(clusters, shard, chunk) if clusters else shard


def model_matrix(training: Training, design: Design, columns: Sequence[int]) -> Table:
    """Return some of the design's columns on the user's scale, with NaN in the rows that were not used."""
    source_count = training.rows.source_count
    size = _BYTES_PER_KEPT_VALUE * source_count * len(columns)
    check_memory(size, "Keeping the transformed columns", "Do not keep them.")
    beta = design.internal(unit_vectors(len(design.names), np.array(columns, np.intp)))
    matrix = np.full((len(columns), source_count), np.nan)
    for numbers, blocks in training.rows.chunks.each(
        lambda chunk: (chunk.row_positions(), list(design.times(chunk, beta)))
    ):
        if blocks:
            matrix[:, numbers] = np.hstack(blocks)
    return {design.names[column]: values for column, values in zip(columns, matrix, strict=True)}
