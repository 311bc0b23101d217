"""Rough variances of the random effects, from the residuals of the fit without them. Searches start there."""

import numpy as np

from linkfit.arrays import Vector
from linkfit.linalg.grouped import GroupedMatrix

_ROUNDS = 3
_LEAST_SIGNAL = 0.1  # a variance over a level's squared standard error; at 0 the likelihood has no slope


def moment_variances(scores: Vector, information: GroupedMatrix) -> Vector:
    """Return the variance of each effect, taken on its own. The scores Z's and Z'WZ are for a dispersion of 1."""
    variances = []
    for by_effect, blocks in zip(information.pattern.split(scores), information.level_blocks(), strict=True):
        variances += [_variance(by_level, blocks[i, i]) for i, by_level in enumerate(by_effect)]
    return np.array(variances)


def _variance(scores: Vector, information: Vector) -> float:
    """A level's own estimate, score / information, has the effect's variance plus 1 / information.

    Their squares are averaged with the weights 1 / (that variance)^2, as in Fisher scoring.
    """
    scores = scores[information > 0]
    information = information[information > 0]
    if not len(information):
        return 1.0
    floor = _LEAST_SIGNAL / information.mean()
    variance = max((scores**2 / information - 1).sum() / information.sum(), floor)
    for _ in range(_ROUNDS):
        shrinkage = 1 / (1 + variance * information)
        excess = shrinkage**2 @ (scores**2 - information)
        variance = max(excess / (shrinkage**2 @ information**2), floor)
    return float(variance)
