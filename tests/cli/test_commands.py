import io
import json
import os
import pty
import signal
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import linkfit as lf
from linkfit.cli import command, main
from linkfit.cli.flags import flag_name
from linkfit.cli.train import train
from linkfit.parameters import PARAMS
from tests.support.processes import program, run
from tests.support.tables import fit, mixed, with_gaps

ROWS = with_gaps(mixed())


@pytest.fixture
def linkfit(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder with rows.csv and m.linkfit, and gives its standard output."""
    monkeypatch.chdir(tmp_path)
    ROWS.to_csv("rows.csv", index=False)
    fit(ROWS, "count", family="poisson", offset_column="exposure", compute_p_values=True).save("m.linkfit")

    def call(line):
        main(line.split())
        return capsys.readouterr().out

    return call


def test_tariffs_and_scorecards_equal_those_of_python(linkfit):
    structure = "--fused group --grouped --monotone b=up --fixed a=0.2 --lambda 0.01"
    linkfit(f"train rows.csv --formula count~a+b+group+colour --family poisson {structure} -o fused.linkfit")
    linkfit("refit fused.linkfit rows.csv -o counts.linkfit")
    linkfit("combine counts.linkfit m.linkfit -o product.linkfit")
    linkfit("train rows.csv --formula flag~band(b,3)+size --family binomial -o flags.linkfit")
    linkfit("scorecard flags.linkfit --pdo 40 --rounded -o card.linkfit")
    params = {"fused": ["group"], "grouped": True, "monotone": {"b": "up"}, "fixed": {"a": 0.2}, "lambda_": 0.01}
    counts = lf.GLM(family="poisson", **params).train(formula="count~a+b+group+colour", training_frame=ROWS).refit(ROWS)
    product = lf.combine(counts, lf.load("m.linkfit"))
    card = lf.load("flags.linkfit").scorecard(pdo=40, rounded=True)
    for line, expected in {
        "relativities product.linkfit --base exposure --level 0.8": product.relativities(0.8, "exposure"),
        "lift-table product.linkfit rows.csv --groups 3 --y amount": product.lift_table(ROWS, 3, y="amount"),
        "gini-index counts.linkfit rows.csv": pd.DataFrame({"gini_index": [counts.gini_index(ROWS)]}),
        "double-lift counts.linkfit fused.linkfit rows.csv": lf.double_lift(counts, lf.load("fused.linkfit"), ROWS),
        "points card.linkfit": card.table(),
        "stability card.linkfit rows.csv": card.stability(ROWS),
        "reasons card.linkfit rows.csv --top 1": card.reasons(ROWS, 1),
    }.items():
        printed = pd.read_csv(io.StringIO(linkfit(f"{line} --csv")))
        expected = expected.replace("", np.nan)
        pd.testing.assert_frame_equal(printed[list(expected)], expected, check_dtype=False, rtol=1e-6)
    assert "40 more as they double" in linkfit("show card.linkfit")
    linkfit("export card.linkfit --reasons 2 -o card.py")
    assert "reason2" in Path("card.py").read_text()


def test_a_mixed_model_trains_and_scores_with_or_without_its_groups(linkfit):
    formula = "real~a+(1|group)+(1|colour:size)"
    printed = linkfit(f"train rows.csv --algo hglm --formula {formula} --df-method satterthwaite -o mixed.linkfit")
    assert "25 in group, 6 in colour:size" in printed and "Satterthwaite" in printed
    model = lf.HGLM().train(formula=formula, training_frame=ROWS)
    ROWS[["a", "b"]].to_csv("few.csv", index=False)
    linkfit("export mixed.linkfit --no-random -o fixed.linkfit")
    for arguments, random in [
        ("mixed.linkfit rows.csv", True),
        ("mixed.linkfit few.csv --no-random", False),
        ("fixed.linkfit few.csv", False),
    ]:
        scored = pd.read_csv(io.StringIO(linkfit(f"predict {arguments}")))
        np.testing.assert_allclose(scored["predict"], model.predict(ROWS, random=random)["predict"], atol=1e-7)


def test_a_gam_with_a_surface_and_a_group_trains_scores_and_checks_its_knots(linkfit):
    formula = "real~te(a,b,k=3)+s(u,by=size,k=3)+(1|group)"
    printed = linkfit(f"train rows.csv --formula {formula} --select -o gam.linkfit")
    assert "25 in group" in printed and "u:size.small" in printed
    model = lf.GAM(select=True).train(formula=formula, training_frame=ROWS)
    for flag, random in [("", True), ("--no-random", False)]:
        scored = pd.read_csv(io.StringIO(linkfit(f"predict gam.linkfit rows.csv {flag}")))
        np.testing.assert_allclose(scored["predict"], model.predict(ROWS, random=random)["predict"], atol=1e-6)
    checked = json.loads(linkfit("basis-check gam.linkfit rows.csv --json"))
    assert checked["p_value"] == pytest.approx(model.basis_check(ROWS)["p_value"].tolist(), rel=1e-4)
    assert "k_too_small" in linkfit("basis-check gam.linkfit rows.csv")


@pytest.mark.parametrize(
    ("line", "call"),
    [
        ("drop1 m.linkfit rows.csv --memory-limit 1kB", lambda model: model.drop1(ROWS)),
        ("vcov m.linkfit", lambda model: model.vcov()),
        ("wald-test m.linkfit a colour", lambda model: model.wald_test(["a", "colour"])),
        (
            'wald-test m.linkfit --matrix {"a":1,"b":-1} --value 0.2',
            lambda model: model.wald_test({"a": 1, "b": -1}, 0.2),
        ),
        ("confint m.linkfit --level 0.8", lambda model: model.confint(0.8)),
        (
            "confint m.linkfit rows.csv --names colour",
            lambda model: model.confint(0.95, "profile", ROWS, names="colour"),
        ),
        (
            "marginal-means m.linkfit a --by size --at a=0,1 --no-offset --scale link --level 0.8",
            lambda model: model.marginal_means("a", "size", at={"a": [0, 1]}, offset=False, scale="link", level=0.8),
        ),
        ("contrasts m.linkfit colour --adjust holm", lambda model: model.contrasts("colour", "holm")),
        ("marginal-effects m.linkfit rows.csv --no-offset", lambda model: model.marginal_effects(ROWS, offset=False)),
        ("influence m.linkfit rows.csv", lambda model: model.influence(ROWS)),
        ("influence m.linkfit rows.csv --largest 3", lambda model: model.influence(ROWS).nlargest(3, "cooks_distance")),
        (
            "residuals m.linkfit rows.csv --kind quantile --seed 4",
            lambda model: model.residuals(ROWS, "quantile", seed=4).to_frame(),
        ),
    ],
)
def test_a_table_prints_as_text_csv_and_json(line, call, linkfit):
    expected = call(lf.load("m.linkfit"))
    linkfit(f"{line} -o table.csv")
    for table in (pd.read_csv("table.csv"), pd.DataFrame(json.loads(linkfit(f"{line} --json")))):
        pd.testing.assert_frame_equal(table[expected.columns], expected.reset_index(drop=True), check_dtype=False)
        if line.startswith(("influence", "residuals")):
            assert table["row"].tolist() == list(expected.index + 1)
    head, *lines = linkfit(line).splitlines()
    assert head.split() == list(table.columns) and len(lines) == len(expected)


def test_compare_names_models_by_their_files_and_predict_gives_prediction_intervals(linkfit):
    linkfit("train rows.csv --formula count~a+offset(exposure) --family poisson --lambda 0 -o small.linkfit")
    table = json.loads(linkfit("compare small.linkfit m.linkfit --json"))
    expected = lf.compare(lf.load("small.linkfit"), lf.load("m.linkfit"))
    assert table["model"] == ["small.linkfit", "m.linkfit"] and table["p_value"] == [None, expected["p_value"][1]]
    scored = pd.read_csv(io.StringIO(linkfit("predict m.linkfit rows.csv --interval 0.9 --kind prediction")))
    np.testing.assert_allclose(scored, lf.load("m.linkfit").predict(ROWS, interval=0.9, kind="prediction"))


def test_no_command_has_two_flags_of_one_name():
    for name in command.list_commands(None):
        flags = [flag for parameter in command.get_command(None, name).params for flag in parameter.opts]
        assert len(flags) == len(set(flags)), name


def test_a_table_is_not_written_under_a_suffix_that_it_does_not_have(linkfit, capsys):
    with pytest.raises(SystemExit):
        linkfit("vcov m.linkfit -o table.xlsx")
    assert 'as "xlsx"' in capsys.readouterr().err and not Path("table.xlsx").exists()


def test_a_level_in_a_csv_table_is_no_formula(linkfit):
    lf.fit("real ~ size", ROWS.assign(size="=" + ROWS["size"])).save("m.linkfit")
    assert linkfit("marginal-means m.linkfit size --csv").splitlines()[1].startswith("'=large,")


def test_every_parameter_has_a_flag():
    flags = {flag for parameter in train.params for flag in parameter.opts}
    needed = {flag_name(name) for params in PARAMS.values() for name in params.model_fields}
    assert needed - flags == {"--custom-metric-func"}


@pytest.mark.parametrize(
    ("flags", "params"),
    [
        ("--lambda 0.1,0.01 --alpha=1 --no-standardize", {"lambda_": [0.1, 0.01], "alpha": 1, "standardize": False}),
        (
            "--lambda_search --nlambdas 5 --early-stopping false",
            {"lambda_search": True, "nlambdas": 5, "early_stopping": False},
        ),
        (
            "--lambda 0 --interaction-pairs a:colour --reference-levels colour=red",
            {"interaction_pairs": [("a", "colour")], "reference_levels": {"colour": "red"}},
        ),
        (
            "--lambda 0 --missing-values-handling plugvalues --plug-values a=2,colour=red",
            {"missing_values_handling": "PlugValues", "plug_values": {"a": 2, "colour": "red"}},
        ),
        ("--lambda 0 --beta-constraints bounds.csv", {"beta_constraints": {"names": ["a"], "upper_bounds": [0.1]}}),
        (
            '--algo gam --gam-columns ["u",["w","exposure"]] --num-knots 5,7',
            {"gam_columns": ["u", ["w", "exposure"]], "num_knots": [5, 7]},
        ),
        (
            "--algo anova --type 2 --highest-interaction-term 1",
            {"kind": lf.ANOVAGLM, "type": 2, "highest_interaction_term": 1},
        ),
        (
            "--algo hglm --group-column group --random-columns a --reml",
            {"group_column": "group", "random_columns": ["a"], "reml": True},
        ),
        ('--grid {"lambda":[0.5,0.01]}', {"lambda_": 0.01}),
    ],
)
def test_flags_mean_what_parameters_do(flags, params, linkfit, tmp_path):
    (tmp_path / "bounds.csv").write_text("names,upper_bounds\na,0.1\n")
    printed = json.loads(linkfit(f"train rows.csv --y real --x a,b --x colour,size {flags} --json -o new.linkfit"))
    assert printed["coefficients"] == lf.load("new.linkfit").coef() == pytest.approx(fit(ROWS, **params).coef())
    assert json.loads(linkfit("show new.linkfit --json")) == printed


def test_predictions_keep_ids_and_every_digit(linkfit, tmp_path):
    table = ROWS.assign(id=["007", "=SUM(A1)", "1.50", "-3", *map(str, range(496))])
    table.to_csv("ids.csv", index=False)
    printed = pd.read_csv(
        io.StringIO(linkfit("predict m.linkfit ids.csv --keep id,a --no-offset --interval 0.9")),
        dtype={"id": str},
        float_precision="round_trip",
    )
    assert printed["id"].tolist()[:4] == ["007", "'=SUM(A1)", "1.50", "-3"]
    pd.testing.assert_frame_equal(
        printed.iloc[:, 1:],
        ROWS[["a"]].join(lf.load("m.linkfit").predict(ROWS, offset=False, interval=0.9)),
        check_exact=True,
    )
    linkfit("predict m.linkfit ids.csv -o out.parquet --keep id")
    assert pd.read_parquet("out.parquet")["id"].tolist() == table["id"].tolist()


def test_a_streamed_file_is_scored_in_order(linkfit, monkeypatch):
    monkeypatch.setattr("linkfit.cli.predict._MEMORY", 1)
    monkeypatch.setattr("linkfit.data.formats.delimited._BLOCK_BYTES", 9000)
    printed = pd.read_csv(io.StringIO(linkfit("predict m.linkfit rows.csv --keep b")))
    np.testing.assert_allclose(printed, ROWS[["b"]].join(lf.load("m.linkfit").predict(ROWS)), rtol=1e-12)


def test_registry_commands(linkfit, tmp_path):
    assert linkfit("publish m.linkfit --registry r --name m --alias production") == "m:1\n"
    assert linkfit("publish m.linkfit --registry r --name m --alias production") == "m:2\n"
    assert linkfit("models rollback m production --registry r") == "m:1\n"
    assert linkfit("models alias m staging 1 --registry r") == "m:1\n"
    linkfit("models delete m 2 --registry r")
    assert linkfit("models list --registry r") == "m\t1\tlatest=1 production=1 staging=1\n"
    assert linkfit("models describe m:staging --registry r") == linkfit("show m.linkfit")
    for name in ("m.onnx", "m.sql", "copy.linkfit"):
        linkfit(f"export m:production --registry r -o {name}")
    linkfit("report m.linkfit rows.csv -o m.html")
    assert all((tmp_path / name).stat().st_size > 500 for name in ("m.onnx", "m.sql", "copy.linkfit", "m.html"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("train rows.csv --y reel", 'Did you mean "real"'),
        ("train rows.csv --y real --familly gamma", "--family"),
        ("train rows.csv --y real --family poisson", "in row"),
        ("train rows.csv --y real --gam-columns u", "no parameter"),
        ("train nothing.csv --y real", "no file"),
        ("train rows.csv --y real -o rows.csv", "also an input"),
        ("train rows.csv --y real -o nowhere/m", "folder that exists"),
        ("predict m.linkfit rows.csv -o ./m.linkfit", "also an input"),
        ("predict rows.csv rows.csv", "not a linkfit model"),
        ("predict m.linkfit strange.csv --unseen error -o old.csv", '"pink" in row 1'),
        ("export m.linkfit -o m.jar", "Cannot export"),
        ("models list --registry nowhere", "no registry"),
    ],
)
def test_bad_input_gets_one_message_and_exit_code_2(line, message, linkfit, capsys, tmp_path):
    ROWS.assign(colour="pink").to_csv("strange.csv")
    (tmp_path / "old.csv").write_text("kept")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(SystemExit) as caught:
        linkfit(line)
    printed = capsys.readouterr()
    assert caught.value.code == 2 and message in printed.err and not printed.out
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_in_a_pipe_it_reads_standard_input_and_stays_quiet():
    done = run("linkfit", "train", "-", "--formula", "real ~ a + colour", "--compute-p-values", input=ROWS.to_csv())
    assert (done.returncode, done.stderr) == (0, "") and "colour.red" in done.stdout


def test_on_a_terminal_it_shows_progress_and_stops_on_ctrl_c(linkfit):
    ours, theirs = pty.openpty()
    command = [
        program("linkfit"),
        "train",
        "rows.csv",
        "--y=real",
        "--x=a",
        "--nfolds=400",
        "--grid",
        json.dumps({"seed": list(range(999))}),
    ]
    with subprocess.Popen(
        command,
        stderr=theirs,
        env=os.environ | {"TERM": "xterm"},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        os.close(theirs)
        shown = b""
        while b"Model 1 of 999" not in shown and b"Model 2" not in shown:
            shown += os.read(ours, 4096)
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == 130 and b"Traceback" not in os.read(ours, 1 << 16)


def test_a_formula_picks_its_algorithm_and_derived_columns_keep_their_commas(linkfit, capsys):
    derived = "tier=cut(b, c(0, 50, 100), right = FALSE)"
    formula = "count ~ tier + s(log(u), k = 5)"
    flags = ["--family=poisson", "--exposure-column=w", "--r-defaults", "-o", "gam.linkfit"]
    main(["train", "rows.csv", "--formula", formula, "--derived", derived, *flags])
    capsys.readouterr()
    expected = lf.fit(formula, ROWS, derived={"tier": derived[5:]}, family="poisson", exposure_column="w")
    assert lf.load("gam.linkfit").coef() == pytest.approx(expected.coef())
    printed = pd.read_csv(io.StringIO(linkfit("predict gam.linkfit rows.csv")), skip_blank_lines=False)
    np.testing.assert_allclose(printed["predict"], expected.predict(ROWS)["predict"])
