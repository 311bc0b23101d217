"""What a step in the coefficients does to the rows, where a gradient and a Hessian cannot tell."""

from functools import partial

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.loss import ShardedLoss
from linkfit.families.base import Family

VAST = 20.0  # a coefficient on the log scale that puts some rows' weights nine digits from the others'

# On the link scale. A Newton step towards infinity moves the separated rows by about 1, and the others by noise.
_NO_MOVE = 1e-3
_FAR = 40.0  # At this distance a probability is 0 or 1, to rounding.

_NET_RISE = 1e-3  # the share of a row's slopes, over its classes, that is more than their cancellation leaves
_CERTAIN = 1e-6  # the loss of a row whose class is predicted beyond doubt


def is_separating(loss: ShardedLoss, family: Family, coefficients: Vector, step: Vector) -> bool:
    """Whether every row that the step moves would gain from it however far it went. Then no optimum is finite.

    A step that moves no row shows nothing. It is long only because its columns are nearly collinear.
    """
    moved, resisting = loss.observe_step(coefficients, step, partial(_moved_and_resisting_rows, family))
    return bool(moved and not resisting)


def _moved_and_resisting_rows(family: Family, y: Array, eta: Array, change: Array) -> Array:
    """A row resists a step if its loss is still rising far along that step."""
    change = np.where(abs(change) > _NO_MOVE, change, 0.0)
    far = eta + _FAR * change / np.maximum(abs(change).max(axis=0), _NO_MOVE)
    slopes = family.loss_and_score(y, far[None])[1][0] * change
    resists = slopes.sum(axis=0) > _NET_RISE * abs(slopes).sum(axis=0)
    if family.is_classifier:
        # Among rows that are all classified rightly, a step may give up a little of one's margin.
        resists &= family.loss_and_score(y, eta[None])[0][0] > _CERTAIN
    return np.array([int((change != 0).sum()), int(resists.sum())])


def crosses_pole(loss: ShardedLoss, coefficients: Vector, step: Vector) -> bool:
    """Whether some row's linear predictor changes its sign, so that under the inverse link its mean passes infinity."""
    return bool(loss.observe_step(coefficients, step, _crossing_rows))


def _crossing_rows(y: Array, eta: Array, change: Array) -> int:
    return int((np.sign(eta) * np.sign(eta + change) < 0).sum())
