"""Opens the rows that a fitted model is given."""

from typing import Any

from linkfit.data.options import ReadOptions
from linkfit.data.source import Source
from linkfit.models.record import Record


def source_for(record: Record, frame: Any, options: ReadOptions | None = None) -> Source:
    return Source.of(frame, options, [*(column.name for column in record.model.inputs()), record.design.roles.y])
