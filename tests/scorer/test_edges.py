"""Small models whose right answers are known, at the edges where a sign or a bound decides."""

import csv
import math
import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import onnxruntime
import pytest

import linkfit_exporters
from linkfit_scorer.errors import DataError, ModelFileError
from linkfit_scorer.model import file
from linkfit_scorer.model.columns import Categorical, Numeric
from linkfit_scorer.model.links import Link
from linkfit_scorer.model.model import Model
from linkfit_scorer.model.responses import Binary, Multinomial, Ordinal, Regression
from linkfit_scorer.model.terms import Piecewise, Product

IDENTITY, LOG = Regression(Link("identity")), Regression(Link("log"))
STEP = Piecewise("x", np.array([1.0]), np.zeros(2), np.ones(2), np.array([[[10.0]], [[20.0]]]))
SHAPE = Categorical("shape", ("flat", "round"), fill=1)
BY_SHAPE = Product(("shape",), (), (), np.array([[1.0], [2.0]]))


def line(response, slopes=(1.0,), center=0.0):
    """eta = slopes * (x - center)"""
    term = Product((), ("x",), (center,), np.array(slopes))
    return Model((Numeric("x", center),), np.zeros(len(slopes)), (term,), response)


def python_file(model):
    exported = {"__name__": "exported"}
    exec(linkfit_exporters.render(model, "py"), exported)
    return exported["predict"]


def in_every_scorer(model, x):
    """Each scorer's outputs for one value: the mean, or the label and the probabilities."""
    yield [column[0] for column in file.from_bytes(file.to_bytes(model))[0].score({"x": [x]}).columns().values()]
    yield list(python_file(model)({"x": x}).values())
    session = onnxruntime.InferenceSession(linkfit_exporters.render(model, "onnx"))
    yield [cell for output in session.run(None, {"x": np.array([[x]])}) for cell in output[0]]
    with closing(sqlite3.connect(":memory:")) as database:
        database.execute("CREATE TABLE input_rows AS SELECT ? AS x", [x])
        yield list(database.execute(linkfit_exporters.render(model, "sql").decode()).fetchone())


@pytest.mark.parametrize(
    ("model", "x", "wanted"),
    [
        pytest.param(line(Binary(Link("logit"), ("no", "yes"))), 0.0, ["yes", 0.5, 0.5], id="at the threshold"),
        pytest.param(line(Binary(Link("logit"), ("no", "yes"), 0.6)), 0.0, ["no", 0.5, 0.5], id="own threshold"),
        pytest.param(line(Ordinal(Link("logit"), ("a", "b"), (0.0,))), 0.0, ["b", 0.5, 0.5], id="ordinal at a half"),
        pytest.param(line(Multinomial(("a", "b")), (1.0, 2.0)), 0.0, ["a", 0.5, 0.5], id="tied classes"),
        pytest.param(Model((Numeric("x", 0.0),), np.zeros(1), (STEP,), IDENTITY), 1.0, [20.0], id="on a knot"),
        pytest.param(line(IDENTITY, (2.0,), center=1e9), 1e9 + 3, [6.0], id="centred"),
        pytest.param(line(Multinomial(("a", "b")), (1.0, 1.5)), 1600.0, ["b", math.exp(-700), 1.0], id="huge classes"),
        pytest.param(
            line(Ordinal(Link("logit"), ("a", "b", "c"), (0.0, 1.0))),
            50.0,
            ["a", 1.0, math.exp(-50) - math.exp(-51), math.exp(-51)],
            id="ordinal far in a tail",
        ),
        pytest.param(line(LOG), 800.0, [math.exp(700)], id="overflow"),
        pytest.param(line(Binary(Link("log"), ("no", "yes"))), 0.5, ["yes", 0.0, 1.0], id="log-binomial above 1"),
        pytest.param(line(Binary(Link("cloglog"), ("no", "yes"))), -40.0, ["no", 1.0, math.exp(-40)], id="rare"),
    ],
)
def test_every_scorer_gives_the_known_answer(model, x, wanted):
    cells = [cell if isinstance(cell, str) else pytest.approx(cell, rel=1e-13, abs=0) for cell in wanted]
    for got in in_every_scorer(model, x):
        assert got == cells


def test_one_missing_value_is_enough_to_skip_a_row():
    model = Model((Numeric("x"), Numeric("z")), np.ones(1), (), IDENTITY)
    scores = model.score({"x": [None, 1, 1], "z": [1, None, 1]})
    np.testing.assert_array_equal(scores.predict, [np.nan, np.nan, 1])


def test_an_interaction_is_split_equally_among_its_columns():
    term = Product(("shape",), ("x",), (0.0,), np.array([[1.0], [4.0]]))
    model = Model((SHAPE, Numeric("x", 0.0)), np.ones(1), (term,), IDENTITY)
    shares = model.score({"shape": ["round"], "x": [3]}, contributions=True).contributions
    assert {name: share.item() for name, share in shares.items()} == {"Intercept": 1, "shape": 6, "x": 6}


def test_an_infinite_value_is_refused():
    with pytest.raises(DataError, match="infinite in row 12"):
        line(LOG).score({"x": [1, -math.inf]}, first_row=10)
    with pytest.raises(ValueError, match="infinite"):
        python_file(line(LOG))({"x": math.inf})


def test_a_rejected_level_is_named_with_its_row_in_the_whole_table():
    with pytest.raises(DataError, match='"oval" in row 12'):
        Model((SHAPE,), np.zeros(1), (BY_SHAPE,), LOG).score(
            {"shape": ["flat", "oval"]}, reject_unseen=True, first_row=10
        )


@pytest.mark.parametrize(
    ("columns", "terms", "fault"),
    [
        ((replace(SHAPE, fill=2),), (BY_SHAPE,), "fill level"),
        ((Numeric("x"),), (replace(STEP, widths=np.array([1.0, 0.0])),), "pieces overlap"),
    ],
)
def test_a_model_that_could_not_score_does_not_load(columns, terms, fault):
    with pytest.raises(ModelFileError, match=fault):
        file.from_bytes(file.to_bytes(Model(columns, np.zeros(1), terms, LOG)))


def test_a_changed_coefficient_fails_the_checksum():
    data = file.to_bytes(line(LOG, (1.5,)))
    with pytest.raises(ModelFileError, match="damaged"):
        file.from_bytes(data.replace(np.float64(1.5).tobytes(), np.float64(2.5).tobytes()))


def test_float32_takes_an_index_outside_the_levels_for_an_unseen_one():
    model = Model((replace(SHAPE, fill=0, skip_missing=True),), np.zeros(1), (BY_SHAPE,), IDENTITY)
    session = onnxruntime.InferenceSession(linkfit_exporters.render(model, "onnx", float32=True))
    got = session.run(None, {"shape": np.array([[-2], [-1], [1], [2]])})[0].ravel()
    np.testing.assert_array_equal(got, [1, np.nan, 2, 1])


def test_a_rating_table_states_centres_fills_and_the_offset():
    model = line(LOG, (0.5,), center=100.0)
    model = replace(model, columns=(*model.columns, SHAPE), terms=(*model.terms, BY_SHAPE), offset_column="years")
    table = list(csv.reader(linkfit_exporters.render(model, "csv").decode().splitlines()))
    assert ["(x - 100.0)", "per unit", "", repr(math.exp(0.5)), "0.5"] in table
    assert ["years", "per unit", "", repr(math.e), "1.0"] in table
    assert ["shape", "if missing or unseen, use", "round", "", ""] in table
