"""Stored frames. Each is a folder of Parquet files with a description, and appears whole or not at all.

Where reading had to guess, as for 45.000 with nothing to show the decimal mark, a second copy keeps those columns as
text. A model then reads them by the conventions of its own training data. The same goes for NA among levels.
"""

import json
import re
import secrets
import shutil
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, fields
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from linkfit.columns.roles import uniform
from linkfit.data.as_written import chunks_as_written
from linkfit.data.chunk import Chunk, ReadAs
from linkfit.data.conventions import Conventions
from linkfit.data.formats.arrow import array_of
from linkfit.data.options import ReadOptions
from linkfit.data.source import Source
from linkfit.engine.executors.streamed import StreamedExecutor
from linkfit.engine.executors.threads import available_threads
from linkfit.progress import recording_warnings
from linkfit.service import column_summaries
from linkfit.service.structs import to_struct
from linkfit_proto import trainer_pb2 as pb
from linkfit_scorer.atomic import replacing, sync, write_error
from linkfit_scorer.errors import NotFoundError, ParameterError
from linkfit_scorer.model.cells import level_name
from linkfit_scorer.names import quote

_ID = re.compile("frame-[0-9a-f]{16}")
_DESCRIPTION = "_frame.pb"
_OPTIONS = "_options.json"
_AS_WRITTEN = "_as_written"  # This folder holds the second copy.
_MOST_RATIOS = 100

RowFilter = Callable[[Chunk], Any]  # It gives a mask of the rows of a chunk that are to be stored.


@dataclass(frozen=True)
class _StoredOptions:
    """What a frame's Parquet files do not keep. Its JSON has these fields by name; 0.1.0 wrote the first two."""

    levels: dict[str, list[str]] = field(default_factory=dict)  # Each ordered column has its levels in order.
    row_names: str | None = None  # This column only labels the rows.
    conventions: dict[str, Any] = field(default_factory=dict)
    guessed: list[str] = field(default_factory=list)  # A model could read the text of these columns otherwise.
    missing_words: dict[str, list[str]] = field(default_factory=dict)  # A model may know words such as NA as levels.

    @staticmethod
    def load(folder: Path) -> "_StoredOptions":
        """Fields that a later release has added are ignored."""
        stored = json.loads((folder / _OPTIONS).read_bytes())
        names = [option.name for option in fields(_StoredOptions)]
        return _StoredOptions(**{name: stored[name] for name in names if name in stored})

    def save(self, folder: Path) -> None:
        with replacing(folder / _OPTIONS) as file:
            file.write(json.dumps(asdict(self)).encode())


class FrameStore:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        folder.mkdir(parents=True, exist_ok=True)

    def remove_drafts(self) -> None:
        """Remove the half-written frames that a killed service left."""
        for draft in self._folder.glob(".*"):
            shutil.rmtree(draft, ignore_errors=True)

    def add(
        self,
        open_source: Callable[[], Source],
        label: str,
        keep: RowFilter | None = None,
        parent_id: str | None = None,
    ) -> pb.Frame:
        """Store the rows that `keep` selects, or all. `parent_id` names the frame that they come from."""
        frame = pb.Frame(id=f"frame-{secrets.token_hex(8)}", source=label)
        draft = self._folder / f".{frame.id}"
        try:
            draft.mkdir()
            with recording_warnings(aloud=False) as read_warnings:
                source = open_source()
                inherited = self._stored_options(parent_id) if parent_id else _StoredOptions()
                stored = _write_rows(source, draft, frame, keep, inherited)
                if stored.guessed or stored.missing_words:
                    original = self.as_written(parent_id) if parent_id else source
                    _write_as_written(original, stored, draft / _AS_WRITTEN, keep)
            frame.warnings.extend(read_warnings)
            frame.create_time.GetCurrentTime()
            with replacing(draft / _DESCRIPTION) as file:
                file.write(frame.SerializeToString())
            sync(draft)
            draft.rename(self._folder / frame.id)
            sync(self._folder)
        except OSError as error:
            raise write_error(error, "the frame") from None
        finally:
            shutil.rmtree(draft, ignore_errors=True)
        return frame

    def split(self, frame_id: str, ratios: Sequence[float], seed: int) -> list[pb.Frame]:
        """Store a part for each ratio, and one for the rest. A row's part follows from its number and the seed."""
        if not ratios or not all(ratio > 0 for ratio in ratios) or not sum(ratios) < 1 or len(ratios) > _MOST_RATIOS:
            raise ParameterError(f"ratios must be 1 to {_MOST_RATIOS} shares above 0, whose sum is below 1.")

        def is_in_part(chunk: Chunk, part: int) -> Any:
            return np.searchsorted(np.cumsum(ratios), uniform(chunk.row_positions(), seed), side="right") == part

        open_source = partial(self.source, frame_id)
        return [
            self.add(open_source, f"part {part + 1} of {frame_id}", partial(is_in_part, part=part), parent_id=frame_id)
            for part in range(len(ratios) + 1)
        ]

    def source(self, frame_id: str, categorical: Sequence[str] = ()) -> Source:
        return self._open(frame_id, self._path(frame_id), categorical)

    def as_written(self, frame_id: str, categorical: Sequence[str] = ()) -> Source:
        """Open the frame for a model to read, with text in the columns whose reading was a guess."""
        copy = self._path(frame_id) / _AS_WRITTEN
        if not copy.is_dir():
            return self.source(frame_id, categorical)
        # Like an inferred marker, such a word is missing unless the model has it as a level.
        words = sorted(set().union(*self._stored_options(frame_id).missing_words.values()))
        return self._open(frame_id, copy, categorical).with_conventions(Conventions.stored({"inferred_markers": words}))

    def _open(self, frame_id: str, folder: Path, categorical: Sequence[str]) -> Source:
        stored = self._stored_options(frame_id)
        options = ReadOptions.of({"levels": stored.levels, "categorical": list(categorical)})
        source = Source(folder, options, trained=Conventions.stored(stored.conventions))
        source.row_names = stored.row_names
        return source

    def _stored_options(self, frame_id: str) -> _StoredOptions:
        return _StoredOptions.load(self._path(frame_id))

    def describe(self, frame_id: str) -> pb.Frame:
        return pb.Frame.FromString((self._path(frame_id) / _DESCRIPTION).read_bytes())

    def all(self) -> list[pb.Frame]:
        frames = [self.describe(path.name) for path in self._folder.glob("frame-*")]
        return sorted(frames, key=lambda frame: frame.create_time.ToNanoseconds())

    def delete(self, frame_id: str) -> None:
        """The folder first becomes a draft, so that no one sees a frame with some of its files gone."""
        draft = self._path(frame_id).rename(self._folder / f".{frame_id}")
        shutil.rmtree(draft)

    def _path(self, frame_id: str) -> Path:
        if not _ID.fullmatch(frame_id) or not (self._folder / frame_id).is_dir():
            raise NotFoundError(f"There is no frame {quote(frame_id)}.")
        return self._folder / frame_id


def _write_rows(
    source: Source, folder: Path, frame: pb.Frame, keep: RowFilter | None, inherited: _StoredOptions
) -> _StoredOptions:
    """Write the rows and their options, and describe them in `frame`. `inherited` are its parent's options."""
    held = source.hold(dict.fromkeys(source.names, ReadAs()), StreamedExecutor(available_threads()))

    def store(chunk: Chunk) -> tuple[int, dict[str, Any]]:
        chunk = chunk.where(keep(chunk)) if keep else chunk
        _write_part(chunk, source.names, folder)
        return chunk.count, {name: column_summaries.summarize(cells) for name, cells in chunk.columns.items()}

    frame.rows, summaries = held.chunks.sum(store)
    for name in source.names:
        frame.columns.append(column_summaries.message(name, held.readings[name].kind, summaries[name], frame.rows))
    orders = {name: list(map(level_name, reading.order)) for name, reading in held.readings.items() if reading.order}
    missing_words = {name: sorted(words) for name, words in held.missing_words.items() if name not in orders}
    stored = _StoredOptions(
        levels=orders,
        row_names=source.row_names,
        conventions=source.conventions.given(),
        guessed=sorted({*inherited.guessed, *held.guessed}),
        missing_words=inherited.missing_words | missing_words,
    )
    frame.conventions.CopyFrom(to_struct(stored.conventions))
    stored.save(folder)
    return stored


def _write_part(chunk: Chunk, names: Sequence[str], folder: Path) -> None:
    """The first chunk is written even if it is empty, so that a frame of no rows keeps its columns."""
    if chunk.count or not chunk.first_row:
        table = pa.table({name: array_of(chunk.columns[name]) for name in names})
        with replacing(folder / f"part-{chunk.first_row:015}-{chunk.count}.parquet") as file:
            pq.write_table(table, file, compression="snappy")


def _write_as_written(source: Source, stored: _StoredOptions, folder: Path, keep: RowFilter | None) -> None:
    folder.mkdir()

    def store(chunk: Chunk) -> None:
        _write_part(chunk.where(keep(chunk)) if keep else chunk, source.names, folder)

    roles = {name: ReadAs(levels=frozenset(stored.missing_words.get(name, ()))) for name in source.names}
    chunks_as_written(source, roles, stored.guessed, StreamedExecutor(available_threads())).sum(store)
    sync(folder)
