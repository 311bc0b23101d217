"""A link that a model file holds as a graph is checked when the file is read."""

import math

import numpy as np
import pytest

from linkfit_proto import model_pb2 as pb
from linkfit_scorer.errors import ModelFileError
from linkfit_scorer.model import file
from linkfit_scorer.model.columns import Numeric
from linkfit_scorer.model.messages import model_message
from linkfit_scorer.model.model import Model
from linkfit_scorer.model.responses import Regression
from linkfit_scorer.model.terms import Product
from tests.support.extensions import SquareRoot

ETA = {"operation": "input", "input": "eta"}
ONE = {"operation": "constant", "constant": 1.0}
IS_SMALL = {"operation": "less", "operands": [0, 1]}


def message():
    response = Regression(SquareRoot().for_scoring((0, math.inf)))
    return model_message(Model((Numeric("x"),), np.zeros(1), (Product((), ("x",), (0.0,), np.ones(1)),), response))


def read(stored):
    return file.from_bytes(file.seal(stored.SerializeToString(), 2))[0]


def test_a_stored_link_keeps_its_formula_its_range_and_its_traits():
    model = read(message())
    scores = model.score({"x": [3, -2, None]})
    np.testing.assert_array_equal(scores.predict, [9, 0, np.nan])
    assert scores.out_of_range == 1 and model.response.link.traits == SquareRoot().traits


@pytest.mark.parametrize(
    ("nodes", "outputs", "fault"),
    [
        ([ETA, {"operation": "haversine", "operands": [0]}], [1], "unknown operation"),
        ([ETA, {"operation": "exp", "operands": [1]}], [1], "wrong operands"),
        ([ETA, {"operation": "add", "operands": [0]}], [1], "wrong operands"),
        ([ETA, ONE, IS_SMALL, {"operation": "exp", "operands": [2]}], [3], "wrong operands"),
        ([ETA, {"operation": "interval", "operands": [0]}], [0], "a table that is empty"),
        ([ETA | {"input": "x"}], [0], "unknown input"),
        ([ETA, ONE | {"constant": math.inf}], [0], "not finite"),
        ([ETA], [1], "wrong outputs"),
        ([ETA], [], "wrong outputs"),
        ([ETA, ONE, IS_SMALL], [2], "wrong outputs"),
        ([ETA] * 1001, [0], "more than 1,000 nodes"),
        ([ONE], [0], "missing mean"),
        ([ETA, ONE, IS_SMALL, {"operation": "where", "operands": [2, 0, 1]}], [3], "missing mean"),
    ],
)
def test_a_graph_that_could_not_score_does_not_load(nodes, outputs, fault):
    stored = message()
    stored.response.recorded_link.mean.CopyFrom(pb.Expression(nodes=nodes, outputs=outputs))
    with pytest.raises(ModelFileError, match=fault):
        read(stored)


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"recorded_link": {"highest_eta": math.nan}}, "range of the linear predictor"),
        ({"regression": {"link": pb.LINK_LOG}}, "set twice"),
        ({"binary": {"classes": ["no", "yes"]}}, "does not give probabilities"),
    ],
)
def test_a_link_at_odds_with_its_model_does_not_load(change, fault):
    stored = message()
    stored.response.MergeFrom(pb.Response(**change))
    with pytest.raises(ModelFileError, match=fault):
        read(stored)


def test_a_link_that_cannot_be_recorded_names_the_function():
    class Cauchit(SquareRoot):
        def mean(self, eta):
            return super().mean(np.arctan(eta))

    with pytest.raises(TypeError, match=r"arctan cannot be recorded.*log1p"):
        Cauchit().for_scoring((0, 1))
