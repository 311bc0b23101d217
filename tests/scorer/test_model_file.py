import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import linkfit as lf
import linkfit_scorer
from linkfit_proto import model_pb2
from linkfit_scorer.model.file import from_bytes, seal
from linkfit_scorer.model.messages import model_message
from tests.support import scorers
from tests.support.tables import fit, mixed, one_of_each

GOLDEN = Path(__file__).parents[1] / "golden"


@pytest.mark.parametrize("algorithm", ["glm", "gam", "anova", "hglm"])
def test_files_of_format_version_1_still_open_and_predict(algorithm, tmp_path):
    """These files stand for what users have stored. Never regenerate them."""
    path, rows = GOLDEN / f"v1-{algorithm}.linkfit", pd.read_csv(GOLDEN / "rows.csv", float_precision="round_trip")
    model, known = lf.load(path), json.loads((GOLDEN / f"v1-{algorithm}.json").read_text())
    assert model_pb2.ModelFile.FromString(path.read_bytes()).format_version == 1
    assert model.coef() == pytest.approx(known["coefficients"], rel=1e-12) and model.aic() == known["aic"]
    for predicted in (
        model.predict(rows),
        pd.DataFrame(
            linkfit_scorer.load(path)
            .score(
                {name: rows[name].to_numpy(na_value=None if rows[name].dtype.kind == "O" else np.nan) for name in rows}
            )
            .columns()
        ),
    ):
        pd.testing.assert_frame_equal(predicted, pd.DataFrame(known["predictions"]), rtol=1e-12, atol=0)
    assert "<table" in model.report(frame=rows) and not model.coef_with_p_values().empty
    scorers.assert_agree(model, rows, tmp_path, [scorers.reloaded, scorers.onnx_runtime], rtol=1e-10)


def test_loading_gives_back_every_accessor(rows, tmp_path):
    keep = {"keep_cross_validation_predictions": True, "keep_cross_validation_fold_assignment": True}
    searched = fit(rows, "grade", validation=mixed(99, 1), lambda_search=True, nlambdas=4, nfolds=2, **keep)
    skipped = {"train", "save", "to_bytes", "report", "plot", "record", "params", "of"}
    for model in [searched, *one_of_each(rows).values()]:
        loaded, compared = lf.load(model.save(tmp_path / "model.linkfit")), 0
        for name in (name for name in dir(model) if not name.startswith("_") and name not in skipped):
            try:
                before = value() if callable(value := getattr(model, name)) else value
            except (TypeError, lf.LinkfitError):  # it needs arguments, or does not apply to this model
                continue
            after = value() if callable(value := getattr(loaded, name)) else value
            assert repr(after) == repr(before), name
            compared += 1
        assert compared > 25


def test_damaged_foreign_and_future_files_are_refused(rows, tmp_path):
    data = fit(rows).to_bytes()
    future = model_pb2.ModelFile.FromString(data)
    future.format_version = 3
    for content, message in [
        (data[:-30], "truncated"),
        (data[:200] + bytes([data[200] ^ 1]) + data[201:], "damaged"),
        (b"a,b\n1,2\n", "not a linkfit model"),
        (future.SerializeToString(), "Upgrade"),
    ]:
        (tmp_path / "bad").write_bytes(content)
        with pytest.raises(lf.ModelFileError, match=message):
            lf.load(tmp_path / "bad")


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda term: term.indicator.pop(), "wrong shape"),
        (lambda term: term.ClearField("indicator"), "no numeric column"),
        (lambda term: setattr(term, "by", "u"), "no categorical column"),
        (
            lambda term: term.curve.varying.MergeFrom(model_pb2.Term.Varying.FromString(term.SerializeToString())),
            "no curve",
        ),
        (lambda term: term.curve.patches.axes.pop(), "wrong shape"),
        (lambda term: term.curve.patches.axes[1].breaks.reverse(), "overlap"),
        (lambda term: setattr(term.curve.patches.axes[1], "column", "size"), "no numeric column"),
    ],
)
def test_a_surface_whose_parts_do_not_fit_together_is_refused(damage, message, rows):
    model = lf.GAM(scale=[1.0]).train(formula="real ~ te(u, a, by=size, k=3)", training_frame=rows)
    stored = model_message(model.record.model)
    damage(stored.terms[0].varying)
    with pytest.raises(lf.ModelFileError, match=message):
        from_bytes(seal(stored.SerializeToString(), 2))
