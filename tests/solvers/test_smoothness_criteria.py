"""The derivatives of the criteria of smoothness are exact, and the search leaves their flat ends."""

import numpy as np
import pytest

from linkfit.fitting.smoothing import choice
from linkfit.solvers.quasi_newton import Trial
from linkfit.solvers.smooth.laplace import LaplaceCriterion
from linkfit.solvers.smooth.search import Search
from tests.support.smooths import gam
from tests.support.tables import FAMILIES, mixed

ROWS = mixed(400).assign(level=np.arange(400) % 70)
TERMS = "a + te(u, b, k=3) + (1 | level) + (1 | colour)"


class Captured(Exception):
    pass


def smoothing_of(monkeypatch, formula, **params):
    """Return the problem that a fit hands to the search, its start, and a rho in the middle of its ranges."""

    def capture(smoothing, start, *_):
        raise Captured(smoothing, start)

    monkeypatch.setattr(choice, "by_working_models", capture)
    with pytest.raises(Captured) as captured:
        gam(formula, ROWS, weights_column="w", **params)
    smoothing, start = captured.value.args
    working = smoothing.working_model(start, smoothing.objective.loss.information(start.coefficients))
    return smoothing, start, working


def differences(function, rho, step=1e-3):
    shifts = step * np.eye(len(rho))
    return np.array([(function(rho + shift) - function(rho - shift)) / (2 * step) for shift in shifts])


@pytest.mark.parametrize("name", FAMILIES)
def test_the_laplace_gradient_equals_differences_of_its_value(name, monkeypatch, either_cpu_path):
    y, params = FAMILIES[name]
    offset = "" if y == "grade" else " + offset(exposure / 500)"
    smoothing, start, working = smoothing_of(monkeypatch, f"{y} ~ {TERMS}{offset}", select=True, **params)
    loss = smoothing.objective.loss
    scaled_deviance = 300.0 if smoothing.objective.family.has_dispersion else None
    criterion = LaplaceCriterion(
        loss,
        smoothing.objective.constraints,
        smoothing.penalties,
        smoothing.stop,
        scaled_deviance,
        start,
        loss.hessian(start.coefficients),
    )
    rho = working.rho_ranges().mean(axis=1)
    np.testing.assert_allclose(criterion(rho)[1], differences(lambda at: criterion(at)[0], rho), atol=2e-5, rtol=1e-5)


@pytest.mark.parametrize("terms", [TERMS, "te(u, b, k=4, scale=c(NA, 0.01)) + s(a, bs='is')"])
@pytest.mark.parametrize("name", ["gaussian", "poisson"])
def test_the_working_models_derivatives_equal_differences(name, terms, monkeypatch):
    y, params = FAMILIES[name]
    _, _, working = smoothing_of(monkeypatch, f"{y} ~ {terms}", select=True, **params)
    rho = working.rho_ranges().mean(axis=1)
    for criterion in (working.reml, working.gcv):
        expected = differences(lambda at, criterion=criterion: criterion(at)[0], rho)
        np.testing.assert_allclose(criterion(rho)[1], expected, atol=1e-5, rtol=1e-5)
    hessian = working.reml_hessian(Trial(rho, *working.reml(rho)))
    np.testing.assert_allclose(hessian, differences(lambda at: working.reml(at)[1], rho), atol=1e-5, rtol=1e-5)


def well(rho, with_gradient=True):
    """It is flat wherever either rho is large, and lowest at 0."""
    depth = np.exp(-rho @ rho / 8)
    return -10 * depth, 10 * depth * rho / 4


def test_penalties_that_hold_each_other_at_a_flat_end_leave_it_together():
    ranges = np.array([[-3.0, 3.0]] * 2)
    alone = [np.array([0]), np.array([1])]
    assert Search(well, ranges, alone, 1e-9, 0.0).lowest([np.full(2, 20.0)]).value > -1e-6
    assert Search(well, ranges, [*alone, np.arange(2)], 1e-9, 0.0).lowest([np.full(2, 20.0)]).value < -9.99


def test_the_penalties_of_one_tensor_product_are_scanned_together(monkeypatch):
    smoothing, _, working = smoothing_of(monkeypatch, f"real ~ {TERMS}")
    assert [moved.tolist() for moved in smoothing.search(working).scanned_together] == [[0], [1], [2], [3], [0, 1]]


def test_a_rho_comes_back_from_a_flat_end_only_if_the_criterion_falls_that_way():
    def tails(rho, with_gradient=True):
        slopes = np.array([1.0, -1.0]) * np.exp(-rho)
        return -slopes.sum(), slopes

    search = Search(tails, np.array([[-3.0, 3.0]] * 2), [], 1e-9, 0.0)
    assert search.off_flat_ends(np.full(2, 20.0)).tolist() == [8.0, 20.0]


def test_a_misleading_hessian_gives_way_to_differences():
    def valley(rho, with_gradient=True):
        gap = rho[1] - rho[0] ** 2
        return 100 * gap**2 + (1 - rho[0]) ** 2, np.array([-400 * gap * rho[0] - 2 * (1 - rho[0]), 200 * gap])

    search = Search(valley, np.array([[-3.0, 3.0]] * 2), [], 1e-9, 0.0, hessian=lambda trial: 1e5 * np.eye(2))
    found = search.descend(np.array([-1.2, 1.0]))
    assert found.converged and found.x == pytest.approx([1, 1], abs=1e-3)


def test_the_working_model_stands_in_only_where_each_degree_of_freedom_has_much_data(monkeypatch):
    calls = []
    by_laplace = choice.by_laplace
    monkeypatch.setattr(choice, "by_laplace", lambda *given, **named: calls.append(1) or by_laplace(*given, **named))
    rows = mixed(30_000).assign(level=np.arange(30_000) % 5000)
    exact = gam("flag ~ s(u) + s(a)", rows, family="binomial")
    monkeypatch.setattr(choice, "_ROWS_FOR_WORKING_MODEL", 30_000)
    assert gam("flag ~ s(u) + s(a)", rows, family="binomial").edf() == pytest.approx(exact.edf(), abs=0.01)
    assert len(calls) == 1
    assert gam("count ~ s(u) + (1 | level)", rows, family="poisson").converged and len(calls) == 2
