"""One scorer, asked in every way."""

import json
import shutil
import subprocess
import urllib.error
import urllib.request

import grpc
import numpy as np
import pytest
import tritonclient.grpc
import tritonclient.http
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase

import linkfit as lf
from linkfit_proto import inference_pb2, inference_pb2_grpc, scorer_pb2, scorer_pb2_grpc
from linkfit_scorer import ScoringWarning
from linkfit_scorer.model.columns import Coded
from linkfit_scorer.service.texts import short_texts
from tests.support import scorers
from tests.support.processes import Service, eventually
from tests.support.tables import X, fit, mixed, one_of_each, with_gaps

ROWS = with_gaps(mixed(80, seed=7))
ROWS.loc[2, "colour"] = "top-secret-colour"


@pytest.fixture(scope="module")
def models():
    derived = "count ~ cut(b, c(0, 45, 55, 60)) + log(positive) * relevel(colour, 'red') + offset(log(w))"
    return one_of_each(mixed()) | {
        "skip": fit(mixed(), "grade", missing_values_handling="Skip"),
        "derived": lf.fit(derived, mixed().query("b < 60"), family="poisson"),
    }


@pytest.fixture(scope="module")
def service(models, tmp_path_factory):
    registry = lf.Registry(tmp_path_factory.mktemp("registry"))
    for name, model in models.items():
        registry.publish(name, model.to_bytes())
    with Service(
        "linkfit-scorer",
        "--http-port=0",
        "--metrics-port=0",
        "--max-rows=1000",
        "--max-message-mb=1",
        env={"LINKFIT_REGISTRY": registry.location},
    ) as service:
        eventually(lambda: service.events("ready"))
        yield service


@pytest.fixture(scope="module")
def client(service):
    with lf.ScorerClient(service.address) as client:
        yield client


def http(service, path, body=None):
    request = urllib.request.Request(
        f"http://127.0.0.1:{service.ports['http_port']}{path}",
        body if isinstance(body, bytes | None) else json.dumps(body).encode(),
    )
    try:
        with urllib.request.urlopen(request) as reply:
            return reply.status, json.load(reply)
    except urllib.error.HTTPError as error:
        return error.code, json.load(error)


def of_scores(scores):
    return (scores.predict.tolist(), scores.probabilities) if scores.classes else (None, scores.predict[:, None])


def of_tensors(predict, probabilities=None):
    labels = [(label.decode() if isinstance(label, bytes) else label) or None for label in predict.ravel()]
    return (None, predict) if probabilities is None else (labels, probabilities)


@pytest.mark.parametrize("name", ["glm", "gam", "anova", "hglm", "skip", "derived"])
def test_every_protocol_gives_the_models_own_predictions(name, models, service, client, tmp_path):
    def triton(library, port, **options):
        def score(model, rows, folder, offset):
            inputs = []
            for column, values in scorers.onnx_inputs(model, rows).items():
                inputs.append(library.InferInput(column, values.shape, "BYTES" if values.dtype == object else "FP64"))
                inputs[-1].set_data_from_numpy(values, **options)
            result = library.InferenceServerClient(f"127.0.0.1:{service.ports[port]}").infer(name, inputs)
            return of_tensors(result.as_numpy("predict"), result.as_numpy("probabilities"))

        return score

    def typed(model, rows, folder, offset):
        request = inference_pb2.ModelInferRequest(model_name=name)
        for column, values in scorers.onnx_inputs(model, rows).items():
            if values.dtype == object:
                datatype = "BYTES"
                contents = {"bytes_contents": [text.encode() for text in values.ravel()]}
            else:
                datatype = "FP64"
                contents = {"fp64_contents": values.ravel()}
            request.inputs.add(name=column, datatype=datatype, shape=[len(rows)], contents=contents)
        stub = inference_pb2_grpc.GRPCInferenceServiceStub(grpc.insecure_channel(service.address))
        arrays = [
            np.array(output.contents.bytes_contents[:] or output.contents.fp64_contents[:]).reshape(output.shape)
            for output in stub.ModelInfer(request).outputs
        ]
        return of_tensors(*arrays)

    routes = [
        lambda model, rows, *_: of_scores(client.score(name, rows)),
        lambda model, rows, *_: of_scores(client.score(name, rows.astype({"colour": "category"}))),
        lambda model, rows, *_: of_scores(client.score(name, rows.to_dict("records"))),
        lambda model, rows, *_: of_scores(list(client.score_stream(name, [rows[:5], rows]))[1]),
        triton(tritonclient.grpc, "port"),
        triton(tritonclient.http, "http_port"),
        triton(tritonclient.http, "http_port", binary_data=False),
        typed,
    ]
    for rows in (ROWS, ROWS.dropna()):
        scorers.assert_agree(models[name], rows, tmp_path, routes, rtol=1e-15)


@pytest.mark.parametrize("seed", range(20))
def test_short_texts_are_decoded_exactly_or_not_at_all(seed):
    random = np.random.default_rng(seed)
    may_hold_zeros = seed % 4 == 0
    may_be_empty = seed % 5 == 0
    alphabet = list(b"ab\0\1" if may_hold_zeros else b"ab\xff")
    shortest = 0 if may_be_empty else 1
    levels = [bytes(random.choice(alphabet, random.integers(shortest, 2 * seed + 2)).tolist()) for _ in range(2000)]
    texts = [levels[k] for k in random.integers(2000, size=3000)]
    coded = short_texts(b"".join(len(text).to_bytes(4, "little") + text for text in texts), 3000)
    if coded:
        assert [coded.levels[code] for code in coded.codes] == texts
    else:
        assert may_hold_zeros or may_be_empty


def test_options_and_counts(client, models):
    scores = client.score("glm", ROWS[X], offset=False, contributions=True)
    assert (scores.version, scores.unseen, scores.missing["a"]) == (1, {"colour": 1}, ROWS["a"].isna().sum())
    np.testing.assert_allclose(np.exp(sum(scores.contributions.values()))[:, 0], scores.predict)
    np.testing.assert_array_equal(scores.predict, models["glm"].predict(ROWS, offset=False, unseen="ignore")["predict"])
    assert client.score("anova", {"a": 1, "colour": "red", "size": None}).predict.shape == (1,)
    assert [column.name for column in client.metadata("glm").columns] == X


@pytest.mark.parametrize("library", [tritonclient.grpc, tritonclient.http])
def test_tritons_health_and_metadata_calls(library, service):
    is_grpc = library is tritonclient.grpc
    port = service.ports["port" if is_grpc else "http_port"]
    triton = library.InferenceServerClient(f"127.0.0.1:{port}")
    options = {"as_json": True} if is_grpc else {}
    assert triton.is_server_live()
    assert triton.is_server_ready()
    assert triton.is_model_ready("gam", "1")
    assert not triton.is_model_ready("nothing")
    assert triton.get_server_metadata(**options)["name"] == "linkfit-scorer"
    outputs = triton.get_model_metadata("gam", **options)["outputs"]
    assert [output["name"] for output in outputs] == ["predict", "probabilities"]


@pytest.mark.skipif(not shutil.which("curl"), reason="needs curl")
def test_curl(service, models):
    inputs = [{"name": "a", "datatype": "FP64", "shape": [2, 1], "data": [[1], [None]]}]
    inputs += [
        {"name": name, "datatype": "BYTES", "shape": [2], "data": [level, level]}
        for name, level in (("colour", "red"), ("size", "small"))
    ]
    url = f"http://127.0.0.1:{service.ports['http_port']}/v2/models/anova/versions/latest/infer"
    reply = subprocess.check_output(["curl", "-s", "--noproxy", "*", url, "-d", json.dumps({"inputs": inputs})])
    expected = models["anova"].predict({"a": [1, None], "colour": ["red"] * 2, "size": ["small"] * 2})
    assert json.loads(reply)["outputs"][0]["data"] == expected["predict"].tolist()


def test_standard_health_and_reflection(service):
    channel = grpc.insecure_channel(service.address)
    health = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(service="linkfit.v1.Scorer"))
    assert health.status == health_pb2.HealthCheckResponse.SERVING
    database = ProtoReflectionDescriptorDatabase(channel)
    assert "linkfit.v1.Scorer" in database.get_services()
    assert database.FindFileContainingSymbol("linkfit.v1.Scorer").service


def columns(**values):
    packed = {"a": [1.0], "colour": ["red"], "size": ["small"]} | values
    return [
        {"name": name, "texts" if isinstance(cells[0], str) else "numbers": {"values": cells}}
        for name, cells in packed.items()
        if cells
    ]


@pytest.mark.parametrize(
    ("fields", "status", "message"),
    [
        ({"model": {"name": "anovas"}}, "NOT_FOUND", 'Did you mean "anova"'),
        ({"model": {"name": "anova", "version": "7"}}, "NOT_FOUND", "no version 7"),
        ({"model": {"name": "../anova"}}, "INVALID_ARGUMENT", "not a valid model name"),
        ({"columns": columns(size=None)}, "INVALID_ARGUMENT", 'no column "size"'),
        ({"columns": columns(a=["top-secret-word"])}, "INVALID_ARGUMENT", "needs a number"),
        ({"columns": columns(a=[np.inf])}, "INVALID_ARGUMENT", "infinite"),
        ({"columns": columns(colour=["red", "red"])}, "INVALID_ARGUMENT", '"colour" has 2 values'),
        ({"columns": columns(colour=["pink"]), "reject_unseen": True}, "INVALID_ARGUMENT", '"pink"'),
        ({"rows": [{"values": {"a": {"number": 1}}}]}, "INVALID_ARGUMENT", 'Row 1: There is no column "colour"'),
        ({"columns": columns(a=[0.0] * 1001)}, "RESOURCE_EXHAUSTED", "limit is 1,000"),
        ({"columns": columns(a=[0.0] * 200_000)}, "RESOURCE_EXHAUSTED", "larger than max"),
    ],
)
def test_bad_requests_get_the_right_status(fields, status, message, service):
    stub = scorer_pb2_grpc.ScorerStub(grpc.insecure_channel(service.address))
    request = scorer_pb2.ScoreRequest(**{"model": {"name": "anova"}} | fields)
    with pytest.raises(grpc.RpcError) as caught:
        stub.Score(request)
    assert caught.value.code().name == status and message in caught.value.details()


def test_a_request_of_exactly_the_limit_is_scored(client):
    assert len(client.score("skip", ROWS[X].sample(1000, replace=True, random_state=0)).predict) == 1000


def test_a_code_below_that_of_a_missing_value_is_refused(client):
    data = {name: ROWS[name][:1] for name in X} | {"colour": Coded(np.array([-2]), ["blue", "red"])}
    with pytest.raises(lf.LinkfitError, match="code outside its 2 levels"):
        client.score("skip", data)


def test_bad_http_requests(service):
    infer = "/v2/models/anova/infer"
    tensor = {"name": "a", "datatype": "FP64", "shape": [1], "data": [1]}
    assert http(service, "/v2/models/nothing")[0] == 404
    assert http(service, infer, b" " * (1 << 20) + b"{}")[0] == 413
    for body, message in [
        (b"{", "must be JSON"),
        ({"inputs": [tensor]}, "no column"),
        ({"inputs": [tensor | {"shape": [2]}]}, "2 values"),
        ({"inputs": [tensor | {"data": ["x"]}]}, "not FP64"),
        ({"inputs": [tensor | {"datatype": "FP8"}]}, "datatype"),
    ]:
        status, reply = http(service, infer, body)
        assert status == 400 and message in reply["error"]


def test_metrics_count_and_logs_hold_no_rows(service, client):
    before = service.metrics()
    client.score("hglm", ROWS)
    with pytest.raises(lf.LinkfitError, match="top-secret"):
        client.score("hglm", ROWS, reject_unseen=True)
    grown = {name: value - before.get(name, 0) for name, value in service.metrics().items()}
    assert grown['linkfit_rows_total{model="hglm"}'] == 80
    assert grown['linkfit_unseen_levels_total{column="colour",model="hglm"}'] == 1
    assert grown['linkfit_missing_values_total{column="a",model="hglm"}'] == ROWS["a"].isna().sum()
    assert grown['linkfit_requests_total{method="Score",status="INVALID_ARGUMENT"}'] == 1
    assert grown['linkfit_request_seconds_count{method="Score"}'] == 2
    assert eventually(lambda: service.events("request refused")) and "top-secret" not in "".join(service.lines)
    assert all(json.loads(line)["time"] for line in service.lines)


def test_a_model_with_derived_columns_asks_for_raw_ones(service, client):
    metadata = client.metadata("derived")
    assert [column.name for column in metadata.columns] == ["b", "positive", "colour"] and metadata.offset_column == "w"
    assert [one["name"] for one in http(service, "/v2/models/derived")[1]["inputs"]] == ["b", "positive", "colour", "w"]


def test_invalid_values_and_numbers_for_text_are_reported_in_every_protocol(service, client):
    row = {"b": 50.0, "positive": 0.0, "colour": 3.0, "w": 1.0}
    with pytest.warns(ScoringWarning, match='"colour" holds numbers'):
        scores = client.score("derived", row)
    assert scores.invalid == {"log(positive)": 1} and scores.unmatched == {"colour": 1} and np.isnan(scores.predict[0])

    inputs = [{"name": name, "datatype": "FP64", "shape": [1], "data": [value]} for name, value in row.items()]
    parameters = http(service, "/v2/models/derived/infer", {"inputs": inputs})[1]["parameters"]
    assert (
        parameters["invalid_values"] == parameters["unmatched_numbers"] == 1
        and "nothing matched" in parameters["warning"]
    )
    request = inference_pb2.ModelInferRequest(model_name="derived")
    for name, value in row.items():
        request.inputs.add(name=name, datatype="FP64", shape=[1], contents={"fp64_contents": [value]})
    reply = inference_pb2_grpc.GRPCInferenceServiceStub(grpc.insecure_channel(service.address)).ModelInfer(request)
    assert reply.parameters["invalid_values"].int64_param == 1 and "colour" in reply.parameters["warning"].string_param

    assert service.metrics()['linkfit_invalid_values_total{expression="log(positive)",model="derived"}'] == 3
    assert service.metrics()['linkfit_unmatched_numbers_total{column="colour",model="derived"}'] == 3
    assert len(eventually(lambda: service.events("unmatched numbers"))) == 1
