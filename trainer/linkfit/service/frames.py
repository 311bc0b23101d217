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
from linkfit.columns.summaries import LevelWeights, moments
from linkfit.data.as_written import chunks_as_written
from linkfit.data.chunk import Chunk, ReadAs, as_floats
from linkfit.data.conventions import Conventions
from linkfit.data.formats.arrow import array_of
from linkfit.data.options import ReadOptions
from linkfit.data.source import Source
from linkfit.engine.executors.streamed import StreamedExecutor
from linkfit.engine.executors.threads import available_threads
from linkfit.progress import recording_warnings
from linkfit.service.structs import to_struct
from linkfit_proto import trainer_pb2 as pb
from linkfit_scorer.atomic import replacing, sync, write_error
from linkfit_scorer.errors import NotFoundError, ParameterError
from linkfit_scorer.model.cells import level_name
from linkfit_scorer.model.columns import Coded
from linkfit_scorer.names import quote

_ID = re.compile("frame-[0-9a-f]{16}")
_DESCRIPTION, _OPTIONS = "_frame.pb", "_options.json"
_AS_WRITTEN = "_as_written"
_TOP_LEVELS = 20


@dataclass(frozen=True)
class _StoredOptions:
    """What a frame's Parquet files do not keep. Its JSON has these fields by name; 0.1.0 wrote the first two."""

    levels: dict[str, list[str]] = field(default_factory=dict)  # of the ordered columns, in their order
    row_names: str | None = None  # the column that only labels the rows
    conventions: dict[str, Any] = field(default_factory=dict)
    guessed: list[str] = field(default_factory=list)  # the columns whose text a model could read otherwise
    missing_words: dict[str, list[str]] = field(default_factory=dict)  # such as NA, which a model may know as levels

    @staticmethod
    def load(folder: Path) -> "_StoredOptions":
        """Without any fields that a later release has added."""
        stored = json.loads((folder / _OPTIONS).read_bytes())
        return _StoredOptions(**{one.name: stored[one.name] for one in fields(_StoredOptions) if one.name in stored})

    def save(self, folder: Path) -> None:
        with replacing(folder / _OPTIONS) as file:
            file.write(json.dumps(asdict(self)).encode())


class FrameStore:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        folder.mkdir(parents=True, exist_ok=True)

    def remove_drafts(self) -> None:
        for draft in self._folder.glob(".*"):
            shutil.rmtree(draft, ignore_errors=True)

    def add(
        self,
        open_source: Callable[[], Source],
        label: str,
        keep: Callable[[Chunk], Any] | None = None,
        parent_id: str | None = None,
    ) -> pb.Frame:
        """`keep` gives a mask of a chunk's rows to store. `parent_id` names the frame that they come from."""
        frame = pb.Frame(id=f"frame-{secrets.token_hex(8)}", source=label)
        draft = self._folder / f".{frame.id}"
        try:
            draft.mkdir()
            with recording_warnings(aloud=False) as fit_warnings:
                source = open_source()
                inherited = self._stored(parent_id) if parent_id else _StoredOptions()
                stored = self._write(source, draft, frame, keep, inherited)
                if stored.guessed or stored.missing_words:
                    original = self.as_written(parent_id) if parent_id else source
                    _write_as_written(original, stored, draft / _AS_WRITTEN, keep)
            frame.warnings.extend(fit_warnings)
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

    def _write(
        self,
        source: Source,
        folder: Path,
        frame: pb.Frame,
        keep: Callable[[Chunk], Any] | None,
        inherited: _StoredOptions,
    ) -> _StoredOptions:
        """Returns the options that are stored with the frame. `inherited` are those of its parent."""
        held = source.hold(dict.fromkeys(source.names, ReadAs()), StreamedExecutor(available_threads()))

        def store(chunk: Chunk) -> tuple[int, dict[str, Any]]:
            chunk = chunk.where(keep(chunk)) if keep else chunk
            _write_part(chunk, source.names, folder)
            return chunk.count, {name: _summary(cells) for name, cells in chunk.columns.items()}

        frame.rows, summaries = held.chunks.sum(store)
        frame.columns.extend(
            _described(name, held.readings[name].kind, summaries[name], frame.rows) for name in source.names
        )
        orders = {name: list(map(level_name, one.order)) for name, one in held.readings.items() if one.order}
        words = {name: sorted(found) for name, found in held.missing_words.items() if name not in orders}
        stored = _StoredOptions(
            levels=orders,
            row_names=source.row_names,
            conventions=source.conventions.given(),
            guessed=sorted({*inherited.guessed, *held.guessed}),
            missing_words=inherited.missing_words | words,
        )
        frame.conventions.CopyFrom(to_struct(stored.conventions))
        stored.save(folder)
        return stored

    def split(self, name: str, ratios: Sequence[float], seed: int) -> list[pb.Frame]:
        if not ratios or not all(ratio > 0 for ratio in ratios) or not sum(ratios) < 1 or len(ratios) > 100:
            raise ParameterError("ratios must be 1 to 100 shares above 0, whose sum is below 1.")

        def keep(chunk: Chunk, part: int) -> Any:
            return np.searchsorted(np.cumsum(ratios), uniform(chunk.numbers(), seed), side="right") == part

        return [
            self.add(partial(self.source, name), f"part {k + 1} of {name}", partial(keep, part=k), parent_id=name)
            for k in range(len(ratios) + 1)
        ]

    def source(self, name: str, categorical: Sequence[str] = ()) -> Source:
        return self._open(name, self._path(name), categorical)

    def as_written(self, name: str, categorical: Sequence[str] = ()) -> Source:
        """The frame for a model to read, with text in the columns whose reading was a guess."""
        copy = self._path(name) / _AS_WRITTEN
        if not copy.is_dir():
            return self.source(name, categorical)
        # Like an inferred marker, such a word is missing unless the model has it as a level.
        words = sorted(set().union(*self._stored(name).missing_words.values()))
        return self._open(name, copy, categorical).like(Conventions.stored({"inferred_markers": words}))

    def _open(self, name: str, folder: Path, categorical: Sequence[str]) -> Source:
        stored = self._stored(name)
        options = ReadOptions.of({"levels": stored.levels, "categorical": list(categorical)})
        source = Source(folder, options, trained=Conventions.stored(stored.conventions))
        source.row_names = stored.row_names
        return source

    def _stored(self, name: str) -> _StoredOptions:
        return _StoredOptions.load(self._path(name))

    def describe(self, name: str) -> pb.Frame:
        return pb.Frame.FromString((self._path(name) / _DESCRIPTION).read_bytes())

    def all(self) -> list[pb.Frame]:
        frames = [self.describe(path.name) for path in self._folder.glob("frame-*")]
        return sorted(frames, key=lambda frame: frame.create_time.ToNanoseconds())

    def delete(self, name: str) -> None:
        shutil.rmtree(self._path(name).rename(self._folder / f".{name}"))

    def _path(self, name: str) -> Path:
        if not _ID.fullmatch(name) or not (self._folder / name).is_dir():
            raise NotFoundError(f"There is no frame {quote(name)}.")
        return self._folder / name


def _write_part(chunk: Chunk, names: Sequence[str], folder: Path) -> None:
    if chunk.count or not chunk.first_row:
        table = pa.table({name: array_of(chunk.columns[name]) for name in names})
        with replacing(folder / f"part-{chunk.first_row:015}-{chunk.count}.parquet") as file:
            pq.write_table(table, file, compression="snappy")


def _write_as_written(
    source: Source, stored: _StoredOptions, folder: Path, keep: Callable[[Chunk], Any] | None
) -> None:
    folder.mkdir()

    def store(chunk: Chunk) -> None:
        _write_part(chunk.where(keep(chunk)) if keep else chunk, source.names, folder)

    roles = {name: ReadAs(levels=frozenset(stored.missing_words.get(name, ()))) for name in source.names}
    chunks_as_written(source, roles, stored.guessed, StreamedExecutor(available_threads())).sum(store)
    sync(folder)


@dataclass(frozen=True)
class _Range:
    lowest: float
    highest: float

    def __add__(self, other: "_Range") -> "_Range":
        return _Range(min(self.lowest, other.lowest), max(self.highest, other.highest))


def _summary(cells: Any) -> dict[str, Any]:
    if isinstance(cells, Coded):
        codes = cells.codes[cells.codes >= 0]
        return {"levels": LevelWeights(cells.levels, np.bincount(codes, minlength=len(cells.levels)), len(codes))}
    values = as_floats(cells)
    values = values[~np.isnan(values)]
    return {
        "moments": moments([values], np.ones(len(values)))[0],
        "range": _Range(values.min(initial=np.inf), values.max(initial=-np.inf)),
    }


def _described(name: str, kind: str, summary: dict[str, Any], rows: int) -> pb.ColumnSummary:
    if "levels" in summary:
        counts = summary["levels"].by_level()
        top = sorted(counts, key=lambda level: (-counts[level], level))[:_TOP_LEVELS]
        return pb.ColumnSummary(
            name=name, type=kind, missing=rows - summary["levels"].count, level_count=len(counts), top_levels=top
        )
    spread, ends = summary["moments"], summary["range"]
    figures = {"minimum": ends.lowest, "maximum": ends.highest, "mean": spread.mean, "standard_deviation": spread.sd}
    return pb.ColumnSummary(name=name, type=kind, missing=rows - spread.count, **(figures if spread.count else {}))
