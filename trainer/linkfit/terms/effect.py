"""An effect is what a term becomes on the training rows: columns of the model matrix, and their coefficients.

It says how those columns are stored in a shard, and which of the scorer's terms its coefficients turn into.
Solvers work on beta = coefficient * scale, so that all columns are of like size whatever the user's units.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, Literal

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.coefficient_map import Entries
from linkfit_scorer.model.terms import Term as ScoringTerm

INTERCEPT = "Intercept"

# The ways in which a shard holds columns, in their order there. `engine/shard.py` describes them.
Storage = Literal["factor", "band", "tensor", "sparse", "stored", "computed"]


class Effect(ABC):
    columns: tuple[str, ...]  # that it reads
    names: list[str]  # of its coefficients

    @property
    @abstractmethod
    def storage(self) -> Storage: ...

    @property
    def width(self) -> int:
        """The number of raw columns that it takes in a shard."""
        return len(self.names)

    @property
    def entries(self) -> Entries:
        """The map from beta to the raw columns' coefficients."""
        return _identity(len(self.names))

    @property
    def scales(self) -> Vector:
        return np.ones(len(self.names))

    @property
    def means(self) -> Vector:
        """What standardizing subtracts from each column."""
        return np.zeros(len(self.names))

    @property
    def centers(self) -> Vector:
        """What the engine subtracts from each column."""
        return np.zeros(len(self.names))

    @property
    def mean_squares(self) -> Vector:
        """A rough mean square of each scaled column. First-order solvers scale their steps by it."""
        return np.ones(len(self.names))

    @abstractmethod
    def encode(self, values: Mapping[str, Array]) -> Any:
        """By its `storage`, return codes; codes and positions; codes and margins; a column; or a matrix of inputs."""

    @abstractmethod
    def scoring_terms(self, beta: Array) -> tuple[list[ScoringTerm], Any]:
        """Return the scorer's terms for beta (coefficients, predictors), and what they leave for the intercept."""


@lru_cache(maxsize=8)
def _identity(size: int) -> Entries:
    return Entries(np.arange(size), np.arange(size), np.ones(size))
