"""A first large fit runs on NumPy while another process compiles the kernels."""

import numpy as np
import pytest
from scipy import sparse

import linkfit as lf
from linkfit import kernel_cache
from tests.support.processes import ROOT, run
from tests.support.tables import mixed, numbers

FIRST_FIT = """
import subprocess, sys, numpy as np, linkfit as lf
started = []
class Recorded(subprocess.Popen):
    def __init__(self, command, **options):
        started.append(command[-1])
        super().__init__([sys.executable, "-c", ""], **options)
x = np.random.default_rng(0).normal(size=(50_000, 5))
lf.GLM().params
subprocess.Popen = Recorded
model = lf.GLM(family="binomial", lambda_=0).train(None, x[:, 0] + np.sin(np.arange(len(x))) > 0, x)
print(model.converged, "numba" in sys.modules, started.count("linkfit.precompile"))
"""


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("LINKFIT_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("LINKFIT_KERNELS", "background")
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    for name in ("folder", "writable_folder"):
        monkeypatch.setattr(kernel_cache, name, getattr(kernel_cache, name).__wrapped__)


def test_a_first_fit_loads_no_numba_and_only_one_process_compiles(empty_cache):
    assert run("python", "-c", FIRST_FIT, check=True).stdout.split() == ["True", "False", "1"]
    assert run("python", "-c", FIRST_FIT, check=True).stdout.split() == ["True", "False", "0"]


def test_the_kernels_are_used_once_they_are_ready_or_worth_the_wait(empty_cache, monkeypatch):
    monkeypatch.setattr(kernel_cache, "_compile_in_background", lambda: None)
    patient, impatient = kernel_cache._Readiness(), kernel_cache._Readiness()
    assert not patient(10**6) and not impatient(6 * 10**8) and impatient(6 * 10**8)
    kernel_cache.mark_filled()
    assert patient(1)


def test_a_read_only_cache_is_used_through_a_private_copy(empty_cache, monkeypatch):
    kernel_cache.mark_filled()
    baked = kernel_cache.folder()
    (baked / "part").mkdir()
    (baked / "part/kernel.nbc").write_text("code")
    is_writable = kernel_cache._is_writable
    monkeypatch.setattr(kernel_cache, "_is_writable", lambda path: path != baked and is_writable(path))
    copy = kernel_cache.writable_folder()
    assert copy != baked and kernel_cache.is_filled() and (copy / "part/kernel.nbc").read_text() == "code"
    copy.parent.chmod(0o777)
    assert kernel_cache.writable_folder().parent != copy.parent


def test_an_unknown_policy_is_refused(monkeypatch):
    monkeypatch.setenv("LINKFIT_KERNELS", "never")
    with pytest.raises(lf.LinkfitError, match=r"LINKFIT_KERNELS.*never.*background"):
        kernel_cache.policy()


def test_the_folder_is_named_for_every_file_with_a_kernel():
    package = ROOT / "trainer/linkfit"
    with_kernels = {path for path in package.rglob("*.py") if "from linkfit.jit import" in path.read_text()}
    assert len(with_kernels) > 8
    assert with_kernels <= {path for pattern in kernel_cache.SOURCES for path in package.glob(pattern)}


@pytest.mark.parametrize(
    ("formula", "params"),
    [
        (
            "count ~ a + colour * size + b:size + id",
            {"family": "poisson", "weights_column": "w", "cluster_column": "group"},
        ),
        ("real ~ s(a) + te(b, w, k=4) + s(exposure, bs='tp')", {}),
        ("grade ~ a + colour", {"family": "multinomial"}),
        ("count ~ a + (b | group)", {"family": "poisson"}),
        (None, {"lambda_": 0.01, "alpha": 0}),
    ],
)
def test_numpy_fits_the_same_model_as_the_kernels(formula, params, monkeypatch):
    monkeypatch.setattr("linkfit.engine.cpu.backend.MOST_WRITTEN", 0)
    monkeypatch.setattr("linkfit.engine.cpu.uncompiled._MOST_ROWS", 700)
    rows = mixed(3000).assign(
        id=lambda rows: (rows.index % 410).astype(str), group=lambda rows: (rows.index % 31).astype(str)
    )
    rows["count"] += 1
    matrix = sparse.random_array((3000, 50), density=0.1, format="csr", rng=0)

    def answers():
        if formula is None:
            return numbers(lf.GLM(**params).train(None, rows["real"], matrix).predict(matrix))
        model = lf.fit(formula, rows, **params)
        return np.append(numbers(model.predict(rows)), model.record.inference.std_errors)

    expected = answers()
    monkeypatch.setattr(kernel_cache, "are_ready", kernel_cache._Readiness())
    monkeypatch.setattr(kernel_cache._Readiness, "__call__", lambda self, rows: False)
    monkeypatch.setattr("linkfit.engine.cpu.compiled.blocks", None)
    np.testing.assert_allclose(answers(), expected, rtol=1e-6, atol=1e-8)
