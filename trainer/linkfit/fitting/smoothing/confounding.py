"""Finds the smooths that the parametric terms can reproduce, such as (1 | f) beside f.

The data say nothing of such a smooth's scale, so a search would follow rounding errors. It is held at 0 instead.
"""

from dataclasses import replace

import numpy as np

from linkfit.fitting.smoothing.smoothing import Smoothing
from linkfit.linalg.blocks import BlockMatrix
from linkfit.progress import warn
from linkfit.terms.smooths.random import RandomSmooth
from linkfit_scorer.names import quote

_EXPLAINED = 1e-9  # the share of a sum of squares that is left over, and that is only rounding
_OVERWHELMING = 1e12  # a penalty beside the data's information


def with_confounded_smooths_held(smoothing: Smoothing, gram: BlockMatrix) -> Smoothing:
    objective = smoothing.objective
    is_parametric = ~objective.design.is_smooth[objective.index.columns]
    solve = gram.solver(is_parametric)
    smoothness = list(map(list, objective.smoothness))
    chosen = list(smoothing.chosen)
    for k in dict.fromkeys(k for k, _ in smoothing.chosen):
        penalized = objective.smooths[k]
        # If one arbitrary mixture of its columns is explained, all of them are.
        mixture = np.zeros(gram.size)
        mixture[penalized.positions] = np.cos(np.arange(len(penalized.positions)))
        products = gram @ mixture
        explained = products[is_parametric] @ solve(products[is_parametric])
        if explained < (1 - _EXPLAINED) * (mixture @ products):
            continue
        for penalty in (penalty for smooth, penalty in smoothing.chosen if smooth == k):
            smoothness[k][penalty] = _OVERWHELMING * objective.typical_curvature / penalized.largest_eigenvalue(penalty)
            chosen.remove((k, penalty))
        what = "variance" if isinstance(penalized.smooth.effect, RandomSmooth) else "smoothness"
        warn(
            f"The parametric terms can reproduce {quote(penalized.smooth.name)}, so its {what} cannot be estimated, "
            "and it is held at 0. Leave out either it or them."
        )
    return replace(smoothing, objective=replace(objective, smoothness=tuple(map(tuple, smoothness))), chosen=chosen)
