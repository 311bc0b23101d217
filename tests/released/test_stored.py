"""What a release has stored opens whole. `store.py` made the archive with that release."""

import json
import zipfile
from pathlib import Path

import pytest

import linkfit as lf
from linkfit_scorer.model import file
from tests.released.answers import answers
from tests.released.store import new_rows, trainer_answers
from tests.support.processes import Service
from tests.support.tables import X

ARCHIVE = Path(__file__).with_name("0.1.0.zip")
MODELS = sorted(
    Path(name).stem
    for name in zipfile.ZipFile(ARCHIVE).namelist()
    if name.endswith(".json") and name.startswith("models/")
)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    zipfile.ZipFile(ARCHIVE).extractall(folder)
    return folder


def differences(known, found, where=""):
    """A later release may answer more, such as a new parameter, but nothing less and nothing else."""
    if isinstance(known, dict) and isinstance(found, dict):
        for key, value in known.items():
            yield from differences(value, found.get(key, "nothing"), f"{where}/{key}")
    elif isinstance(known, list) and isinstance(found, list) and len(known) == len(found):
        for position, pair in enumerate(zip(known, found, strict=True)):
            yield from differences(*pair, f"{where}/{position}")
    elif found != (pytest.approx(known, rel=1e-9, abs=1e-12, nan_ok=True) if isinstance(known, float) else known):
        yield f"{where}: {known} became {found}"[:200]


@pytest.mark.parametrize("name", MODELS)
def test_a_model_answers_as_it_did_and_again_when_saved_anew(name, stored, tmp_path):
    known = json.loads((stored / "models" / f"{name}.json").read_text())
    opened = lf.load(stored / "models" / f"{name}.linkfit")
    reopened = lf.load(opened.save(tmp_path / "again.linkfit"))
    assert {"predict", "coef", "actual_params"} <= known.keys()
    for model in (opened, reopened):
        assert list(differences(known, answers(model, new_rows(model, stored)))) == []
    assert known["actual_params"]["response_column"] in opened.summary()


def test_a_trainer_takes_over_frames_jobs_and_registry(stored):
    known = json.loads((stored / "trainer.json").read_text())
    with (
        Service("linkfit", "trainer", "--data-dir", stored / "trainer") as service,
        lf.Client(service.address) as client,
    ):
        assert list(differences(known, trainer_answers(client))) == []
        frame = client.frames()[0]
        repeated = client.submit(lf.GLM(family="poisson"), X, "real", frame, idempotency_key="negative counts")
        assert repeated.id == known["jobs"][0]["id"]
        assert client.rollback("counts", "live") == 1
        ordinal = client.train(lf.GLM(family="ordinal"), X, "grade", frame, name="grades")
        assert ordinal.classes == ["g4", "g3", "g2", "g1"]


def test_a_model_of_one_group_is_still_laid_out_as_0_1_0_reads_it(stored):
    """A client of that release loads the model that a newer trainer sends back."""
    path = stored / "models" / "hglm-slopes.linkfit"
    before, now = (
        json.loads(file.from_bytes(data)[1].json)["random"] for data in (path.read_bytes(), lf.load(path).to_bytes())
    )
    assert before.keys() <= now.keys() and before["sources"] == now["sources"]
    assert before["residual_variance"] == now["residual_variance"]
