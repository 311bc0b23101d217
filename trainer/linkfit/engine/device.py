"""What a pass may ask of a back end on which every array operation and every transfer has a fixed cost."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TypeVar

from linkfit.arrays import Array
from linkfit.engine.loss_graph import RowFormula
from linkfit.engine.shard import GramSums, Pair, RowLoss, Shard

T = TypeVar("T")


class DeviceBackend(ABC):
    """It adds to `engine.shard.Backend`. A method returns None if it cannot run the formulas as one kernel."""

    @abstractmethod
    def fused_gram(
        self, shard: Shard, loss: RowLoss, raw: Array, stored: Array, expected: bool, single: bool
    ) -> dict[Pair, GramSums] | None:
        """Return what `passes.gram` does."""

    @abstractmethod
    def fused_formula(self, formula: RowFormula, y: Array, eta: Array) -> Sequence[Array] | None:
        """Return formula(y, eta)."""

    @abstractmethod
    def all_to_device(self, value: T) -> T:
        """Return a copy of nested tuples, lists, dicts and dataclasses, whose arrays went to the device together."""
