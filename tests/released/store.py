"""Stores a model of every kind, and a trainer's data folder, with whichever release of linkfit is installed.

Run `python -m tests.released.store tests/released/VERSION.zip` once for each release. An archive stands for what
users have stored, so it is never made again.
"""

import json
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse
from google.protobuf.json_format import MessageToDict

import linkfit as lf
from tests.released.answers import answers, plain
from tests.support.processes import Service
from tests.support.tables import FAMILIES, X, fit, mixed, with_gaps


def table(count, seed):
    rows = mixed(count, seed)
    random = np.random.default_rng(seed)
    rows["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(random.integers(0, 900, count), unit="D")
    rows["stamp"] = 1.7e9 + 1000 * rows["u"]
    rows["twin"] = rows["a"] + 1e-5 * random.normal(size=count)
    rows["double"] = 2 * rows["a"]
    rows["answer"] = np.where(rows["flag"], "yes", "no")
    return rows


def glms(rows):
    tested = {"compute_p_values": True}
    keep = {"keep_cross_validation_predictions": True, "keep_cross_validation_fold_assignment": True}
    search = {"lambda_search": True, "nlambdas": 4}
    bounds = {"names": ["a"], "lower_bounds": [0.0], "upper_bounds": [0.1]}
    plugged = {"missing_values_handling": "PlugValues", "plug_values": {"a": 1.0, "colour": "red"}}
    wide = {f"s{k}": pd.arrays.SparseArray(rows["a"].where(rows.index % 7 == k, 0.0), fill_value=0.0) for k in range(3)}
    matrix = scipy.sparse.csr_array(pd.DataFrame(wide).to_numpy(float))
    return {name: fit(rows, y, **params) for name, (y, params) in FAMILIES.items()} | {
        "tested": fit(rows, "count", family="poisson", offset_column="exposure", weights_column="w", **tested),
        "tested-ordinal": fit(rows, "grade", family="ordinal", **tested),
        "tested-multinomial": fit(rows, "grade", family="multinomial", **tested),
        "robust": fit(rows, "answer", cluster_column="group", reference_levels={"colour": "red"}),
        "interactions": fit(rows, interactions=["a", "b", "colour", "size"], **tested),
        "formula": lf.GLM(lambda_=0, **tested).train(formula="real ~ a * colour + size - 1", training_frame=rows),
        "dates": fit(rows, x=["day", "stamp", "colour"], **tested),
        "nearly-collinear": fit(rows, x=["a", "twin", "b"], **tested),
        "collinear": fit(rows, x=["a", "double", "b"], remove_collinear_columns=True, **tested),
        "imputed": fit(with_gaps(rows), **tested),
        "skipped": fit(with_gaps(rows), missing_values_handling="Skip"),
        "plugged": fit(with_gaps(rows), **plugged),
        "path": fit(rows, "answer", validation=table(60, 1), alpha=[0.5, 1.0], nfolds=2, seed=1, **search, **keep),
        "path-multinomial": fit(rows, "grade", nfolds=2, seed=1, **search),
        "bounded": fit(rows, beta_constraints=bounds, lambda_=0.01, score_each_iteration=True),
        "prior": fit(rows, "answer", prior=0.1),
        "theta": fit(rows, "count", family="negativebinomial", estimate_theta=True, **tested),
        "made": fit(rows, "answer").with_coefficients({"a": 1.0}, threshold=0.3),
        "sparse": lf.GLM(lambda_=0.001).train(y=rows["real"].to_numpy(), training_frame=matrix),
    }


def others(rows):
    slopes = {"group_column": "group", "random_columns": ["a", "size"]}
    return {
        "gam-cubic": fit(rows, gam_columns=["u"], num_knots=[5], compute_p_values=True, keep_gam_cols=True),
        "gam-thin-plate": fit(rows, "flag", ["colour"], family="binomial", gam_columns=[["a", "b"]], num_knots=[8]),
        "gam-monotone": fit(rows, x=["size"], gam_columns=["a", "u"], bs=[2, 3], num_knots=[4, 4]),
        "gam-folds": fit(rows, "count", family="poisson", gam_columns=["u"], num_knots=[4], nfolds=2, seed=1),
        "anova": fit(rows, "real", ["colour", "size", "a"], lf.ANOVAGLM, save_transformed_framekeys=True),
        "anova-counts": fit(rows, "count", ["colour", "size"], lf.ANOVAGLM, family="poisson", type=1),
        "hglm-slopes": fit(rows, "real", ["a", "size"], validation=table(60, 1), reml=True, **slopes),
        "hglm-em": fit(rows, "real", ["a"], group_column="group", method="em"),
        "hglm-binomial": fit(rows, "answer", ["a"], group_column="group"),
        "hglm-poisson": fit(rows, "count", ["a"], group_column="group", family="poisson", offset_column="exposure"),
    }


def new_rows(model, folder):
    """The rows that a stored model is asked about."""
    rows = pd.read_parquet(folder / "rows.parquet")
    return rows if "C1" not in model.coef_names() else rows[["a", "b", "u"]].set_axis(["C1", "C2", "C3"], axis=1)


def store_models(folder):
    rows = table(150, 0)
    with_gaps(table(14, 2)).to_parquet(folder / "rows.parquet")
    (folder / "models").mkdir()
    for name, model in (glms(rows) | others(rows)).items():
        loaded = lf.load(model.save(folder / "models" / f"{name}.linkfit"))
        (folder / "models" / f"{name}.json").write_text(json.dumps(answers(loaded, new_rows(loaded, folder))))


def trainer_answers(client):
    frames = client.frames()
    return {
        "frames": [MessageToDict(frame) for frame in frames],
        "jobs": [MessageToDict(job) for job in client.jobs()],
        "models": [[entry.name, entry.versions, entry.aliases] for entry in client.models()],
        "predictions": [plain(client.predict("counts", frame, "live", keep=["day", "grade"])) for frame in frames],
        "metrics": client.evaluate("counts", frames[0]),
    }


def store_trainer(folder):
    with (
        Service("linkfit", "trainer", "--data-dir", folder / "trainer") as service,
        lf.Client(service.address) as client,
    ):
        frame = client.upload(with_gaps(table(80, 3)), levels={"grade": ["g4", "g3", "g2", "g1"]})
        training, validation = client.split(frame, [0.7], seed=1)
        for lambda_ in (0, 0.1):
            estimator = lf.GLM(family="poisson", lambda_=lambda_)
            client.train(estimator, X, "count", training, validation_frame=validation, name="counts")
        client.set_alias("counts", "live", 1)
        client.set_alias("counts", "live", 2)
        failing = client.submit(lf.GLM(family="poisson"), X, "real", frame, idempotency_key="negative counts")
        list(client.watch(failing))
        (folder / "trainer.json").write_text(json.dumps(trainer_answers(client)))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        store_models(Path(scratch))
        store_trainer(Path(scratch))
        shutil.make_archive(sys.argv[1].removesuffix(".zip"), "zip", scratch)
