"""What every stored table provides."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping

from linkfit.data.chunk import ReadAs, Reader
from linkfit.data.notation import Style


class Table(ABC):
    """Knows the columns of one file or frame, and reads its rows on request."""

    names: list[str]
    label: str = "the frame"  # Messages call the table this.
    cell_count: int  # The table has roughly so many cells.
    in_memory = False
    sparse_names: tuple[str, ...] = ()  # Chunks hold these of the `names` in `sparse`.
    row_names: str | None = None  # This column only labels the rows.
    style = Style()
    is_empty = False  # The table is known to have no rows.
    may_hold_total = False  # The table may have been laid out for people, with a row of totals.
    has_footer = False  # `skip_footer` applies to this format.
    absent_value = math.nan  # This fills a column that only other files have.
    factors: Mapping[str, list[str]] = {}  # The format declares these columns categorical, with these levels.

    @abstractmethod
    def readers(self, wanted: Mapping[str, ReadAs]) -> list[Reader]:
        """Return readers of just these columns, in row order."""
