"""Scores one 15-column model on loopback, with one client, through linkfit-scorer and through MLServer.

Both get the same Open Inference Protocol requests, built beforehand, with raw tensors as tritonclient sends them.
A bare gRPC echo shows the limit.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import timeit
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import grpc
import numpy as np
import onnxruntime
from contenders.harness import free_port
from fitting import peer_python
from workloads import WORKLOADS

import linkfit as lf
from linkfit_exporters.onnx import feeds
from linkfit_proto import inference_pb2 as pb

_SECONDS = 5
_METHOD = "/inference.GRPCInferenceService/ModelInfer"
_PIPELINE = """
import sys, joblib, pandas
from sklearn import compose, linear_model, pipeline, preprocessing
rows = pandas.read_csv(sys.argv[1])
y = rows.pop("y")
factors = [name for name in rows if name.startswith("f")]
columns = compose.make_column_transformer((preprocessing.OneHotEncoder(drop="first"), factors), remainder="passthrough")
glm = linear_model.PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-10)
joblib.dump(pipeline.make_pipeline(columns, glm).fit(rows, y), sys.argv[2])
"""


@contextmanager
def running(command, port, **options):
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **options) as process:
        try:
            channel = grpc.insecure_channel(f"127.0.0.1:{port}", [("grpc.max_reconnect_backoff_ms", 500)])
            grpc.channel_ready_future(channel).result(90)
            yield channel.unary_unary(_METHOD)
        finally:
            process.terminate()


def request(rows):
    message = pb.ModelInferRequest(model_name="m", parameters={"content_type": {"string_param": "pd"}})
    for name, column in rows.items():
        is_text = column.dtype.kind != "f"
        parameters = {"content_type": {"string_param": "str"}} if is_text else {}
        message.inputs.add(
            name=name, datatype="BYTES" if is_text else "FP64", shape=[len(rows), 1], parameters=parameters
        )
        texts = (len(text).to_bytes(4, "little") + text for text in map(str.encode, column))
        message.raw_input_contents.append(b"".join(texts) if is_text else column.to_numpy().tobytes())
    return message.SerializeToString()


def timed(label, call, rows):
    deadline = time.monotonic() + 60
    while time.monotonic() < deadline:  # until the model has loaded
        with suppress(grpc.RpcError):
            call()
            break
    times = []
    while sum(times) < _SECONDS or not times:
        times += timeit.repeat(call, number=1, repeat=20)
    print(
        f"  {label:34}{rows * len(times) / sum(times):12,.0f} rows/s   p99 {1e3 * np.quantile(times, 0.99):7.2f} ms",
        flush=True,
    )


def measure(label, send, rows, expected=None):
    for count in (1, 5000):
        data = request(rows[:count])
        timed(f"{label}, {count:,} per call", lambda data=data: send(data), count)
    if expected is not None:
        answer = np.frombuffer(pb.ModelInferResponse.FromString(send(data)).raw_output_contents[0])
        print(f"  {'':34}differs from model.predict by {abs(answer / expected[:5000] - 1).max():.0e}")


def echo(port):
    server = grpc.server(ThreadPoolExecutor(4))
    handlers = {"ModelInfer": grpc.unary_unary_rpc_method_handler(lambda data, context: data[:100])}
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(_METHOD.split("/")[1], handlers)])
    server.add_insecure_port(f"127.0.0.1:{port}")
    server.start()
    server.wait_for_termination()


def mlserver(folder, port):
    python = peer_python("mlserver")
    subprocess.run([python, "-c", _PIPELINE, folder / "rows.csv", folder / "model.joblib"], check=True)
    model = {"name": "m", "implementation": "mlserver_sklearn.SKLearnModel", "parameters": {"uri": "model.joblib"}}
    ports = {"grpc_port": port, "http_port": free_port(), "metrics_port": free_port()}
    (folder / "model-settings.json").write_text(json.dumps(model))
    (folder / "settings.json").write_text(
        json.dumps({"host": "127.0.0.1", "parallel_workers": 0, "debug": False, **ports})
    )
    return running([Path(python).with_name("mlserver"), "start", folder], port, cwd=folder)


def in_process(model, rows, folder):
    scorer, columns = (
        model.record.model,
        {name: column.to_numpy(None if column.dtype.kind == "f" else object) for name, column in rows.items()},
    )
    session, inputs = onnxruntime.InferenceSession(model.export(folder / "m.onnx")), feeds(scorer, columns)
    for label, call in {
        "NumPy scorer": lambda: scorer.score(columns),
        "onnxruntime": lambda: session.run(None, inputs),
    }.items():
        print(f"  {label:34}{1e3 * min(timeit.repeat(call, number=1, repeat=15)):12.1f} ms for {len(rows):,} rows")


def main(folder):
    frame = WORKLOADS["insurance"].frame(0.05).drop(columns="log_years")
    frame.to_csv(folder / "rows.csv", index=False)
    model, rows = lf.GLM(family="poisson", lambda_=0).train(y="y", training_frame=frame), frame.drop(columns="y")
    expected, port = model.predict(rows)["predict"].to_numpy(), free_port()
    lf.Registry(folder / "registry").publish("m", model.to_bytes())
    with running([sys.executable, __file__, str(port)], port) as send:
        measure("gRPC echo", send, rows)
    command = [
        Path(sys.executable).with_name("linkfit-scorer"),
        "--registry",
        folder / "registry",
        f"--port={(port := free_port())}",
    ]
    with running(command, port) as send, lf.ScorerClient(f"127.0.0.1:{port}") as client:
        measure("linkfit", send, rows, expected)
        row, batch = rows.iloc[0].to_dict(), rows[:5000]
        timed("ScorerClient, a dict", lambda: client.score("m", row), 1)
        timed("ScorerClient, a frame of 5,000", lambda: client.score("m", batch), 5000)
    if os.access(Path(peer_python("mlserver")).with_name("mlserver"), os.X_OK):
        with mlserver(folder, free_port()) as send:
            measure("MLServer", send, rows, expected)
    in_process(model, rows, folder)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        echo(sys.argv[1]) if sys.argv[1:] else main(Path(temporary))
