"""Functions on a grid of knots, chosen so that all their penalties are diagonal. Each operation here keeps them so."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from linkfit.arrays import Array, Vector
from linkfit.terms.smooths.constraint import complement

_ROUNDING = 1e-12  # of a penalty's share in the sum of two


class Eigenbasis(NamedTuple):
    """The unpenalized functions are orthogonal and of one length, and the others are at right angles to them.

    So a penalty on the null space is diagonal too.
    """

    values: Array  # (knots, functions)
    sizes: Array  # (penalties, functions)

    @property
    def is_null(self) -> Array:
        return self.sizes.sum(axis=0) == 0

    def times(self, other: "Eigenbasis") -> "Eigenbasis":
        """Return the products of the two sets of orthogonal functions, with each one's penalties.

        A penalty measures the other set's function by its sum of squares at the knots.
        """
        own = np.kron(self.sizes, np.square(other.values).sum(axis=0))
        others = np.kron(np.square(self.values).sum(axis=0), other.sizes)
        return Eigenbasis(np.kron(self.values, other.values), np.vstack([own, others]))

    def centred(self, means: Vector) -> "Eigenbasis":
        """Make each function sum to zero over the rows by adding an unpenalized one. `means` are by knot."""
        null = self.values[:, self.is_null]
        penalized = self.values[:, ~self.is_null]
        null_means = means @ null
        of_mean_one = null @ null_means / (null_means @ null_means)
        return _joined(
            null @ complement(null_means),
            Eigenbasis(penalized - np.outer(of_mean_one, means @ penalized), self.sizes[:, ~self.is_null]),
        )

    def constrained(self, constraints: Array) -> "Eigenbasis":
        """Keep the functions v with constraints @ v = 0. It needs two penalties, as three may not stay diagonal.

        The unpenalized functions meet as many of the constraints as they can, and the rest fall on the others.
        """
        null = self.values[:, self.is_null]
        sizes = self.sizes[:, ~self.is_null]
        totals = sizes.sum(axis=0)
        penalized = self.values[:, ~self.is_null] / np.sqrt(totals)  # The two penalties now add up to the identity.
        on_null = constraints @ null
        on_penalized = constraints @ penalized
        free = null_space(null_space(on_null.T).T @ on_penalized)
        shares, rotation = np.linalg.eigh(free.T * (sizes[0] / totals) @ free)
        values = (penalized - null @ np.linalg.pinv(on_null) @ on_penalized) @ free @ rotation

        both_shares = np.array([shares, 1 - shares])
        both_shares[both_shares < _ROUNDING] = 0.0
        mean_squares = np.square(values).mean(axis=0)
        return _joined(
            null @ null_space(on_null), Eigenbasis(values / np.sqrt(mean_squares), both_shares / mean_squares)
        )


def _joined(null: Array, penalized: Eigenbasis) -> Eigenbasis:
    sizes = np.pad(penalized.sizes, [(0, 0), (null.shape[1], 0)])
    return Eigenbasis(np.hstack([null, penalized.values]), sizes)
