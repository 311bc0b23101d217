"""A path's fits again, for each fold of a cross-validation, starting from those to all rows."""

from collections.abc import Sequence

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.folds import FoldLosses
from linkfit.engine.loss import Accuracy, Hessian, Point, along
from linkfit.lockstep import lockstep
from linkfit.solvers.newton import Newton
from linkfit.solvers.path import marks_of, shared_refresh
from linkfit.solvers.penalty import Penalty
from linkfit.solvers.quadratic import Quadratic
from linkfit.solvers.stopping import Fit, Outcome, Stopping


def refit_folds(
    solver: Newton, folds: FoldLosses, guide: Sequence[Fit], penalties: Sequence[Sequence[Penalty]], stop: Stopping
) -> list[list[Fit]]:
    """For each fold, a fit near each of the `guide` fits to all rows. All of them share each pass.

    The marked ones are solved. The others take one step from their exact gradient, mended by what the marks show.
    """
    count, marks = len(folds.parts), marks_of(len(guide))
    hessians = folds.hessians(guide[len(guide) // 2].coefficients, Accuracy.SINGLE)
    refreshes = [shared_refresh(folds.holding_out(fold).hessian, stop) for fold in range(count)]
    everything = [(fold, k) for fold in range(count) for k in range(len(guide))]
    starts = dict(zip(everything, folds.at([(fold, guide[k].coefficients) for fold, k in everything]), strict=True))
    marked = [(fold, k) for fold, k in everything if k in marks]
    tasks = [
        solver.steps(starts[fold, k], hessians[fold], refreshes[fold], penalties[fold][k], stop) for fold, k in marked
    ]
    solved = lockstep(tasks, lambda asked: folds.at([(marked[task][0], b) for task, b in asked.items()]))
    fits = dict(zip(marked, solved, strict=True))
    for fold, hessian in enumerate(hessians):
        origins, exact = [starts[fold, k] for k in marks], [fits[fold, k].point for k in marks]
        for k, error in enumerate(_errors(len(guide), marks, origins, exact, hessian)):
            if k not in marks:
                b = _mended(solver, starts[fold, k], error, penalties[fold][k], hessian)
                fits[fold, k] = Fit(along(starts[fold, k], hessian.matrix, b), 1, Outcome.CONVERGED)
    return [[fits[fold, k] for k in range(len(guide))] for fold in range(count)]


def _errors(count: int, marks: list[int], origins: list[Point], exact: list[Point], hessian: Hessian) -> Array:
    """How far off the gradients of the quadratic models at `origins` are: measured at the marks, and interpolated."""
    modelled = [along(origin, hessian.matrix, point.coefficients) for origin, point in zip(origins, exact, strict=True)]
    measured = np.array([point.gradient - model.gradient for point, model in zip(exact, modelled, strict=True)])
    return np.array([np.interp(np.arange(count), marks, unit) for unit in np.eye(len(marks))]).T @ measured


def _mended(solver: Newton, point: Point, error: Vector, penalty: Penalty, hessian: Hessian) -> Vector:
    """A Newton step from a point whose gradient is known to be off by about `error`."""
    return solver.inner(Quadratic.at(point._replace(gradient=point.gradient + error), hessian.matrix, penalty))
