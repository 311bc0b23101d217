"""What every stored table provides."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping

from linkfit.data.chunk import ReadAs, Reader
from linkfit.data.notation import Style


class Table(ABC):
    names: list[str]
    label: str = "the frame"  # how messages name it
    values: int  # a rough count of its cells
    in_memory = False
    sparse_names: tuple[str, ...] = ()  # among `names`; chunks hold these in `sparse`
    row_names: str | None = None  # a column that only labels the rows
    style = Style()
    is_empty = False  # known to have no rows
    may_hold_total = False  # as a table that was laid out for people may
    has_footer = False  # that `skip_footer` can leave out
    absent_value = math.nan  # of a column that other files have
    factors: Mapping[str, list[str]] = {}  # columns that the format declares categorical

    @abstractmethod
    def readers(self, roles: Mapping[str, ReadAs]) -> list[Reader]:
        """Readers of just these columns, in row order."""
