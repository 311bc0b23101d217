"""What HGLM and GAM both tell of their random effects."""

from typing import Any

import numpy as np

from linkfit.arrays import Array
from linkfit.estimators.base import Estimator
from linkfit.metrics.metrics import data_frame
from linkfit.results.groups import groups_of, required_groups
from linkfit.results.random_effects import RandomEffects, conditional_modes, find_group
from linkfit.results.tables import variance_components

ByLevel = dict[str, dict[str, float]]  # by level, and then by effect


class WithRandomEffects(Estimator):
    """Where a method takes `group`, that is its name in the formula. It may be left out if the model has just one."""

    def groups(self) -> list[str]:
        """The names of the groups. A nested term (1 | a/b) makes two, "a" and "a:b"."""
        return [group.name for group in groups_of(self.record)]

    def variance_components(self) -> Any:
        """The variance of every random effect, with its correlations, and the residual variance if there is one."""
        return data_frame(variance_components(self.record))

    def matrix_T(self, group: str | None = None) -> Any:
        """The covariance of a group's random effects."""
        random = self._group(group)
        return data_frame(dict(zip(random.names, random.covariance, strict=True)), random.names)

    def random_effects(self, group: str | None = None) -> Any:
        """The conditional modes with their variances, as a table. By default it holds every group."""
        tables = list(map(conditional_modes, required_groups(self.record) if group is None else [self._group(group)]))
        return data_frame({name: np.concatenate([table[name] for table in tables]) for name in tables[0]})

    def coefs_random(self, group: str | None = None) -> ByLevel:
        random = self._group(group)
        return by_level(random, random.effects)

    def coefs_random_variance(self, group: str | None = None) -> ByLevel:
        """The variance of each level's effects, given the data."""
        random = self._group(group)
        return by_level(random, random.variances.diagonal(axis1=1, axis2=2))

    def coefs_random_names(self, group: str | None = None) -> list[str]:
        return list(self._group(group).names)

    def _group(self, name: str | None) -> RandomEffects:
        return find_group(groups_of(self.record), name)


def by_level(random: RandomEffects, values: Array) -> ByLevel:
    rows = zip(random.factor.levels, values.tolist(), strict=True)
    return {level: dict(zip(random.names, row, strict=True)) for level, row in rows}
