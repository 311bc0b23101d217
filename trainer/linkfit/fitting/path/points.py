"""The points of a path: which is best, and what a record keeps of them."""

from dataclasses import dataclass

import numpy as np

from linkfit.arrays import Vector
from linkfit.results.record import RegularizationPath, compressed
from linkfit.solvers.stopping import BareFit, Fit


@dataclass(frozen=True, eq=False)
class PathPoint:
    alpha: float
    lambda_: float
    fit: Fit | BareFit
    run: int  # Points that were solved together share it.
    # Deviances per unit of weight.
    training_deviance: float
    validation_deviance: float | None = None


def best_point(points: list[PathPoint], cross_validated: Vector | None) -> int:
    """Return the one of least held-out deviance. Without held-out rows, return the best of the paths' ends."""
    if cross_validated is not None:
        return int(np.argmin(cross_validated))
    if points[0].validation_deviance is not None:
        return int(np.argmin(np.array([point.validation_deviance for point in points])))
    last_by_alpha = {point.alpha: k for k, point in enumerate(points)}
    return min(last_by_alpha.values(), key=lambda k: points[k].training_deviance)


def recorded_path(
    points: list[PathPoint], best: int, cross_validated: dict[str, Vector], null_deviances: dict[str, float]
) -> RegularizationPath:
    deviances = {"train": np.array([point.training_deviance for point in points])}
    if points[0].validation_deviance is not None:
        deviances["valid"] = np.array([point.validation_deviance for point in points])
    return RegularizationPath(
        alphas=np.array([point.alpha for point in points]),
        lambdas=np.array([point.lambda_ for point in points]),
        **compressed(point.fit.coefficients for point in points),
        deviances=deviances | cross_validated,
        null_deviances=null_deviances,
        best=best,
    )
