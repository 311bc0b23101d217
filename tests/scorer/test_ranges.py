"""A prediction that the family cannot have is reported."""

import json
import urllib.request
import warnings
from dataclasses import replace

import grpc
import numpy as np
import pandas as pd
import pytest

import linkfit as lf
from linkfit_proto import inference_pb2, inference_pb2_grpc, model_pb2
from linkfit_scorer.model import file
from tests.support.processes import Service, eventually, run
from tests.support.tables import fit

ROWS = pd.DataFrame(
    {"x": np.repeat([0.0, 1.0], 4), "amount": [1, 2, 2, 3, 3, 4, 4, 5], "won": [1, 0, 0, 0, 1, 1, 0, 0]}
)
ROWS["share"] = ROWS["amount"] / 8
TWEEDIE = {"family": "tweedie", "tweedie_variance_power": 1.5}
# The means are 2 and 4, or 1/4 and 1/2. The last item is an x that is just too far.
CASES = {
    "gamma-inverse": ("amount", {"family": "gamma"}, 2.01),
    "gamma-identity": ("amount", {"family": "gamma", "link": "identity"}, -1.01),
    "poisson": ("amount", {"family": "poisson", "link": "identity"}, -1.01),
    "negativebinomial": ("amount", {"family": "negativebinomial", "link": "identity", "theta": 0.5}, -1.01),
    "tweedie-identity": ("amount", TWEEDIE | {"tweedie_link_power": 1}, -1.01),
    "tweedie-root": ("amount", TWEEDIE | {"tweedie_link_power": 0.5}, -2.43),
    "tweedie-inverse-square": ("amount", TWEEDIE | {"tweedie_link_power": -2}, 1.34),
    "log-binomial": ("won", {"family": "binomial", "link": "log"}, 2.01),
    "shares": ("share", {"family": "fractionalbinomial", "link": "log"}, 2.01),
}


def model_of(case, **more):
    y, params, _ = CASES[case]
    return fit(ROWS, y, ["x"], **params, **more)


def as_released(data):
    """The file without the field that release 0.1.0 did not write."""
    message = model_pb2.Model.FromString(model_pb2.ModelFile.FromString(data).model)
    message.ClearField("mean_range")
    return file.seal(message.SerializeToString())


@pytest.mark.parametrize("case", CASES)
def test_predictions_out_of_range_are_counted(case):
    model, far = model_of(case), CASES[case][2]
    rows = {"x": [0.5, far * 0.98, far, None, far * 2]}
    with pytest.warns(lf.FitWarning, match=r"^2 prediction.* range .* first in row 3.* train with"):
        model.predict(rows)
    for data in (model.to_bytes(), as_released(model.to_bytes())):
        assert file.from_bytes(data)[0].score(rows).out_of_range == 2


@pytest.mark.parametrize(
    "params", [{}, {"link": "inverse"}, {"family": "poisson"}, {"family": "tweedie", "tweedie_variance_power": 0}]
)
def test_a_mean_that_the_family_allows_is_not_reported(params):
    model, rows = fit(ROWS, "amount", ["x"], **params), {"x": [-30.0, 30.0]}
    with warnings.catch_warnings(action="error"):
        model.predict(rows)
    assert file.from_bytes(as_released(model.to_bytes()))[0].score(rows).out_of_range == 0


def test_the_first_row_and_the_count_span_chunks():
    x = np.zeros(300_000)
    x[[200_000, 299_999]] = 5
    with pytest.warns(lf.FitWarning, match="^2 prediction.* row 200001:"):
        model_of("gamma-inverse").predict({"x": x})


def test_limits_across_a_pole_hold_the_prediction():
    model = model_of("gamma-inverse", compute_p_values=True)
    table = model.predict({"x": [0.5, 1.9, 2.1]}, interval=0.95)
    assert ((table["lower"] < table["predict"]) & (table["predict"] < table["upper"])).all()
    assert np.isfinite(table["upper"]).tolist() == [True, False, False]
    assert 0 < table["lower"][1] < 10 and table["lower"][2] == -np.inf
    power = model_of("tweedie-inverse-square", compute_p_values=True).predict({"x": [1.3]}, interval=0.95)
    assert 0 < power["lower"][0] < power["predict"][0] and power["upper"][0] == np.inf


def test_the_limits_of_a_possible_mean_are_possible():
    counts = model_of("poisson", compute_p_values=True).predict({"x": [-0.9]}, interval=0.95)
    shares = model_of("shares", compute_p_values=True).predict({"x": [1.9]}, interval=0.95)
    assert counts["lower"][0] == 0 and shares["upper"][0] == 1


def test_the_command_line_and_the_service_report_it(tmp_path):
    model = model_of("gamma-inverse")
    (tmp_path / "rows.csv").write_text("x\n1\n3\n4\n")
    done = run("linkfit", "predict", model.save(tmp_path / "model.linkfit"), tmp_path / "rows.csv")
    assert done.returncode == 0 and "2 prediction(s) are outside the range" in " ".join(done.stderr.split())

    registry = lf.Registry(tmp_path / "registry")
    registry.publish("cost", as_released(model.to_bytes()))
    flags = "--http-port=0", "--metrics-port=0"
    with Service("linkfit-scorer", *flags, env={"LINKFIT_REGISTRY": registry.location}) as service:
        eventually(lambda: service.events("ready"))
        with lf.ScorerClient(service.address) as client:
            assert [client.score("cost", {"x": x}).out_of_range for x in ([1.0], [1.0, 3.0, 4.0])] == [0, 2]
        tensor = {"name": "x", "datatype": "FP64", "shape": [1]}
        address = f"http://127.0.0.1:{service.ports['http_port']}/v2/models/cost/infer"
        with urllib.request.urlopen(address, json.dumps({"inputs": [tensor | {"data": [3]}]}).encode()) as reply:
            assert json.load(reply)["parameters"] == {"out_of_range": 1}
        request = inference_pb2.ModelInferRequest(model_name="cost")
        request.inputs.add(**tensor, contents={"fp64_contents": [3]})
        with grpc.insecure_channel(service.address) as channel:
            reply = inference_pb2_grpc.GRPCInferenceServiceStub(channel).ModelInfer(request)
        assert reply.parameters["out_of_range"].int64_param == 1
        assert service.metrics()['linkfit_out_of_range_total{model="cost"}'] == 4


@pytest.mark.parametrize(("link", "outside"), [("identity", 0), ("inverse", 1)])
def test_a_mean_of_zero_is_in_range_but_the_pole_is_not(link, outside):
    model = file.from_bytes(model_of(f"gamma-{link}").to_bytes())[0]
    at_zero = replace(model, intercept=np.zeros(1), terms=())
    assert at_zero.score({"x": [1.0]}).out_of_range == outside
