"""Columns kept as the text that their source had, so that a model can read them later by its own conventions."""

from collections.abc import Collection, Mapping
from functools import partial

import numpy as np

from linkfit.data.chunk import Cells, Chunk, ReadAs, is_missing
from linkfit.data.source import Source
from linkfit.engine.executors.base import Executor, Shards
from linkfit_scorer.model.cells import MISSING_SPELLINGS
from linkfit_scorer.model.columns import Coded


def chunks_as_written(
    source: Source, wanted: Mapping[str, ReadAs], as_text: Collection[str], executor: Executor
) -> Shards[Chunk]:
    """The columns in `as_text` stay text. What spells a missing value is blanked, unless it is wanted as a level."""
    spellings = MISSING_SPELLINGS.union(source.conventions.inferred_markers).difference(source.options.real_levels)
    missing_spellings = {name: spellings - wanted[name].levels for name in as_text}
    held = source.hold({**wanted, **dict.fromkeys(as_text, ReadAs("verbatim"))}, executor)
    return held.chunks.map(partial(_with_missing_blanked, missing_spellings=missing_spellings))


def _with_missing_blanked(chunk: Chunk, missing_spellings: Mapping[str, Collection[str]]) -> Chunk:
    return chunk.having({name: _blanked(chunk.columns[name], missing_spellings[name]) for name in missing_spellings})


def _blanked(cells: Cells, missing_spellings: Collection[str]) -> Cells:
    if not isinstance(cells, Coded):  # A part that lacks the column has NaN throughout.
        return Coded(np.full(len(cells), -1), []) if is_missing(cells).all() else cells
    codes = [-1 if str(text).strip() in missing_spellings else code for code, text in enumerate(cells.levels)]
    return Coded(cells.mapped(np.array(codes, int), -1), cells.levels)
