"""A link or a family that is only defined and listed works everywhere."""

import json

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import linkfit as lf
import linkfit_scorer
from linkfit_proto import model_pb2
from tests.support.extensions import CASES, table
from tests.support.processes import ROOT, Service, eventually, run
from tests.support.tables import X

PEERS = {
    "sqrt": ("count", sm.families.Poisson(sm.families.links.Sqrt())),
    "loglog": ("flag", sm.families.Binomial(sm.families.links.LogLog())),
    "geometric": ("count", sm.families.NegativeBinomial(alpha=1.0)),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The process that fits also holds every export to the model's predictions."""
    folder = tmp_path_factory.mktemp("extensions")
    done = run("python", "-m", "tests.support.extensions", folder, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    return folder


def answers(folder, name):
    return json.loads((folder / f"{name}.json").read_text())


def means(scores):
    return scores.probabilities[:, 1] if scores.classes else scores.predict


@pytest.mark.parametrize("name", CASES)
def test_it_is_fitted_in_the_kernel_and_equals_statsmodels(name, folder):
    y, family = PEERS[name]
    peer = smf.glm(y + " ~ a + b + colour + size", table(), family=family).fit(tol=1e-14)
    found = answers(folder, name)
    assert found["kernel_passes"] > 0
    np.testing.assert_allclose(found["means"], peer.fittedvalues, rtol=1e-6)
    np.testing.assert_allclose(sorted(found["std_errors"]), sorted(peer.bse), rtol=1e-5)
    np.testing.assert_allclose(found["lower"], peer.get_prediction().conf_int()[:, 0], rtol=2e-3)  # t against normal


@pytest.mark.parametrize(("name", "version"), [("sqrt", 2), ("loglog", 2), ("geometric", 1)])
def test_only_a_new_link_needs_format_2(name, version, folder):
    assert model_pb2.ModelFile.FromString((folder / f"{name}.linkfit").read_bytes()).format_version == version


def test_a_stored_link_is_accurate_in_the_tail(folder):
    model = linkfit_scorer.load(folder / "loglog.linkfit")
    assert model.respond(np.array([[50.0]]))[1][0, 0] == pytest.approx(np.exp(-50), rel=1e-14, abs=0)


def test_a_service_that_has_never_heard_of_it_scores_it(folder, tmp_path):
    registry = lf.Registry(tmp_path / "registry")
    for name in CASES:
        registry.publish(name, (folder / f"{name}.linkfit").read_bytes())
    rows = table()[X].to_dict("list")
    flags = "--http-port=0", "--metrics-port=0"
    with Service("linkfit-scorer", *flags, env={"LINKFIT_REGISTRY": registry.location}) as service:
        eventually(lambda: service.events("ready"))
        with lf.ScorerClient(service.address) as client:
            for name in CASES:
                np.testing.assert_array_equal(means(client.score(name, rows)), answers(folder, name)["means"])
