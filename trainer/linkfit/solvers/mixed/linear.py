"""The linear mixed model, by maximizing its profiled likelihood with an exact gradient."""

from collections.abc import Sequence

import numpy as np

from linkfit.arrays import Array
from linkfit.solvers.mixed.linear_sums import LinearSums
from linkfit.solvers.mixed.one_group import OneGroup
from linkfit.solvers.mixed.profiled import ProfiledLikelihood
from linkfit.solvers.mixed.search import SUFFICIENT, Limits, Optimum, Search
from linkfit.solvers.mixed.several_groups import SeveralGroups

_THOROUGH_LEVELS = 1000  # With more, one start is enough. Steps read no rows here, so this is more than for Laplace.
_COSTLY = 3e6  # the work of a factorization that takes a few milliseconds


def profiled_likelihood(sums: LinearSums, terms: Sequence[slice], reml: bool) -> ProfiledLikelihood:
    kind = SeveralGroups if sums.zz.pattern.cells else OneGroup
    return kind(sums, terms, reml)


def direct_search(likelihood: ProfiledLikelihood, limits: Limits) -> Search:
    """Return the search for its maximum, by quasi-Newton steps. Where each step is costly, one start must do."""
    pattern = likelihood.sums.zz.pattern
    if isinstance(likelihood, SeveralGroups) and pattern.structure.work > _COSTLY:
        rough_hessian = likelihood.average_information
        return Search(likelihood, limits, is_thorough=False, tolerance=SUFFICIENT, rough_hessian=rough_hessian)
    most_levels = max(shape.levels for shape in pattern.shapes)
    return Search(likelihood, limits, is_thorough=most_levels <= _THOROUGH_LEVELS)


def direct(likelihood: ProfiledLikelihood, root: Array, limits: Limits) -> Optimum:
    return direct_search(likelihood, limits).maximize(np.zeros(0), root)
