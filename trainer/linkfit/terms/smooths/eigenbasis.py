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
    eigenvalues: Array  # (penalties, functions)

    @property
    def is_null(self) -> Array:
        return self.eigenvalues.sum(axis=0) == 0

    def times(self, other: "Eigenbasis") -> "Eigenbasis":
        """Return the products of the two sets of orthogonal functions, with each one's penalties.

        A penalty measures the other set's function by its sum of squares at the knots.
        """
        own = np.kron(self.eigenvalues, np.square(other.values).sum(axis=0))
        others = np.kron(np.square(self.values).sum(axis=0), other.eigenvalues)
        return Eigenbasis(np.kron(self.values, other.values), np.vstack([own, others]))

    def centred(self, means: Vector) -> "Eigenbasis":
        """Make each function sum to zero over the rows by adding an unpenalized one. `means` are by knot."""
        null = self.values[:, self.is_null]
        penalized = self.values[:, ~self.is_null]
        null_means = means @ null
        of_mean_one = null @ null_means / (null_means @ null_means)
        return _joined(
            null @ complement(null_means),
            Eigenbasis(penalized - np.outer(of_mean_one, means @ penalized), self.eigenvalues[:, ~self.is_null]),
        )

    def constrained(self, constraints: Array) -> "Eigenbasis":
        """Keep the functions v with C v = 0. This needs two penalties, since three may not stay diagonal.

        Write v = N a + U u, with N the unpenalized functions and U the others, scaled so that S_1 + S_2 = I. Then

            a = -(C N)^+ C U u    meets as much of C v = 0 as N can, at no cost in either penalty;
            L' C U u = 0          is the rest, where the columns of L span what C N cannot reach.

        Among the u that remain, the eigenvectors of S_1 are those of S_2 = I - S_1 too.
        """
        null = self.values[:, self.is_null]
        eigenvalues = self.eigenvalues[:, ~self.is_null]
        totals = eigenvalues.sum(axis=0)
        penalized = self.values[:, ~self.is_null] / np.sqrt(totals)
        on_null = constraints @ null
        on_penalized = constraints @ penalized

        corrected = penalized - null @ np.linalg.pinv(on_null) @ on_penalized
        out_of_reach = null_space(on_null.T)
        remaining = null_space(out_of_reach.T @ on_penalized)
        first_penalty = remaining.T * (eigenvalues[0] / totals) @ remaining
        first_shares, eigenvectors = np.linalg.eigh(first_penalty)
        values = corrected @ remaining @ eigenvectors

        shares = np.array([first_shares, 1 - first_shares])
        shares[shares < _ROUNDING] = 0.0
        mean_squares = np.square(values).mean(axis=0)  # Each function is scaled to unit size, as the others are.
        return _joined(null @ null_space(on_null), Eigenbasis(values / np.sqrt(mean_squares), shares / mean_squares))


def _joined(null: Array, penalized: Eigenbasis) -> Eigenbasis:
    eigenvalues = np.pad(penalized.eigenvalues, [(0, 0), (null.shape[1], 0)])
    return Eigenbasis(np.hstack([null, penalized.values]), eigenvalues)
