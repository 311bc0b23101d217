"""Wherever the rows are, a fit gives the same model."""

import os
import shutil
import signal
import sys

import dask.dataframe as dd
import numpy as np
import pytest
from distributed import Client, LocalCluster

import linkfit as lf
from linkfit.data import chunk
from linkfit.data.source import Source
from linkfit.engine.executors.cluster import DaskShards
from linkfit.engine.executors.streamed import StreamedExecutor
from linkfit.progress import listening
from tests.support import tables
from tests.support.convex import constraint_table
from tests.support.tables import X, fit, flat, numbers

CASES = {
    "glm": (
        "count",
        X,
        {
            "family": "poisson",
            "offset_column": "exposure",
            "weights_column": "w",
            "interactions": ["a", "colour"],
            "cluster_column": "group",
        },
    ),
    "robust": ("flag", X, {"family": "binomial", "link": "probit", "cov_type": "HC1"}),
    "firth": ("flag", X, {"family": "binomial", "firth": True}),
    "path": ("flag", X, {"family": "binomial", "lambda_search": True, "nlambdas": 5, "nfolds": 2, "seed": 1}),
    "structure": (
        "count",
        [*X, "group"],
        {
            "family": "poisson",
            "lambda_": 0.005,
            "fused": ["group"],
            "grouped": True,
            "monotone": {"b": "up"},
            "fixed": {"a": 0.2},
            "linear_constraints": constraint_table(("Equal", {"colour.red": 1, "colour.green": 2})),
        },
    ),
    "multinomial": ("grade", X, {"family": "multinomial", "lambda_": 0.01}),
    "ordinal": ("grade", X, {"family": "ordinal"}),
    "tweedie": ("amount", X, tables.FAMILIES["tweedie"][1]),
    "theta": ("count", ["a"], {"family": "negativebinomial", "estimate_theta": True}),
    "gam": ("real", ["colour"], {"gam_columns": ["u", ["a", "b"]], "bs": [0, 1], "scale": [None, 0.01]}),
    "anova": ("real", ["colour", "size", "a"], {"kind": lf.ANOVAGLM}),
    "hglm": ("real", ["a"], {"group_column": "group", "random_columns": ["u"]}),
    "laplace": ("count", ["a"], {"group_column": "group", "family": "poisson"}),
    "shares": ("share", ["a"], {"family": "binomial", "weights_column": "trials", "compute_p_values": True}),
    "binomial gam": ("flag", ["colour"], {"gam_columns": ["u"], "family": "binomial"}),
    "derived": (
        "hits",
        ["curve", "tier", "common", "trend", "tenth"],
        {
            "family": "poisson",
            "exposure_column": "positive",
            "weights_column": "w",
            "missing_values_handling": "Skip",
            "nfolds": 2,
            "seed": 1,
            "derived": {
                "hits": "pmin(count, 5)",
                "curve": "ns(a, 3)",
                "tier": "band(b, 4)",
                "common": "lump(group, 0.04)",
                "trend": "poly(scale(u), 2)",
                "tenth": "factor(share > 0.5)",
            },
        },
    ),
    "precisions": ("real", ["a"], {"group_column": "group", "weights_column": "w", "weights_kind": "precision"}),
    # These have a formula in place of y and x.
    "crossed": ("real ~ a + (u | group) + (1 | colour/size)", None, {"reml": True, "df_method": "satterthwaite"}),
    "crossed counts": (
        "count ~ a + (1 | group) + (1 | colour)",
        None,
        {"family": "negativebinomial", "estimate_theta": True},
    ),
    "quadrature": (
        "count ~ a + (1 | group)",
        None,
        {"family": "negativebinomial", "estimate_theta": True, "quadrature_points": 3},
    ),
    "tensor products": (
        "count ~ colour + te(a, b, k=4) + s(u, by=colour, k=5) + s(u, bs='cc', by=a, k=5, period=c(0, 1))",
        None,
        {"family": "poisson", "kind": lf.GAM, "scale": [[0.01, 0.1], 0.01, 0.1], "cluster_column": "group"},
    ),
    "varying splines": (
        "real ~ s(u, by=size, bs='ms', k=4, scale=0.01) + s(a, b, by=u, k=8, scale=0.01)",
        None,
        {"kind": lf.GAM},
    ),
    "random smooths": (
        "flag ~ s(u, k=5) + (1 | group:colour) + s(a, group, bs='re', scale=0.01)",
        None,
        {"family": "binomial", "link": "probit", "kind": lf.GAM},
    ),
    "ordinal gam": ("grade ~ s(u, bs='cc', k=6)", None, {"family": "ordinal", "kind": lf.GAM}),
    "multinomial gam": ("grade ~ s(u, bs='cc', k=6)", None, {"kind": lf.GAM}),
    "mixed tweedie": (
        "amount ~ a + (1 | group)",
        None,
        {"family": "tweedie", "tweedie_variance_power": 1.5, "weights_column": "w"},
    ),
}


@pytest.fixture(scope="module")
def table():
    return tables.with_gaps(tables.mixed(3000)).assign(trials=10)


@pytest.fixture(scope="module")
def folder(table, tmp_path_factory):
    folder = tmp_path_factory.mktemp("parts")
    for k, start in enumerate(range(0, len(table), 800)):
        table.iloc[start : start + 800].to_parquet(folder / f"part-{k}.parquet")
    return folder


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


def train(case, data, client=None, **more):
    y, x, params = CASES[case]
    if x is None:
        named = {name: value for name, value in params.items() if name != "kind"}
        return params.get("kind", lf.HGLM)(**named, **more).train(formula=y, training_frame=data, client=client)
    untrained = type(fit(tables.mixed(200).assign(trials=10), y, x, **params))(
        **{k: v for k, v in params.items() if k != "kind"}, **more
    )
    is_plain = type(untrained) is lf.GLM and not untrained.params.model_fields_set & {"lambda_", "lambda_search"}
    return untrained.train(x, y, data, client=client, **({"lambda_": 0} if is_plain else {}))


def assert_same(model, expected, rows):
    np.testing.assert_allclose(flat(model.coef()), flat(expected.coef()), rtol=1e-8, atol=1e-8)
    np.testing.assert_allclose(numbers(model.predict(rows)), numbers(expected.predict(rows)), rtol=1e-8, atol=1e-8)
    for name, metrics in expected.record.metrics.items():
        assert model.record.metrics[name].numbers == pytest.approx(metrics.numbers, rel=1e-8, nan_ok=True)
    if expected.record.inference:
        np.testing.assert_allclose(model.record.inference.std_errors, expected.record.inference.std_errors, rtol=1e-7)
    if "anova" in expected.record.tables:
        np.testing.assert_allclose(model.result()["ss"], expected.result()["ss"], rtol=1e-8)


@pytest.mark.parametrize("case", CASES)
def test_streamed_fit_equals_local(case, table, folder, either_cpu_path):
    assert isinstance(Source(folder).executor(5, memory_limit=1000), StreamedExecutor)
    assert_same(train(case, folder, memory_limit="1kB"), train(case, table), table)


@pytest.mark.parametrize("case", CASES)
def test_dask_fit_equals_local(case, table, folder, client):
    assert_same(train(case, folder, client), train(case, table), table)


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("g++"), reason="needs CuPy's wheel and g++")
@pytest.mark.parametrize("case", CASES)
def test_stand_in_gpu_fit_equals_local(case, table, folder, monkeypatch):
    from tests.support import cupy_stand_in

    monkeypatch.setattr("linkfit.engine.cuda.backend.import_module", lambda name: cupy_stand_in)
    model = train(case, folder, device="cuda")
    assert model.actual_params["device"] == "cuda"
    assert_same(model, train(case, table, device="cpu"), table)


def answers(model, data, **options):
    tables = [
        model.drop1(data, **options),
        model.confint(method="profile", frame=data, names="a", **options),
        model.influence(data, **options),
        model.marginal_effects(data, **options),
        model.residuals(data, "quantile", **options).to_frame(),
    ]
    return np.concatenate([table.select_dtypes(float).to_numpy().ravel() for table in tables])


@pytest.mark.parametrize("more_terms", ["", "+ s(b, k=4)", "+ (1 | group)"])
def test_questions_get_the_same_answers_wherever_the_rows_are(more_terms, table, folder, client, monkeypatch):
    model = lf.fit(f"count ~ a + log(u) + colour {more_terms}", table, family="poisson", firth=not more_terms or None)
    expected = answers(model, table)
    np.testing.assert_allclose(answers(model, folder, memory_limit="1kB"), expected, rtol=1e-5)
    if "group" not in more_terms:  # Its profile takes a hundred passes, and each is slow on a cluster.
        np.testing.assert_allclose(answers(model, folder, client=client), expected, rtol=1e-5)
    if sys.platform == "linux" and shutil.which("g++"):
        from tests.support import cupy_stand_in

        monkeypatch.setattr("linkfit.engine.cuda.backend.import_module", lambda name: cupy_stand_in)
        monkeypatch.setattr("linkfit.engine.cuda.placement._WORTH_IT", 100)
        cupy_stand_in.transfers.clear()
        np.testing.assert_allclose(answers(model, folder), expected, rtol=1e-5)
        assert cupy_stand_in.transfers


def test_tariffs_are_the_same_wherever_the_rows_are(table, folder, client):
    def tariff(data, **options):
        formula = "count ~ band(a, 6) + colour + u + offset(exposure)"
        model = lf.fit(formula, data, family="poisson", fused=["a"], lambda_=0.01, **options).refit(data, **options)
        shifted = model.stability(table.assign(u=table["u"] ** 2))
        tables = [model.relativities(), model.lift_table(data, **options), model.stability(data, **options), shifted]
        return np.concatenate([one.select_dtypes(float).to_numpy().ravel() for one in tables])

    for options in ({"memory_limit": "1kB"}, {"client": client}):
        np.testing.assert_allclose(tariff(folder, **options), tariff(table), rtol=1e-7, atol=1e-12)


@pytest.mark.gpu
@pytest.mark.parametrize("case", CASES)
def test_real_gpu_fit_equals_local(case, table):
    try:
        model = train(case, table, device="cuda")
    except lf.UnsupportedError as error:
        pytest.skip(str(error))
    assert_same(model, train(case, table, device="cpu"), table)


@pytest.mark.parametrize("on_cluster", [False, True])
def test_a_dask_frame_trains_and_predicts(table, client, on_cluster):
    frame = dd.from_pandas(table, npartitions=3)
    model, expected = train("robust", frame, client if on_cluster else None), train("robust", table)
    assert_same(model, expected, table)
    np.testing.assert_array_equal(model.predict(frame)["p1"], model.predict(table)["p1"])


def test_bytes_that_reach_the_driver_do_not_grow_with_rows(client, monkeypatch, tmp_path):
    import pickle

    sizes, original = [], DaskShards.sum
    monkeypatch.setattr(
        DaskShards, "sum", lambda self, f: (total := original(self, f), sizes.append(len(pickle.dumps(total))))[0]
    )
    largest = []
    for rows in (1000, 30_000):
        tables.mixed(rows).to_parquet(tmp_path / f"{rows}.parquet")
        lf.GLM(family="poisson", lambda_=0).train(X, "count", tmp_path / f"{rows}.parquet", client=client)
        largest.append(max(sizes))
        sizes.clear()
    assert largest[1] < largest[0] + 100


def test_killing_a_worker_in_mid_fit_gives_the_same_model(table, folder, client):
    victims = list(client.run(os.getpid).values())[:1]

    def kill(stage, fraction):
        if stage == "Iteration 2" and victims:
            os.kill(victims.pop(), signal.SIGKILL)

    with listening(kill):
        model = lf.GLM(family="poisson", lambda_=0).train(X, "count", folder, client=client)
    assert not victims
    assert_same(model, fit(table, "count", family="poisson"), table)


def test_threads_do_not_change_a_bit(monkeypatch):
    monkeypatch.setattr(chunk, "SHARD_ROWS", 4096)
    rows = tables.mixed(20_000)
    one, three = (
        fit(rows, "flag", family="binomial", lambda_=1e-3, nfolds=2, seed=5, threads=count) for count in (1, 3)
    )
    assert (one.coef(), one.auc(xval=True)) == (three.coef(), three.auc(xval=True))
    assert Source(rows).executor(5, threads=3).threads == 3


def test_row_order_does_not_matter(table):
    assert_same(train("gam", table.sample(frac=1, random_state=0)), train("gam", table), table)
