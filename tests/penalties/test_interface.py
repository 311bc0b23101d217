"""Solvers know a penalty only by its interface, so one that they have never met works too."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.optimize import brentq

import linkfit as lf
from linkfit.engine.loss import Point, QuadraticLoss
from linkfit.fitting import constraints
from linkfit.linalg.blocks import BlockMatrix
from linkfit.penalties.base import NonsmoothPenalty, Penalty
from linkfit.penalties.quadratic import QuadraticPenalty
from linkfit.solvers.gradient_descent import GradientDescent
from linkfit.solvers.inner import cholesky_or_admm, coordinate_descent
from linkfit.solvers.lbfgs import LBFGS
from linkfit.solvers.newton import Newton
from linkfit.solvers.path import path
from linkfit.solvers.preconditioner import Diagonal
from linkfit.solvers.stopping import Stopping

GROUPS = np.arange(9).reshape(3, 3)


@dataclass(frozen=True)
class GroupLasso(NonsmoothPenalty):
    """lambda times the sum of the groups' lengths."""

    lambda_: float

    @property
    def shrinks(self):
        return np.ones(GROUPS.size, bool)

    def value(self, b):
        return self.lambda_ * np.linalg.norm(b[GROUPS], axis=1).sum()

    def proximal(self, b, steps):
        steps = np.broadcast_to(steps, b.shape)
        return np.concatenate([self._shrunk(b[group], self.lambda_ * steps[group]) for group in GROUPS])

    def _shrunk(self, b, thresholds):
        if not thresholds.any():
            return b
        if np.linalg.norm(b / thresholds) <= 1:
            return np.zeros(len(b))
        length = brentq(lambda r: np.linalg.norm(b / (r + thresholds)) - 1, 0, np.linalg.norm(b), xtol=1e-15)
        return b * length / (length + thresholds)

    def least_subgradient(self, b, gradient):
        least = []
        for group in GROUPS:
            if b[group].any():
                least.append(gradient[group] + self.lambda_ * b[group] / np.linalg.norm(b[group]))
            else:
                least.append(gradient[group] * max(0, 1 - self.lambda_ / np.linalg.norm(gradient[group])))
        return np.concatenate(least)


@pytest.fixture
def least_squares():
    """Only the first two groups have an effect."""
    random = np.random.default_rng(0)
    x = random.normal(size=(200, 9)) + 0.5 * random.normal(size=(200, 1))
    y = x[:, :6] @ [1, -1, 0.5, 0.4, 0.4, -0.6] + random.normal(size=200)
    return QuadraticLoss(Point(np.zeros(9), y @ y / 400, -x.T @ y / 200), BlockMatrix.of(x.T @ x / 200))


def group_lasso(lambda_):
    return Penalty(QuadraticPenalty.zero(9), GroupLasso(lambda_))


def assert_optimal(loss, b, lambda_):
    """A group's gradient is -lambda times its direction, or no longer than lambda if the group is 0."""
    gradient = loss.at([b])[0].gradient
    for group in GROUPS:
        if b[group].any():
            np.testing.assert_allclose(gradient[group], -lambda_ * b[group] / np.linalg.norm(b[group]), atol=1e-7)
        else:
            assert np.linalg.norm(gradient[group]) <= lambda_


@pytest.mark.parametrize("solver", [Newton(cholesky_or_admm, 0.1, is_quadratic=True), GradientDescent(np.ones(9))])
def test_a_group_lasso_is_solved_through_the_interface(solver, least_squares):
    fit = solver.minimize(least_squares, group_lasso(0.3), least_squares.anchor, Stopping())
    assert fit.converged
    assert fit.coefficients[GROUPS].any(axis=1).tolist() == [True, True, False]
    assert_optimal(least_squares, fit.coefficients, 0.3)


def test_a_path_of_group_lassos_is_solved_through_the_interface(least_squares):
    lambdas = np.geomspace(1.0, 0.05, 9)
    solver = Newton(cholesky_or_admm, 0.1, is_quadratic=True)
    runs = path(solver, least_squares, list(map(group_lasso, lambdas)), least_squares.anchor, Stopping())
    for fit, lambda_ in zip([fit for run in runs for fit in run], lambdas, strict=True):
        assert_optimal(least_squares, fit.coefficients, lambda_)


@pytest.mark.parametrize("solver", [Newton(coordinate_descent, 0.1), LBFGS(Diagonal(np.ones(9)))])
def test_a_solver_that_works_by_coefficient_refuses_a_penalty_on_groups(solver, least_squares):
    with pytest.raises(lf.UnsupportedError, match="IRLSM"):
        solver.minimize(least_squares, group_lasso(0.3), least_squares.anchor, Stopping())


def test_a_group_lasso_that_is_built_among_the_constraints_is_fitted_by_train(monkeypatch):
    random = np.random.default_rng(0)
    x = random.normal(size=(200, 8))
    y = 3 + x[:, :5] @ [1, -1, 0.5, 0.4, 0.4] + random.normal(size=200)
    monkeypatch.setattr(constraints, "_constraints", lambda *_: group_lasso(0.3))
    model = lf.GLM(lambda_=0, solver="IRLSM").train(y=y, training_frame=x)
    columns = np.column_stack([np.ones(200), (x - x.mean(axis=0)) / x.std(axis=0, ddof=1)])
    at_zero = Point(np.zeros(9), y @ y / 400, -columns.T @ y / 200)
    b = np.array(list(model.coef_norm().values()))
    assert b[GROUPS].any(axis=1).tolist() == [True, True, False]
    assert_optimal(QuadraticLoss(at_zero, BlockMatrix.of(columns.T @ columns / 200)), b, 0.3)
