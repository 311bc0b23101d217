"""The coordinates in which the likelihood of a mixed model is maximized and differentiated."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.linalg import block_diag

from linkfit.arrays import Array, Vector
from linkfit.linalg.dense import matrix_root
from linkfit.solvers.quasi_newton import Trial, differenced_columns

_LEAST_INFORMATION = 1e-8  # so that a direction that no row tells of still gets a finite unit

# An estimate of the Hessian at a root, along some changes of that root (changes, rows, columns).
RoughHessian = Callable[[Array, Array], Array]


class Likelihood(Protocol):
    """Minus the log-likelihood, of L and of the other parameters that are not profiled out.

    Those begin with the fixed effects, and may end with one of the family's.
    """

    @property
    def terms(self) -> Sequence[slice]:
        """Each random term's rows of L. Effects of different terms are independent, so L has no entry between them."""

    @property
    def level_information(self) -> Array:
        """What the rows of an average level tell of its effects: Z'WZ, laid out as L is."""

    def rounding_error(self, root: Array) -> float:
        """The rounding error of its value."""

    def __call__(self, parameters: Vector, root: Array) -> tuple[float, Vector, Array]:
        """With its gradients by the other parameters and by each entry of L."""

    def fixed_information(self, parameters: Vector, root: Array) -> Array:
        """Roughly the Hessian by the fixed effects."""


@dataclass(frozen=True, eq=False)
class ScaledCoordinates:
    """Coordinates x for the other parameters and for L = axes @ (lower triangles), in which a step of 1 is moderate."""

    likelihood: Likelihood
    axes: Array
    start: Vector
    parameter_count: int

    @staticmethod
    def at(likelihood: Likelihood, parameters: Vector, root: Array) -> "ScaledCoordinates":
        """The unit along an axis is the spread of the levels' own estimates there: their variance plus their error."""
        axes = np.zeros(root.shape)
        diagonal = np.zeros(len(root))
        for term in likelihood.terms:
            directions, deviations, _ = np.linalg.svd(root[term, term])
            information = (directions.T @ likelihood.level_information[term, term] @ directions).diagonal()
            floor = _LEAST_INFORMATION * information.max() + _LEAST_INFORMATION
            units = np.sqrt(deviations**2 + 1 / np.maximum(information, floor))
            axes[term, term] = directions * units
            diagonal[term] = deviations / units
        triangles = np.diag(diagonal)[free_entries(likelihood.terms)]
        return ScaledCoordinates(likelihood, axes, np.concatenate([parameters, triangles]), len(parameters))

    def split(self, x: Vector) -> tuple[Vector, Array]:
        return x[: self.parameter_count], self._root(x[self.parameter_count :])

    def criterion(self, x: Vector) -> tuple[float, Vector]:
        value, by_others, by_root = self.likelihood(*self.split(x))
        return value, np.concatenate([by_others, (self.axes.T @ by_root)[self._is_free]])

    def hessian(self, point: Trial) -> Array:
        """It comes from differences of the gradient, except among the fixed effects, which can be many."""
        information = self.likelihood.fixed_information(*self.split(point.x))
        columns = differenced_columns(self.criterion, point, first=len(information))
        cross, of_rest = np.split(columns, [len(information)])
        return np.block([[information, cross], [cross.T, (of_rest + of_rest.T) / 2]])

    def rough_hessian(self, estimate: RoughHessian, point: Trial) -> Array:
        """For a likelihood of L alone."""
        changes = np.array([self._root(unit) for unit in np.eye(len(point.x))])
        return estimate(self._root(point.x), changes)

    def _root(self, entries: Vector) -> Array:
        triangles = np.zeros(self.axes.shape)
        triangles[self._is_free] = entries
        return self.axes @ triangles

    @cached_property
    def _is_free(self) -> Array:
        return free_entries(self.likelihood.terms)


def root_by_term(covariance: Array, terms: Sequence[slice]) -> Array:
    """Return a root of a covariance matrix, with no entry between terms."""
    root = np.zeros(covariance.shape)
    for term in terms:
        root[term, term] = matrix_root(covariance[term, term])
    return root


def is_within_a_term(terms: Sequence[slice]) -> Array:
    """Return a mask of the entries of T, or of L, that can differ from 0."""
    return block_diag(*(np.ones((term.stop - term.start,) * 2, bool) for term in terms))


def free_entries(terms: Sequence[slice]) -> Array:
    """Return the mask of those on and below the diagonal, which is one for each parameter."""
    return np.tril(is_within_a_term(terms))
