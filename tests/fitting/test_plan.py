"""The plan follows from the cost of a fit."""

import numpy as np
import pandas as pd
import pytest

from linkfit.algorithms import glm
from linkfit.estimators.request import TrainArguments, make_request
from linkfit.fitting.plan import Method, set_up
from linkfit.fitting.prepare import prepare
from linkfit.parameters import GLMParams


def planned(rows, columns, **parameters):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(rows, columns))).add_prefix("x").assign(y=random.integers(2, size=rows))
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


def test_only_a_large_fit_that_iterates_takes_shortcuts():
    objective, plan = planned(60_000, 30, family="binomial", lambda_=0)
    assert plan.sample_stride == 6
    assert objective.loss.allows_single
    assert objective.loss.sampled().shards.sum(len) == pytest.approx(10_000, rel=0.02)
    assert planned(60_000, 30, family="gaussian", lambda_=0)[1].sample_stride is None
    assert planned(2_000, 30, family="binomial", lambda_=0)[1].sample_stride is None
    assert not planned(60_000, 5, family="binomial", lambda_=0)[1].allows_single
