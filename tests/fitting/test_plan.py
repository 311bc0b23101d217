"""The plan follows from the cost of a fit."""

import numpy as np
import pandas as pd
import pytest

from linkfit.algorithms import glm
from linkfit.engine.cpu.backend import CPU
from linkfit.engine.executors.local import LocalShards
from linkfit.engine.sample import Sample
from linkfit.engine.shard import Layout, Shard
from linkfit.estimators.request import TrainArguments, make_request
from linkfit.fitting.plan import Method, set_up
from linkfit.fitting.prepare import prepare
from linkfit.parameters import GLMParams
from linkfit.progress import recording_warnings


def planned(rows, columns, levels=(), classes=2, **parameters):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(rows, columns))).add_prefix("x")
    frame = frame.assign(**{f"f{k}": pd.Categorical(random.integers(size, size=rows)) for k, size in enumerate(levels)})
    frame["y"] = random.integers(classes, size=rows)
    params, request = make_request(GLMParams.of(parameters), TrainArguments(None, "y", None, frame, None, None, {}))
    return set_up(params, prepare(params, request.sources, glm.specify(params, request)))


@pytest.mark.parametrize(
    ("rows", "columns", "parameters", "method"),
    [
        (200, 5, {"lambda_": 0}, Method.IRLSM),
        (200, 5, {"lambda_": 0.1}, Method.IRLSM),
        (200, 5, {"lambda_search": True}, Method.COORDINATE_DESCENT),
        (50, 600, {"lambda_": 0.1}, Method.NAIVE_DESCENT),
        (50, 6000, {"lambda_": 0.1, "alpha": 0}, Method.L_BFGS),
    ],
)
def test_the_method_suits_the_shape_and_the_penalty(rows, columns, parameters, method):
    assert planned(rows, columns, family="binomial", **parameters)[1].method is method


@pytest.mark.parametrize(
    ("shape", "parameters", "method"),
    [
        ({"levels": (800, 3000)}, {"lambda_": 1e-3, "alpha": 0}, Method.L_BFGS),
        ({"levels": (800, 3000)}, {"lambda_": 1e-3, "alpha": 1}, Method.NAIVE_DESCENT),
        ({"levels": (800, 3000)}, {"lambda_": 0}, Method.IRLSM),
        ({"levels": (5, 10)}, {"lambda_": 1e-3, "alpha": 0}, Method.IRLSM),
        ({"classes": 40}, {"lambda_": 1e-3, "alpha": 0, "family": "multinomial"}, Method.L_BFGS),
        ({"classes": 40}, {"compute_p_values": True, "family": "multinomial"}, Method.IRLSM),
        ({"classes": 3}, {"lambda_": 1e-3, "alpha": 0, "family": "multinomial"}, Method.IRLSM),
    ],
)
def test_a_dear_hessian_is_avoided_unless_the_fit_needs_one(shape, parameters, method):
    assert planned(20_000, 20, **shape, **{"family": "binomial"} | parameters)[1].method is method


@pytest.mark.parametrize(
    ("solver", "rows", "is_slow"), [("IRLSM", 20_000, True), ("L_BFGS", 20_000, False), ("IRLSM", 0, False)]
)
def test_a_forced_solver_that_would_be_slow_says_so_as_the_fit_is_planned(solver, rows, is_slow):
    with recording_warnings() as messages:
        planned(
            rows or 300, 5, (4000, 5000) if rows else (30, 40), family="binomial", lambda_=1e-3, alpha=0, solver=solver
        )
    assert any('times as long on this data as "L_BFGS"' in message for message in messages) == is_slow


def test_a_sample_keeps_every_row_of_a_rare_flag_at_a_smaller_weight():
    flag = np.zeros(64_000)
    flag[np.random.default_rng(0).choice(len(flag), 12, replace=False)] = 1.0
    shard = Shard(Layout(stored=[(flag.mean(), flag.std())]), CPU, np.zeros(len(flag)), stored=(flag,))
    drawn = Sample(LocalShards([shard]), 10).drawn()
    (sample,) = drawn.shards.shards
    assert sample.stored[0].sum() == 12
    assert sample.weights @ sample.stored[0] * drawn.rows_in_all / drawn.rows == pytest.approx(12)


def test_only_a_large_fit_that_iterates_takes_shortcuts():
    objective, plan = planned(60_000, 30, family="binomial", lambda_=0)
    assert plan.sample_stride == 6
    assert objective.loss.allows_single
    assert objective.loss.sampled().shards.sum(len) == pytest.approx(10_000, rel=0.02)
    assert planned(60_000, 30, family="gaussian", lambda_=0)[1].sample_stride is None
    assert planned(2_000, 30, family="binomial", lambda_=0)[1].sample_stride is None
    assert not planned(60_000, 5, family="binomial", lambda_=0)[1].allows_single
