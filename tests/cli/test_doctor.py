"""`linkfit doctor`, without a GPU and with the stand-in for one."""

import math
import re
import sys

import numpy as np
import pytest
import scipy

from linkfit.cli import main
from linkfit.engine.cuda import backend, formulas
from linkfit.engine.executors.threads import available_threads
from linkfit.estimators import device_check
from tests.support.gpu import needs_cuda_tools, use_stand_in


@pytest.fixture
def no_cupy(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)


@pytest.fixture
def stand_in(monkeypatch):
    return use_stand_in(monkeypatch)


@pytest.fixture
def two_models(monkeypatch):
    monkeypatch.setattr(device_check, "TRIAL_MODELS", device_check.TRIAL_MODELS[:2])


def report(capsys):
    main(["doctor"])
    return re.sub(" +", " ", capsys.readouterr().out)


def failed_report(capsys):
    with pytest.raises(SystemExit) as stop:
        main(["doctor"])
    assert stop.value.code == 1
    return capsys.readouterr()


def test_without_a_gpu_it_prints_versions_threads_and_the_reason(no_cupy, capsys):
    text = report(capsys)
    assert f"NumPy {np.__version__}\n SciPy {scipy.__version__}\n" in text
    assert f"usable cores {available_threads()} of" in text
    assert "\n BLAS " in text
    assert text.endswith('GPU none is usable, since CuPy is not installed (it comes with the extra "gpu")\n')


def test_it_notes_a_forced_blas_kernel(no_cupy, capsys, monkeypatch):
    monkeypatch.delenv("OPENBLAS_CORETYPE", raising=False)
    assert "OPENBLAS_CORETYPE" not in report(capsys)
    monkeypatch.setenv("OPENBLAS_CORETYPE", "Haswell")
    assert "OPENBLAS_CORETYPE set to Haswell" in report(capsys)


@needs_cuda_tools
def test_a_sound_gpu_agrees_on_every_model(stand_in, capsys):
    text = report(capsys)
    assert "CUDA runtime 12.2, driver 12.4\n GPU 0 Stand-in, compute capability 9.0, 16 GiB" in text
    agreeing = re.findall(r" (.+) agrees: largest difference \S+, CPU \S+ s, GPU \S+ s", text)
    assert agreeing == [model.name for model in device_check.TRIAL_MODELS]
    assert stand_in.calls["downloads"] > len(agreeing)


@needs_cuda_tools
def test_a_slightly_wrong_formula_fails_the_check(stand_in, two_models, capsys, monkeypatch):
    evaluate = formulas.evaluate
    monkeypatch.setattr(formulas, "evaluate", lambda cp, source, rows, eta, *totals: evaluate(
        cp, source, rows, eta + 1e-4, *totals
    ))  # fmt: skip
    output = failed_report(capsys)
    assert output.out.count("DIFFERS") == 2
    assert output.err == "Error: These checks failed: linear, with factors; logistic, clustered.\n"


@needs_cuda_tools
def test_a_wrong_hessian_fails_the_check_though_the_coefficients_are_right(stand_in, capsys, monkeypatch):
    monkeypatch.setattr(device_check, "TRIAL_MODELS", device_check.TRIAL_MODELS[1:2])
    add_gram = backend._CudaBlock.add_gram
    monkeypatch.setattr(backend._CudaBlock, "add_gram", lambda block, w, *rest: add_gram(block, 1.001 * w, *rest))
    assert "DIFFERS" in failed_report(capsys).out


@needs_cuda_tools
def test_an_error_on_the_gpu_is_reported_and_the_other_models_still_run(stand_in, two_models, capsys, monkeypatch):
    def fail(*arguments):
        raise RuntimeError("an illegal memory access")

    monkeypatch.setattr(backend._CudaBlock, "times", fail)
    assert failed_report(capsys).out.count("FAILS on the GPU with RuntimeError: an illegal memory access") == 2


def test_a_value_that_only_one_device_lacks_is_a_disagreement():
    on_cpu = np.array([0.0, 200.0, np.nan])
    assert device_check.largest_difference(on_cpu, np.array([0.001, 202.0, np.nan])) == pytest.approx(0.01)
    assert device_check.largest_difference(on_cpu, np.array([np.nan, 200.0, np.nan])) == math.inf
    assert device_check.largest_difference(on_cpu, np.array([0.0, 200.0, 1.0])) == math.inf
