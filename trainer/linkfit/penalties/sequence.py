"""The penalties of a path. Each has several values for every coefficient, so only those in use are kept."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

from linkfit.penalties.base import Penalty

_KEPT = 14  # A run of a working set's path has up to 12, and looks back at two more.


class PenaltySequence(Sequence[Penalty]):
    def __init__(self, at: Callable[[float], Penalty], lambdas: Sequence[float]) -> None:
        self._at = lru_cache(_KEPT)(at)
        self._lambdas = lambdas

    def __len__(self) -> int:
        return len(self._lambdas)

    def __getitem__(self, index: Any) -> Any:
        lambdas = self._lambdas[index]
        return list(map(self._at, lambdas)) if isinstance(index, slice) else self._at(lambdas)
