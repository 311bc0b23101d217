"""Opens the rows that a fitted model is given, to be read as its training data was."""

from typing import Any

from linkfit.data.conventions import Conventions
from linkfit.data.options import ReadOptions
from linkfit.data.source import Source
from linkfit.results.record import Record


def source_for(record: Record, frame: Any, options: ReadOptions | None = None) -> Source:
    return Source.of(frame, options, expected_columns(record), Conventions.stored(record.conventions))


def expected_columns(record: Record) -> list[str]:
    return [*(column.name for column in record.model.inputs()), record.design.roles.y]
