"""The elastic net, which adds a lasso and a ridge to another penalty."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.penalties.base import Penalty, is_each_once
from linkfit.penalties.group_lasso import NO_GROUP, GroupLasso
from linkfit.penalties.lasso import BoundedLasso


@dataclass(frozen=True, eq=False)
class ElasticNet:
    """lambda sum(weights (alpha |c| + (1 - alpha) c^2 / 2)), where c = scales b

    For a group of p coefficients, sqrt(p) times the length of weights * c takes the place of the sum of their sizes.
    """

    weights: Vector
    scales: Vector
    groups: Array | None = None  # each coefficient's, or NO_GROUP

    def take(self, positions: Array) -> "ElasticNet":
        if is_each_once(positions, len(self.weights)):
            return self
        groups = None if self.groups is None else self.groups[positions]
        return ElasticNet(self.weights[positions], self.scales[positions], groups)

    def added_to(self, penalty: Penalty, alpha: float, lambda_: float) -> Penalty:
        lasso = lambda_ * alpha * self.weights * self.scales
        quadratic = penalty.quadratic
        if alpha < 1:
            quadratic = quadratic.plus_ridge(lambda_ * (1 - alpha) * self.weights * self.scales**2)
        if not (alpha and self.has_groups):
            return replace(penalty, quadratic=quadratic, nonsmooth=penalty.nonsmooth.plus_lasso(lasso))
        is_grouped = self._group_sizes > 1
        single = penalty.nonsmooth.plus_lasso(lasso * ~is_grouped)
        assert isinstance(single, BoundedLasso) and self.groups is not None
        factors = lasso * np.sqrt(self._group_sizes) * is_grouped
        groups = GroupLasso(single, np.where(is_grouped, self.groups, NO_GROUP), factors)
        return replace(penalty, quadratic=quadratic, nonsmooth=groups)

    def largest_gradient(self, gradient: Vector) -> float:
        """Return the least lambda * alpha at which this gradient moves no penalized coefficient from 0."""
        is_penalized = self.weights > 0
        sizes = abs(gradient[is_penalized]) / (self.weights * self.scales)[is_penalized]
        if self.groups is not None:
            groups = self.groups[is_penalized] + 1
            group_sizes = self._group_sizes[is_penalized]
            root_mean_squares = np.sqrt(np.bincount(groups, sizes**2)[groups] / group_sizes)
            sizes = np.where(group_sizes > 1, root_mean_squares, sizes)
        return float(sizes.max(initial=0.0))

    @property
    def has_groups(self) -> bool:
        """A group of one is just a lasso."""
        return self.groups is not None and bool((self._group_sizes > 1).any())

    @cached_property
    def _group_sizes(self) -> Array:
        """The number of penalized coefficients in each one's group, or 1 for one that stands alone."""
        assert self.groups is not None
        is_grouped = (self.groups != NO_GROUP) & (self.weights > 0)
        return np.where(is_grouped, np.bincount(self.groups + 1, is_grouped)[self.groups + 1], 1)
