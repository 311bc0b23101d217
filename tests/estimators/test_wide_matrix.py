"""A wide matrix is fitted as it lies, and gives the model of the same columns in a frame."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import linkfit as lf
from linkfit.estimators.wide_matrix import can_stay_whole
from tests.support.tables import fit, flat, mixed, numbers


def wide(rows=40, columns=1010):
    random = np.random.default_rng(0)
    x = random.normal(3, 2, (rows, columns))
    return x, x[:, 0] - x[:, 5] + random.normal(size=rows)


def as_frame(x):
    return pd.DataFrame(x, columns=[f"C{j + 1}" for j in range(x.shape[1])])


@pytest.mark.parametrize(
    ("params", "prepared"),
    [
        ({"lambda_": 0.3, "nfolds": 3, "seed": 1}, np.asarray),
        ({"lambda_": 0.3, "intercept": False}, np.asfortranarray),
        ({"lambda_": 1, "alpha": 0, "solver": "IRLSM"}, lambda x: x.round().astype(np.int8)),
        ({"lambda_": 0.1, "family": "multinomial"}, np.asarray),
    ],
)
def test_it_equals_the_frames_model(params, prepared, tmp_path):
    x, y = wide()
    x = prepared(x)
    y = np.digitize(y, [-1, 1]) if "family" in params else y
    assert can_stay_whole(lf.GLM(**params).params, x)
    whole = lf.GLM(**params).train(None, y, x)
    by_column = lf.GLM(**params).train(None, "y", as_frame(x).assign(y=y))
    whole.save(tmp_path / "model.linkfit")
    with_gap = x.astype(float)
    with_gap[0, [0, 5]] = np.nan
    for model in (whole, lf.load(tmp_path / "model.linkfit"), pickle.loads(pickle.dumps(whole))):
        assert flat(model.coef_norm()) == pytest.approx(flat(by_column.coef_norm()), abs=1e-6)
        np.testing.assert_allclose(numbers(model.predict(with_gap)), numbers(by_column.predict(with_gap)), atol=1e-6)
    assert whole.mse(xval="nfolds" in params) == pytest.approx(by_column.mse(xval="nfolds" in params))
    pd.testing.assert_frame_equal(*(pd.DataFrame(model.record.tables["data"]) for model in (whole, by_column)))


@pytest.mark.parametrize("column", [np.full(40, 2.0), np.append(np.nan, np.arange(39.0)), 1e9 + np.arange(40.0)])
def test_a_column_that_needs_care_takes_the_usual_route(column):
    x, _ = wide()
    x[:, 7] = column
    assert not can_stay_whole(lf.GLM().params, x)


@pytest.mark.parametrize("dtype", [float, int])
def test_masked_cells_are_missing(dtype):
    x, y = wide(60, 6)
    x = (10 * x).astype(dtype)
    x[::7, 0] = -999
    masked = lf.GLM(lambda_=0).train(None, y, np.ma.masked_equal(x, -999))
    assert masked.coef() == pytest.approx(lf.GLM(lambda_=0).train(None, y, np.where(x == -999, np.nan, x)).coef())


def test_the_matrix_is_not_copied():
    x, y = wide(300, 8000)
    lf.GLM(lambda_=1, alpha=1).train(None, y, x)
    tracemalloc.start()
    lf.GLM(lambda_=1, alpha=1).train(None, y, x)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < x.nbytes / 2


def test_a_sparse_matrix_with_repeated_entries_is_summed_and_left_as_it_was():
    x = sparse.csr_array(([1.0, 2.0, 1.0, 5.0, 2.0], [1, 1, 0, 1, 0], [0, 2, 3, 4, 5]), (4, 2))
    y = np.array([1.0, 0.0, 3.0, 1.0])
    model = lf.GLM(lambda_=0).train(None, y, x)
    assert x.nnz == 5 and model.coef() == pytest.approx(lf.GLM(lambda_=0).train(None, y, x.toarray()).coef())


def test_what_is_computed_on_demand_ignores_later_changes_to_the_frame():
    rows = mixed()
    values = rows["a"].to_numpy().copy()
    columns = {"a": values, "flag": rows["flag"].to_numpy().copy()}
    model = lf.GLM(family="binomial", lambda_=0).train(["a"], "flag", columns)
    expected = fit(rows, "flag", ["a"], family="binomial", lambda_=0)
    values += 100
    pd.testing.assert_frame_equal(model.stability(rows), expected.stability(rows))
