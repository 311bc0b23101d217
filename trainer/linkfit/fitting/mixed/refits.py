"""Further fits of a mixed model, by maximum likelihood, with some of its fixed effects held."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.fitting.mixed.generalized import laplace_likelihood
from linkfit.fitting.mixed.linear import deviance_of_weights, linear_sums
from linkfit.fitting.mixed.problem import MixedProblem
from linkfit.progress import warn
from linkfit.solvers.mixed.coordinates import root_by_term
from linkfit.solvers.mixed.laplace import search_of
from linkfit.solvers.mixed.laplace_likelihood import LaplaceLikelihood
from linkfit.solvers.mixed.linear import direct_search, profiled_likelihood
from linkfit.solvers.mixed.linear_sums import LinearSums
from linkfit.solvers.mixed.restricted import RestrictedLikelihood, restricted_sums
from linkfit.solvers.mixed.search import SUFFICIENT, Limits, Optimum, Search

_LIMITS = Limits(iterations=500)


class Refit(NamedTuple):
    deviance: float  # -2 log-likelihood
    fixed: Vector


@dataclass(frozen=True, eq=False)
class MixedRefits:
    """Each starts from the whole fit. Those of a linear model all come from one pass over the rows."""

    problem: MixedProblem  # whose `glm_fit` is at the whole fit's fixed effects, and whose rough dispersion is its own
    covariance: Array  # T, of the solver's columns
    are_near: bool  # to the whole fit, as a profile's are, so that other starts need not be tried

    def within(self, basis: Array, through: Vector | None = None) -> Refit:
        """Return the best fit whose fixed effects are `through`, or else 0, plus a combination of the basis."""
        point = np.zeros(len(basis)) if through is None else through
        # The search starts at the point of that plane which is nearest to the whole fit, by its information.
        weighted = basis.T @ self.information
        gap = self.problem.glm_fit.coefficients - point
        origin = point + basis @ np.linalg.lstsq(weighted @ basis, weighted @ gap)[0]
        return self._linear(origin, basis) if self.problem.family.is_least_squares else self._generalized(origin, basis)

    @cached_property
    def information(self) -> Array:
        """The fixed effects' information, which is rough but only has to place a start."""
        if self.problem.family.is_least_squares:
            return self._sums.xx[:-1, :-1]
        likelihood = self._likelihood
        parameters = np.append(self.problem.glm_fit.coefficients / likelihood.eta_unit, likelihood.parameter.start)
        return likelihood.fixed_information(parameters, self._root) / likelihood.eta_unit**2

    def _linear(self, origin: Vector, basis: Array) -> Refit:
        likelihood = profiled_likelihood(restricted_sums(self._sums, origin, basis), self.problem.random.terms, False)
        found = self._maximized(direct_search(likelihood, _LIMITS), np.zeros(0))
        fixed = origin + basis @ likelihood.profiled(found.root).least_squares.shift
        return Refit(2 * found.value + self._deviance_of_weights, fixed)

    def _generalized(self, origin: Vector, basis: Array) -> Refit:
        whole = self._likelihood
        likelihood = RestrictedLikelihood(whole, origin, basis)
        start = np.append(np.zeros(basis.shape[1]), whole.parameter.start)
        found = self._maximized(search_of(likelihood, whole.rows, _LIMITS), start)
        return Refit(2 * found.value, whole.fixed_effects(likelihood.of_whole(found.parameters)))

    def _maximized(self, search: Search, start: Vector) -> Optimum:
        search = replace(search, tolerance=SUFFICIENT, is_thorough=search.is_thorough and not self.are_near)
        found = search.maximize(start, self._root)
        if not found.converged:
            warn("The fit of a mixed model with some fixed effects held did not converge, so its result may be wrong.")
        return found

    @cached_property
    def _root(self) -> Array:
        problem = self.problem
        root = root_by_term(self.covariance, problem.random.terms)
        if problem.family.is_least_squares:
            return root / np.sqrt(problem.rough_dispersion / problem.unit_of_weight)
        return root / problem.eta_unit

    @cached_property
    def _sums(self) -> LinearSums:
        return linear_sums(self.problem)

    @cached_property
    def _deviance_of_weights(self) -> float:
        return deviance_of_weights(self.problem)

    @cached_property
    def _likelihood(self) -> LaplaceLikelihood:
        return laplace_likelihood(self.problem)
