"""A path's fits again, for each fold of a cross-validation, starting from those to all rows."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.engine.folds import FoldLosses
from linkfit.engine.loss import Accuracy, Hessian, Point, extrapolated
from linkfit.penalties.base import Penalty
from linkfit.solvers.inner import QuadraticModel
from linkfit.solvers.lockstep import lockstep
from linkfit.solvers.newton import Newton
from linkfit.solvers.path import SharedRefresh, pilots_among
from linkfit.solvers.stopping import Fit, Outcome, Stopping


def refit_folds(
    solver: Newton, folds: FoldLosses, whole: Sequence[Vector], penalties: Sequence[Sequence[Penalty]], stop: Stopping
) -> list[list[Fit]]:
    """Return, for each fold, a fit near each of the `whole` fits to all rows. All of them share each pass.

    The pilots are solved in full. The others take one Newton step, corrected by what such a step missed at the pilots.
    """
    fold_numbers = range(len(folds.parts))
    pilots = pilots_among(len(whole))
    hessians = folds.hessians(whole[len(whole) // 2], Accuracy.SINGLE)
    refreshes = [SharedRefresh(folds.holding_out(fold).hessian, stop) for fold in fold_numbers]
    pairs = [(fold, k) for fold in fold_numbers for k in range(len(whole))]
    requests = [(fold, whole[k]) for fold, k in pairs]
    starts = dict(zip(pairs, folds.at(requests, has_own_fills=False), strict=True))

    pilot_pairs = [(fold, k) for fold, k in pairs if k in pilots]
    exact_starts = starts
    if folds.imputes:  # For the other fits, the correction from the pilots takes care of a fold's own fills.
        stepped = [
            (fold, solver.inner(QuadraticModel.at(starts[fold, k], hessians[fold].matrix, penalties[fold][k])))
            for fold, k in pilot_pairs
        ]
        exact_starts = dict(zip(pilot_pairs, folds.at(stepped), strict=True))
        if astray := [pair for pair, point in exact_starts.items() if not math.isfinite(point.value)]:
            exact_starts |= zip(astray, folds.at([(fold, whole[k]) for fold, k in astray]), strict=True)
    tasks = [
        solver.steps(exact_starts[fold, k], hessians[fold], refreshes[fold], penalties[fold][k], stop)
        for fold, k in pilot_pairs
    ]
    solved = lockstep(tasks, lambda asked: folds.at([(pilot_pairs[task][0], b) for task, b in asked.items()]))
    # Each pilot has a Hessian of its own by now, and a long path would hold too many.
    fits = {pair: replace(fit, hessian=None) for pair, fit in zip(pilot_pairs, solved, strict=True)}

    for fold, hessian in enumerate(hessians):
        at_pilots = [_gradient_error(starts[fold, k], fits[fold, k].point, hessian) for k in pilots]
        for k, error in enumerate(_interpolated(pilots, np.array(at_pilots), len(whole))):
            if k not in pilots:
                start = starts[fold, k]
                corrected = start._replace(gradient=start.gradient + error)
                b = solver.inner(QuadraticModel.at(corrected, hessian.matrix, penalties[fold][k]))
                fits[fold, k] = Fit(extrapolated(start, hessian.matrix, b), 1, Outcome.CONVERGED)
    return [[fits[fold, k] for k in range(len(whole))] for fold in fold_numbers]


def _gradient_error(start: Point, optimum: Point, hessian: Hessian) -> Array:
    """Return what the quadratic model at `start` misses of the gradient at the optimum."""
    return optimum.gradient - extrapolated(start, hessian.matrix, optimum.coefficients).gradient


def _interpolated(pilots: list[int], at_pilots: Array, count: int) -> Array:
    """Join the rows of `at_pilots` with straight lines."""
    weights = np.array([np.interp(np.arange(count), pilots, unit) for unit in np.eye(len(pilots))]).T
    return weights @ at_pilots
