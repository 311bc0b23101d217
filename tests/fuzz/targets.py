"""What is fuzzed. Whatever the bytes, each target may raise only a LinkfitError.

With atheris installed, from the repository's root:

    python -m tests.fuzz.targets model|formula|file|request -max_total_time=60
"""

import gzip
import io
import json
import sys
import tempfile
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import SimpleNamespace

if __name__ == "__main__":
    import atheris

    with atheris.instrument_imports(
        include=["linkfit.data", "linkfit.results.storage", "linkfit_scorer"], enable_loader_override=False
    ):
        import linkfit.data.formats.delimited
        import linkfit.data.formats.excel
        import linkfit.data.formats.svmlight
        import linkfit.data.formats.transcribed
        import linkfit.results.storage
        import linkfit_scorer.service.inference
        import linkfit_scorer.service.json_tensors
        import linkfit_scorer.service.native  # noqa: F401

from google.protobuf.message import DecodeError

import linkfit as lf
from linkfit.estimators.catalog import from_bytes
from linkfit_proto import inference_pb2, model_pb2, scorer_pb2
from linkfit_scorer.model import file
from linkfit_scorer.model.messages import model_message
from linkfit_scorer.service import json_tensors
from linkfit_scorer.service.cache import Served
from linkfit_scorer.service.inference import InferenceService
from linkfit_scorer.service.native import NativeService
from linkfit_scorer.service.scoring import Scoring

GOLDEN = sorted((Path(__file__).parents[1] / "golden").glob("*.linkfit"))


def model(data):
    """The bytes are sealed first, since no mutation would get past the checksum."""
    with suppress(lf.LinkfitError):
        scorer = file.from_bytes(file.seal(data))[0]
        scorer.score({column.name: [None, 1] for column in scorer.inputs()}, contributions=True)
        from_bytes(file.seal(data))


def table(data):
    with suppress(lf.LinkfitError):
        lf.read(io.BytesIO(data))


@cache
def _scoring():
    served = Served("m", 1, file.load(GOLDEN[0]), 0, 0)
    return Scoring(SimpleNamespace(get=lambda *route: served), 1000), served


def request(data):
    scoring, served = _scoring()
    with suppress(lf.LinkfitError, DecodeError):  # The server turns a DecodeError into INVALID_ARGUMENT.
        NativeService(scoring).score(scorer_pb2.ScoreRequest.FromString(data))
    with suppress(lf.LinkfitError, DecodeError):
        InferenceService(scoring, bool).model_infer(inference_pb2.ModelInferRequest.FromString(data))
    with suppress(lf.LinkfitError):
        json_tensors.infer(scoring, served, data, str(data.rfind(b"}") + 1))


def _models():
    rows = {"y": [1, 3, 2, 5, 4, 7], "x": [1, 2, 3, 4, 5, 6], "f": list("abcabc")}
    derived = lf.fit("y ~ band(log(x), 2) + I(x^x * (f == 'a')) + offset(sin(x))", rows).record.model
    stored = [model_pb2.ModelFile.FromString(path.read_bytes()).model for path in GOLDEN]
    return [*stored, model_message(derived).SerializeToString()]


def formula(data):
    with suppress(lf.LinkfitError):
        rows = {"y": [1, 3, 2, 5, 4, 7], "x": [1, 2, 3, None, 5, 6], "f": list("abcabc")}
        lf.fit(data.decode(errors="replace"), rows).predict(
            {"x": [0, None, 1e300], "f": ["a", "z", None], "y": [1] * 3}
        )


def _formulas():
    return [
        b"log(y) ~ poly(x, 2) + I(f %in% c('a', NA) | !x > 2) - 1",
        b"cbind(y, 9 - y) ~ cut(x, seq(0, 8, by = 4), right = F) * relevel(f, 'b')",
        b"y ~ ifelse(is.na(x), 0, x %% 2 / -x^1.5) + ns(x, 2):lump(f, 0.1) + offset(round(x, 1))",
        b"y ~ . + band(x, 2) + interaction(addNA(f), factor(x > 3)) + collapse(f, k = ['a', 'b'])",
    ]


def _tables():
    text = b'Title\nid;"a b";when;town\n1;1.234,5;03.04.2024;"x\ny"\n2;(7%);31.12.2024;NA\n'
    frame = lf.read(io.BytesIO(text))
    written = []
    for write in (frame.to_parquet, frame.to_feather, frame.to_excel):
        buffer = io.BytesIO()
        write(buffer)
        written.append(buffer.getvalue())
    others = [
        b'{"a": 1, "b": "x"}\n{"a": null}\n',
        b"1 1:0.5 3:2\n0 qid:1 2:1\n",
        b"@relation r\n@attribute a real\n@attribute b {x,'y z'}\n@data\n1,x\n{1 'y z'}\n",
    ]
    return [
        text,
        b"a,b\n1.5,x\n2.5,y\n",
        text.decode().encode("utf-16"),
        gzip.compress(text, mtime=0),
        *written,
        *others,
    ]


def _requests():
    packed = [
        {"name": "a", "float64": bytes(8)},
        {"name": "colour", "coded": {"levels": ["red"], "codes": bytes(4)}},
        {"name": "size", "texts": {"values": ["x"]}},
    ]
    values = {"a": {"number": 1}, "colour": {"text": "red"}, "size": {"integer": 2}}
    tensors = [{"name": name, "datatype": "FP64" if name == "a" else "BYTES", "shape": [1]} for name in values]
    typed = [one | {"contents": {"fp64_contents": [1], "bytes_contents": [b"x"]}} for one in tensors]
    return [
        scorer_pb2.ScoreRequest(columns=packed, contributions=True).SerializeToString(),
        scorer_pb2.ScoreRequest(rows=[{"values": values}]).SerializeToString(),
        inference_pb2.ModelInferRequest(
            inputs=tensors, raw_input_contents=[bytes(8), b"\3\0\0\0red", b"\1\0\0\0x"]
        ).SerializeToString(),
        inference_pb2.ModelInferRequest(inputs=typed).SerializeToString(),
        json.dumps({"inputs": [one | {"data": [1]} for one in tensors], "outputs": [{"name": "predict"}]}).encode(),
    ]


TARGETS = {
    "model": (model, _models),
    "formula": (formula, _formulas),
    "file": (table, _tables),
    "request": (request, _requests),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    target, seeds = TARGETS[sys.argv.pop(1)]
    with tempfile.TemporaryDirectory() as corpus:
        for number, seed in enumerate(seeds()):
            Path(corpus, str(number)).write_bytes(seed)
        atheris.Setup([*sys.argv, corpus], target)
        atheris.Fuzz()
